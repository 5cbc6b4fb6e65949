import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.data import read_panel
from covrank.estimators import DYNL, EWNL, TuningWarning
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._dynamic.validated_spectrum import Spectrum


def market(n, p, seed=0, n_groups=0):
    """Independent rows with a market factor and one for each group, and their covariance."""
    rng = np.random.default_rng(seed)
    members = np.arange(p)[:, None] % max(n_groups, 1) == np.arange(n_groups)
    loadings = np.column_stack([rng.uniform(0.006, 0.014, p), 0.01 * members])
    own = rng.uniform(0.01, 0.02, p)
    X = rng.standard_normal((n, n_groups + 1)) @ loadings.T + rng.standard_normal((n, p)) * own
    return X, loadings @ loadings.T + np.diag(own**2)


def variance(weights, covariance):
    return weights @ covariance @ weights


@pytest.mark.parametrize(("n", "p"), [(500, 1), (500, 2), (500, 10), (500, 80), (100, 150)])
def test_forecast_risks_are_calibrated(gmvp, n, p):
    ratios = []
    for seed in range(20):
        X, truth = market(n + 10, p, seed)
        forecast = DYNL().fit(X[:n]).update(X[n:]).covariance_
        portfolios = [np.ones(p), gmvp(forecast), np.eye(p)[0]]
        ratios.append([variance(w, truth) / variance(w, forecast) for w in portfolios])
    np.testing.assert_allclose(np.sqrt(np.mean(ratios, axis=0)), 1, atol=0.12)


def test_it_forecasts_changing_volatility_better_than_ewnl_refitted_on_every_row(simulate_dcc):
    X = simulate_dcc(700, 10, a=0.01, b=0.97)
    X *= np.exp(0.5 * np.sin(np.arange(700) / 12))[:, None]
    model, gains = DYNL().fit(X[:500]), []
    for t in range(500, 700):
        pair = EWNL().fit(X[t - 500 : t]).covariance_, model.covariance_
        losses = [np.linalg.slogdet(S)[1] + X[t] @ np.linalg.solve(S, X[t]) for S in pair]
        gains.append((losses[0] - losses[1]) / 10)
        model.update(X[[t]])
    assert np.mean(gains) > 0.08


def test_a_longer_horizon_reacts_less_to_the_last_days():
    X = market(500, 20)[0]
    models = [DYNL(horizon).fit(X[:-3]) for horizon in (None, 1, 5, 21, 252)]
    rises = [
        1 / np.trace(m.covariance_) * np.trace(m.update(3 * X[-3:]).covariance_) for m in models
    ]
    assert rises[0] == rises[1] > 3
    assert rises[1] > rises[2] > rises[3] > rises[4] > 1


def test_one_assets_storm_raises_its_own_variance_alone():
    X = market(520, 40)[0]
    stormy = X.copy()
    stormy[500:, 0] *= 3
    calm, moved = (DYNL().fit(X[:500]).update(rows[500:]).covariance_ for rows in (X, stormy))
    ratios = np.diag(moved) / np.diag(calm)
    assert ratios[0] > 2
    assert ratios[1:].max() < 1.25


def test_news_that_comes_a_row_late_counts_over_a_long_horizon():
    rng = np.random.default_rng(0)
    news = rng.standard_normal((1001, 1))
    X = np.hstack([news[1:].repeat(4, 1), news[:-1].repeat(4, 1)]) + rng.normal(0, 0.5, (1000, 8))
    daily, monthly = (DYNL(horizon).fit(X).covariance_ for horizon in (1, 21))
    shares = [S[:4, 4:].mean() / np.diag(S).mean() for S in (daily, monthly)]
    assert shares[1] > shares[0] + 0.1


@pytest.mark.parametrize("shape", [(200, 12), (41, 33), (40, 40), (33, 90)])
def test_units_order_holidays_and_batches_change_nothing(shape):
    n, p = shape
    X, groups = market(n + 20, p)[0], np.arange(p) % 4
    X[n - 3 : n + 9, 0] = 0
    expected = DYNL(5).fit(X[:n], groups=groups).update(X[n:]).covariance_
    order = np.random.default_rng(0).permutation(p)
    other = np.insert(100 * X[:, order], [0, 9, n + 4], 0, axis=0)
    model = DYNL(5).fit(other[: n + 2], groups=groups[order])
    for row in other[n + 2 :]:
        model = pickle.loads(pickle.dumps(model)).update(row[None])
    assert model.n_holidays_ == 2
    np.testing.assert_allclose(model.covariance_ / 1e4, expected[order][:, order], atol=1e-12)
    np.testing.assert_array_equal(model.covariance_, model.covariance_.T)


