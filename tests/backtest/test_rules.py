"""Risk parity, a target SD with cash, and the rules of users, plugins and `equal`."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._portfolio.risk_parity import risk_parity
from covrank.data import simulate_market
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance

RETURNS = simulate_market(200, 6, seed=4)
ASSETS = RETURNS.columns
STEPS = list(enumerate(range(100, 200, 20)))


def covariance_before(row):
    return np.log1p(RETURNS.iloc[row - 100 : row]).cov()


def risk_shares(weights, covariance):
    return weights * (covariance @ weights) / (weights @ covariance @ weights)


def least_variance(covariance, held):
    weights = np.linalg.solve(covariance, np.ones(len(held)))
    return pd.Series(weights / weights.sum(), covariance.index)[::-1]


def failures(result):
    return result.events.query("kind == 'failure'")["detail"].tolist()


@pytest.fixture
def ragged():
    """One stock is halted over two rebalances, another within a lag, and one ends."""
    returns = RETURNS.copy()
    returns.iloc[115:145, 2] = returns.iloc[159:163, 1] = returns.iloc[170:, 5] = np.nan
    return returns


@pytest.mark.parametrize("seed", range(30))
def test_risk_shares_are_the_budgets_under_hedges_twins_and_wild_scales(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(2, 60))
    loadings = rng.normal(size=(p, 3)) + seed % 2
    noise = 10 ** rng.uniform(-4, 0, p)
    sd = 10 ** rng.uniform(-5, 0, p)
    forecast = LowRankCovariance(loadings * sd[:, None], noise * sd**2)
    budgets = rng.dirichlet(np.ones(p)) ** (1 + seed % 3)
    budgets /= budgets.sum()
    for form in (forecast, DenseCovariance(forecast.dense())):
        weights = risk_parity(form, budgets)
        assert weights.min() > 0
        assert weights.sum() == pytest.approx(1)
        np.testing.assert_allclose(risk_shares(weights, forecast.dense()), budgets, atol=1e-8)


def test_risk_parity_builds_no_matrix_for_a_factor_model(monkeypatch):
    rng = np.random.default_rng(0)
    forecast = LowRankCovariance(rng.normal([1, 0, 0], 0.5, (2000, 3)), rng.uniform(1, 3, 2000))
    monkeypatch.delattr(LowRankCovariance, "dense")
    weights = risk_parity(forecast, np.full(2000, 1 / 2000))
    shares = weights * forecast.times(weights)
    np.testing.assert_allclose(shares, shares.mean(), rtol=1e-9)


@pytest.mark.parametrize(
    ("table", "shares"),
    [
        (None, [1] * 6),
        ([4, 2, 1, 1, 0, 2], [4, 2, 1, 1, 0, 2]),
        (list("aaabbc"), [2, 2, 2, 3, 3, 6]),
    ],
)
def test_a_backtest_holds_the_budgeted_shares_of_risk(backtest, table, shares):
    keys = {"budgets": "b", "side": {"b": pd.Series(table, ASSETS)[::-1]}} if table else {}
    result = backtest(RETURNS, ["sample"], rule="risk_parity", **keys)
    for step, row in STEPS:
        found = risk_shares(result.weights["sample"].iloc[step], covariance_before(row))
        np.testing.assert_allclose(found, np.divide(shares, sum(shares)), atol=1e-10)


@pytest.mark.slow
def test_risk_parity_has_the_weights_of_skfolio():
    optimization = pytest.importorskip("skfolio.optimization")
    budgets = np.arange(1, 7) / 21
    peer = optimization.RiskBudgeting(risk_budget=budgets).fit(RETURNS).weights_
    found = risk_parity(DenseCovariance(RETURNS.cov().to_numpy()), budgets)
    np.testing.assert_allclose(found, peer, atol=1e-4)


@pytest.mark.parametrize("rule", ["min_variance", "risk_parity", least_variance])
def test_a_target_sd_scales_the_rules_weights_after_its_limits(backtest, rule):
    keys = {"rule": rule} | ({"max_weight": 0.25} if rule == "min_variance" else {})
    plain, scaled = (backtest(RETURNS, ["sample"], **keys, target_sd=sd) for sd in (None, 30))
    for step, row in STEPS:
        mix = plain.weights["sample"].iloc[step]
        sd = np.sqrt(252 * mix @ covariance_before(row) @ mix)
        np.testing.assert_allclose(scaled.weights["sample"].iloc[step], 0.3 / sd * mix)
    np.testing.assert_allclose(scaled.rebalances["forecast_sd"], 30)
    assert "limit" not in set(scaled.events["kind"])


def test_max_gross_holds_after_the_scaling_and_is_recorded(backtest):
    result = backtest(RETURNS, ["sample"], rule="risk_parity", target_sd=90, max_gross=1.5)
    np.testing.assert_allclose(result.weights["sample"].sum(axis=1), 1.5)
    assert result.events.query("kind == 'limit'")[["cause", "count"]].values.tolist() == [
        ["target_sd", 5]
    ]


@pytest.mark.parametrize("target_sd", [4, 40])
@pytest.mark.parametrize("lag", [0, 2])
def test_cash_and_costs_by_asset_agree_with_a_ledger_of_amounts(backtest, ragged, target_sd, lag):
    rates = pd.Series(np.linspace(1e-4, 5e-4, 200), ragged.index)
    spreads = pd.Series([5.0, 10, 20, 40, 80, 160], ASSETS)
    keys = {"cash": "rf", "cost_bps": "spreads", "side": {"rf": rates, "spreads": spreads}}
    result = backtest(ragged, ["sample"], rule="risk_parity", target_sd=target_sd, lag=lag, **keys)
    weights = result.weights["sample"]
    amounts, cash, values = pd.Series(0.0, ASSETS), 1.0, []
    for date in result.returns.index:
        if date in weights.index:
            value = cash + amounts.sum()
            wanted = value * weights.loc[date]
            halted = ragged.shift().loc[date].isna() & ragged.loc[date:].notna().any()
            np.testing.assert_allclose(wanted[halted], amounts[halted])
            left = value - (wanted - amounts).abs() @ spreads / 10_000
            amounts = amounts.where(halted, wanted * left / value)
            cash = left - amounts.sum()
        amounts, cash = amounts * (1 + ragged.loc[date].fillna(0)), cash * (1 + rates[date])
        values.append(cash + amounts.sum())
    np.testing.assert_allclose((1 + result.returns["sample"]).cumprod(), values, rtol=1e-12)
    assert weights.min(axis=None) >= 0
    assert weights.iloc[-1, 5] == 0


@pytest.mark.parametrize("lag", [0, 2])
def test_a_users_minimum_variance_rule_gives_the_built_in_results(backtest, ragged, lag):
    own, built_in = (
        backtest(ragged, ["qis"], rule=rule, lag=lag, cost_bps=10)
        for rule in (least_variance, "min_variance")
    )
    pd.testing.assert_frame_equal(own.returns, built_in.returns, atol=1e-12)
    assert own.meta["config"]["portfolio"]["rule"].endswith(":least_variance")


def test_a_rule_that_returns_its_holdings_trades_no_more(backtest, ragged):
    def hold(covariance, held):
        return held if held.any() else np.resize([0.3, -0.1], len(held))

    result = backtest(
        ragged.iloc[:, :5].drop(columns="S02"), ["sample"], rule=hold, min_coverage=0.6
    )
    np.testing.assert_allclose(result.rebalances["turnover"], [0.8, 0, 0, 0, 0], atol=1e-14)


def test_a_rule_gets_the_last_known_values_of_the_tables_that_it_names(backtest):
    def follow(covariance, held, *, views, absent=None):
        return views

    views = pd.DataFrame(np.random.default_rng(0).random(RETURNS.shape) / 6, *RETURNS.axes)
    result = backtest(RETURNS, ["sample"], rule=follow, side={"views": views}, lag=3)
    np.testing.assert_allclose(result.weights["sample"], views.iloc[99:196:20])


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda held: 1 / 0, "raised ZeroDivisionError"),
        (lambda held: None, "must be a number for each of 6 assets"),
        (lambda held: held[1:], "lack S01"),
        (lambda held: {**held, "other": 1}, "assets that the covariance lacks: other"),
        (lambda held: held * np.nan, "are not finite for S01"),
        (lambda held: [0.5, 0.5, 0, 0, 0, 0], "break max_weight"),
        (lambda held: [0.4] * 6, "break max_gross"),
    ],
)
def test_a_rule_that_raises_or_returns_nonsense_is_a_failure_that_names_it(backtest, answer, words):
    def mine(covariance, held):
        return answer(held)

    result = backtest(RETURNS, ["sample"], rule=mine, long_only=True, max_weight=0.4, max_gross=2)
    assert result.summary.at["sample", "failures"] == 5
    assert all("mine" in detail and words in detail for detail in failures(result))


def test_a_rule_in_a_file_gives_the_next_weights_from_leveraged_holdings(cli, config, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def inverse_sd(covariance, held):\n"
        "    print('called')\n"
        "    return covariance.to_numpy().diagonal() ** -0.5\n"
    )
    more = '[portfolio]\nrule = "mine.py:inverse_sd"\ntarget_sd = 25'
    path = config("sample", "qis", more=more, returns=RETURNS)
    (tmp_path / "held.csv").write_text("asset,weight\nS01,1.5\nS02,0.5\n")
    outcome = cli("weights", path, "--holdings", "held.csv", "--out", "next.csv", "--jobs", 1)
    assert "called" not in outcome.out
    covariance = covariance_before(200)
    mix = np.diag(covariance) ** -0.5
    found = pd.read_csv(tmp_path / "next.csv", index_col=0)["sample"]
    np.testing.assert_allclose(found, 0.25 * mix / np.sqrt(252 * mix @ covariance @ mix), atol=1e-7)


def budgets(values):
    table = pd.Series(values, ASSETS[: len(values)])
    return {"rule": "risk_parity", "budgets": "b", "side": {"b": table}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rule": "parity"}, "'parity' is no rule"),
        ({"rule": "nowhere.py:f"}, "rule = 'nowhere.py:f'"),
        ({"rule": lambda covariance: 0}, r"cannot be called as f\(covariance, held\)"),
        ({"rule": lambda covariance, held, *, caps: 0}, "needs the side table 'caps'"),
        ({"rule": "risk_parity", "payback": 21}, "payback has no clear meaning with rule"),
        ({"rule": least_variance, "signal": "momentum"}, "signal has no clear meaning"),
        ({"target_sd": 10, "max_turnover": 0}, "max_turnover has no clear meaning with target_sd"),
        ({"budgets": "b"}, 'set rule = "risk_parity"'),
        (budgets([1, 1, -1, 1, 1, 1]), "negative or infinite for S03"),
        (budgets([1, 1, 1, 1, 1]), "no budget for S06"),
        (budgets([0] * 6), "is 0 for every asset that can be held at 2010"),
    ],
)
def test_a_rule_that_cannot_work_is_refused_before_a_fit(backtest, spy, keys, words):
    with pytest.raises(covrank.ConfigError, match=words):
        backtest(RETURNS, {"spy": spy}, **keys)
    assert not spy.windows


def test_equal_holds_equal_weights_under_a_payback(backtest):
    result = backtest(RETURNS, ["equal"], cost_bps=50, payback="weekly")
    np.testing.assert_allclose(result.weights["equal"], 1 / 6)


@pytest.mark.parametrize("limits", [{"max_weight": 0.3}, {"max_turnover": 0.3}], ids=str)
def test_a_plugins_weights_are_not_blamed_for_a_halt_or_a_delisting(backtest, ragged, limits):
    class Tilted:
        def fit(self, X):
            self.weights_ = np.array([0.3, 0.1, 0.05, 0.1, 0.15, 0.3])
            return self

    keys = {"refit_every": "never", "rebalance_every": 20} | limits
    result = backtest(ragged, {"tilted": Tilted()}, **keys)
    assert not failures(result)
    weights = result.weights["tilted"]
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert weights.iloc[1, 2] == pytest.approx(0.05, rel=0.3)
    if "max_weight" in limits:
        assert weights.max(axis=None) == pytest.approx(0.3)
    else:
        assert result.events.query("kind == 'turnover'")["cause"].tolist() == [
            "first_purchase",
            "forced",
        ]


class Known:
    """The true covariance, or one with wrong SDs or correlations."""

    def __init__(self, power=1, scale=1, correlated=1):
        self.power, self.scale, self.correlated = power, scale, correlated

    def fit(self, X):
        sd = self.scale * 0.01 * (SDS / 0.01) ** self.power
        correlations = self.correlated * CORRELATIONS + (1 - self.correlated) * np.eye(8)
        self.covariance_ = correlations * np.outer(sd, sd)
        return self


SDS = np.geomspace(0.003, 0.03, 8)
CORRELATIONS = np.kron(np.eye(2), np.full((4, 4), 0.6)) + 0.4 * np.eye(8)


@pytest.mark.parametrize("keys", [{"rule": "risk_parity"}, {"target_sd": 10}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_own_puts_the_true_covariance_first(backtest, keys, seed):
    rng = np.random.default_rng(seed)
    returns = pd.DataFrame(rng.multivariate_normal(np.zeros(8), CORRELATIONS, 3000) * SDS)
    rivals = {"tilted": Known(2), "high": Known(1, 1.3), "apart": Known(1, 1, 0), "true": Known()}
    options = {"refit_every": 1000, "accounting": "constant", "estimate_on": "simple"}
    result = backtest(returns, rivals, **options, **keys)
    assert result.summary.index[0] == "true"
    assert result.summary["sd"].idxmin() in ("tilted", "high")