def test_an_update_changes_no_forecast_handed_out_and_keeps_no_callers_array():
    X = market(110, 8)[0]
    expected = DYNL().fit(X[:100]).update(X[100:]).covariance_
    window = X[:100].copy()
    model = DYNL().fit(window)
    window[:] = 1
    forecast = model._kept.dense()
    copy = forecast.copy()
    np.testing.assert_array_equal(model.update(X[100:]).covariance_, expected)
    np.testing.assert_array_equal(forecast, copy)


def test_the_low_rank_form_is_the_dense_one(monkeypatch):
    X, groups = market(70, 120)[0], np.arange(120) % 5
    X[50:, 3] = 0
    thin = DYNL().fit(X[:60], groups=groups).update(X[60:])._kept
    original = Spectrum.covariance
    monkeypatch.setattr(Spectrum, "covariance", lambda *a: DenseCovariance(original(*a).dense()))
    dense = DYNL().fit(X[:60], groups=groups).update(X[60:])._kept
    assert isinstance(thin, LowRankCovariance)
    assert isinstance(dense, DenseCovariance)
    np.testing.assert_allclose(thin.solve(X.T), dense.solve(X.T), atol=1e-7)
    assert thin.log_determinant() == pytest.approx(dense.log_determinant())


def test_a_wide_window_builds_no_matrix_of_all_pairs():
    p = 3000
    X, groups = market(45, p)[0], np.arange(p) % 3
    tracemalloc.start()
    for model in EWNL().fit(X), DYNL().fit(X[:40], groups=groups).update(X[40:]):
        assert np.isfinite(model._kept.solve(np.ones(p))).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p**2 / 2


@pytest.mark.parametrize("p", [30, 150])
def test_years_of_updates_without_a_refit_keep_the_portfolio_good(gmvp, p):
    X, truth = market(1600, p)
    model = DYNL().fit(X[:100])
    first = variance(gmvp(model.covariance_), truth)
    for rows in np.split(X[100:], 15):
        model.update(rows)
    assert variance(gmvp(model.covariance_), truth) < first


@pytest.mark.parametrize("fill", [0, 3e-4])
@pytest.mark.parametrize("fitted", [100, 400])
def test_a_halted_asset_is_neither_safe_nor_a_hedge(fill, fitted):
    ratios = []
    for seed in range(10):
        X, truth = market(400, 30, seed)
        X[150:, 0] = fill
        missing = (fill == X) & bool(fill)
        model = DYNL().fit(X[:fitted], missing=missing[:fitted])
        if fitted < len(X):
            model.update(X[fitted:], missing=missing[fitted:])
        relative = model.covariance_ / truth
        ratios.append([relative[0, 0], relative[0, 1:].mean() / relative[1:, 1:].mean()])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.25)


def test_weekends_on_which_a_few_assets_trade_do_not_calm_the_rest():
    ratios, stocks = [], np.arange(30) >= 2
    for seed in range(20):
        X, truth = market(504, 30, seed)
        X[:, ~stocks] = 3 * market(504, 2, seed + 100)[0]
        missing = np.outer(np.arange(504) % 7 >= 5, stocks)  # the window ends on a Sunday
        forecast = DYNL().fit(X, missing=missing).covariance_
        equal = variance(stocks, forecast) / variance(stocks, truth)
        ratios.append([equal, np.mean((np.diag(forecast) / np.diag(truth))[stocks])])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


def test_the_value_in_a_filled_cell_is_not_used():
    X = market(220, 8)[0]
    missing = np.random.default_rng(0).random(X.shape) < 0.1
    missing[[50, 210]] = True
    forecasts = [
        DYNL()
        .fit(rows[:200], missing=missing[:200])
        .update(rows[200:], missing=missing[200:])
        .covariance_
        for rows in (X, np.where(missing, 9.0, X))
    ]
    np.testing.assert_array_equal(*forecasts)


def calm(n, size, seed=9):
    return np.random.default_rng(seed).normal(0, size, n)


@pytest.mark.parametrize(("n", "p", "bid"), [(500, 10, 60), (500, 40, 150), (300, 150, 21)])
def test_a_pinned_stock_does_not_take_most_of_the_portfolio(gmvp, n, p, bid):
    X = pd.DataFrame(market(n, p)[0]).add_prefix("S")
    X.iloc[bid:, 3] = calm(n - bid, 0.001)
    with pytest.warns(TuningWarning, match="S3 looks pinned"):
        model = DYNL().fit(X)
    assert model.n_pinned_ == 1
    assert gmvp(model.covariance_)[3] < 0.5 < gmvp(DYNL(floor_pinned=False).fit(X).covariance_)[3]


def test_a_bid_between_refits_is_seen_and_told_once():
    X = market(300, 20)[0]
    X[250:, 3] = calm(50, 0.001)
    model = DYNL().fit(X[:250])
    with warnings.catch_warnings(record=True, action="always") as told:
        for row in X[250:]:
            model.update(row[None])
    assert ["column 3" in str(warning.message) for warning in told] == [True]


@pytest.mark.parametrize(
    ("p", "n_funds", "size"),
    [(30, 1, 0.001), (150, 1, 0.0002), (150, 30, 0.001), (150, 1, 0.001), (150, 1, 0.003)],
    ids=["among few", "cash", "among many funds", "a lone bond fund", "gold among coins"],
)
def test_funds_that_were_always_calm_keep_their_low_risk(p, n_funds, size):
    X = market(300, p)[0]
    X[:, :n_funds] = calm((300, n_funds), size)
    model = DYNL().fit(X)
    assert model.n_pinned_ == 0
    assert np.sqrt(np.diag(model.covariance_)[:n_funds].mean()) == pytest.approx(size, rel=0.25)


def test_a_fund_that_moved_like_a_stock_in_one_crisis_is_not_pinned_after_it():
    X = market(500, 40)[0]
    X[:, 0] = calm(500, 0.002)
    X[200:260, 0] *= 10
    assert DYNL().fit(X).n_pinned_ == 0


@pytest.mark.parametrize(("beta", "n_pinned"), [(0.05, 1), (0, 0)], ids=["bid", "stable token"])
def test_a_reverting_price_that_calms_down_is_pinned_only_if_it_follows_the_market(beta, n_pinned):
    X = market(250, 150)[0]
    X[:, 0] = (np.diff(calm(251, 0.0006)) + beta * X.mean(axis=1)) * np.geomspace(3, 0.5, 250)
    with warnings.catch_warnings(action="ignore", category=TuningWarning):
        assert DYNL().fit(X).n_pinned_ == n_pinned


def test_an_asset_that_does_not_share_the_others_turbulence_keeps_its_own_variance():
    ratios = []
    for seed in range(10):
        X = market(500, 60, seed)[0]
        X *= np.exp(0.8 * np.sin(np.arange(500) / 30 + seed))[:, None]
        X[:, 0] = calm(500, 0.004, seed + 100)
        ratios.append(DYNL(21).fit(X).covariance_[0, 0] / 0.004**2)
    assert 0.8 < min(ratios) < max(ratios) < 1.45


def test_the_slope_of_a_yield_curve_is_a_factor_though_it_is_the_median_axis():
    rng = np.random.default_rng(0)
    curve = np.linspace(-1, 1, 5) ** np.arange(3)[:, None]
    X = rng.normal(0, [10, 4, 2], (500, 3)) @ curve + rng.normal(0, 0.1, (500, 5))
    assert DYNL().fit(X).n_factors_ == 3


def crowded(n, p, seed):
    """A market in which the last month's winners and losers move against each other."""
    X = market(n, p, seed)[0]
    shocks = calm(n, 0.004, seed + 100)
    for start in range(21, n, 21):
        ranks = pd.Series(X[start - 21 : start].sum(axis=0)).rank().to_numpy()
        X[start : start + 21] += np.outer(
            shocks[start : start + 21], (ranks - ranks.mean()) / max(ranks.std(), 1)
        )
    return X


@pytest.mark.slow
def test_styles_calibrate_a_reversal_bet_and_move_no_minimum_variance_weight(gmvp):
    X = crowded(1260, 80, seed=0)
    scores = []
    for t in range(630, 1260, 21):
        bet = np.sign(pd.Series(X[t - 21 : t].sum(axis=0)).rank().to_numpy() - 40.5)
        plain, styled = (DYNL(21, styles=s).fit(X[t - 630 : t]).covariance_ for s in (False, True))
        scores.append(
            [np.mean((X[t : t + 21] @ bet) ** 2) / variance(bet, S) for S in (plain, styled)]
        )
        np.testing.assert_allclose(gmvp(styled), gmvp(plain), atol=1e-10)
    plain_bias, styled_bias = np.sqrt(np.mean(scores, axis=0))
    assert plain_bias > 1.4
    assert styled_bias == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("n", "p"), [(30, 5), (300, 1), (300, 2), (150, 200)])
def test_styles_take_any_shape_and_any_batches(n, p):
    X = crowded(n + 10, p, seed=0)
    expected = DYNL(styles=True).fit(X[:n]).update(X[n:])
    model = DYNL(styles=True).fit(100 * X[:n]).update(100 * X[n:-3]).update(100 * X[-3:])
    assert isinstance(model._kept, LowRankCovariance) == (p > n)
    np.testing.assert_allclose(model.covariance_ / 1e4, expected.covariance_, atol=1e-12)


@pytest.mark.parametrize("n", [100, 250])
def test_true_groups_lower_the_risk_and_false_ones_cost_little(gmvp, n):
    risks, labels = [], np.arange(120) % 20
    for seed in range(5):
        X, truth = market(n, 120, seed, n_groups=20)
        fits = (DYNL(21).fit(X, groups=groups) for groups in (None, labels, np.sort(labels)))
        risks.append([variance(gmvp(fit.covariance_), truth) ** 0.5 for fit in fits])
    without, true, false = np.mean(risks, axis=0)
    assert true < 0.995 * without
    assert false < 1.02 * without


def test_groups_may_be_any_labels_with_some_missing():
    X = pd.DataFrame(market(100, 6)[0], columns=list("abcdef"))
    expected = DYNL().fit(X, groups=[0, 0, 1, 1, 2, 2]).covariance_
    named = pd.Series(["x", "x", "y", "y", None, np.nan], list("abcdef"))
    for groups in named, named[::-1].iloc[[0, 2, 4, 1, 3, 5]], named.astype("category").to_frame():
        np.testing.assert_allclose(DYNL().fit(X, groups=groups).covariance_, expected)
    plain = DYNL().fit(X).covariance_
    assert not np.allclose(plain, expected, atol=0)
    np.testing.assert_array_equal(DYNL().fit(X, groups=[None] * 6).covariance_, plain)


@pytest.mark.parametrize(
    ("given", "words"),
    [({"groups": [1, 2]}, "one label for each of the 3"), ({"missing": [True]}, "each cell of X")],
)
def test_side_input_of_another_shape_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        DYNL().fit(market(50, 3)[0], **given)


def test_copies_of_an_asset_share_its_weight(gmvp):
    X = market(210, 6)[0]
    X = np.column_stack([X, X[:, 0]])
    weights = gmvp(DYNL().fit(X[:200]).update(X[200:]).covariance_)
    assert weights[0] == pytest.approx(weights[-1], abs=1e-3)


def test_a_backtest_sets_the_horizon_and_passes_the_groups():
    returns = pd.DataFrame(market(140, 12)[0], pd.bdate_range("2020", periods=140)).add_prefix("S")
    groups = pd.Series(np.arange(12) % 3, returns.columns)
    result = covrank.backtest(
        returns, ["dynl"], 100, refit_every=10, side={"groups": groups}, replications=10
    )
    model = DYNL(10, periods_per_year=252).fit(np.log1p(returns[:100]), groups=groups)
    expected = np.linalg.solve(model.covariance_, np.ones(12))
    np.testing.assert_allclose(result.weights["dynl"].iloc[0], expected / expected.sum(), atol=1e-9)


@pytest.mark.parametrize(
    ("file", "peer_qlike", "peer_sd"),
    [("msci.csv", -8.8998, 8.696), ("etf71.csv.gz", -9.8337, 0.496)],
)
@pytest.mark.slow
def test_as_a_daily_model_it_beats_the_best_peer_and_is_calibrated(
    data_dir, file, peer_qlike, peer_sd
):
    returns = read_panel(data_dir / file, kind="prices").returns.iloc[-2000:]
    options = {"refit_every": 21, "rebalance_every": 1, "accounting": "constant"}
    result = covrank.backtest(returns, ["dynl"], 1000, replications=10, **options)
    assert result.losses["qlike"]["dynl"].mean() < peer_qlike - 0.04
    assert result.summary.loc["dynl", "sd"] < peer_sd
    assert result.calibration.query("portfolio in ['own', 'equal']")["bias"].between(0.9, 1.1).all()


def test_a_real_takeover_target_does_not_take_most_of_the_portfolio(data_dir, gmvp):
    returns = read_panel(data_dir / "sp500_ragged.csv.gz", kind="prices").returns
    X = returns[:"2015-10-26"].iloc[-250:].dropna(axis=1)
    with pytest.warns(TuningWarning, match="looks pinned"):
        fits = EWNL().fit(X), DYNL(21).fit(X)
    before, after = (gmvp(fit.covariance_)[X.columns.get_loc("SIAL")] for fit in fits)
    assert after < 0.3 < 0.9 < before
