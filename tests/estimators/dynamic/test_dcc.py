import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

from covrank.estimators import DCC, Blend, ConvergenceWarning, TuningWarning, check_estimator
from covrank.estimators._dynamic import newton
from covrank.estimators._dynamic.likelihoods import composite_loss, full_loss
from covrank.estimators._internal import fill_unset


def correlations(u, target, a, b):
    """The textbook recursion: R_t for each row of u, and for the next."""
    path = [target]
    for row in u:
        path.append((1 - a - b) * target + a * np.outer(row, row) + b * path[-1])
    return [Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q))) for Q in path]


def naive_loss(u, target, groups, a, b):
    terms = []
    for row, R in zip(u, correlations(u, target, a, b)[:-1], strict=True):
        for group in map(list, groups):
            part = R[np.ix_(group, group)]
            terms.append(
                np.log(np.linalg.det(part)) + row[group] @ np.linalg.solve(part, row[group])
            )
    return np.mean(terms)


@pytest.mark.parametrize(
    ("loss", "groups"),
    [
        (lambda u, Q, a, b: composite_loss(u, Q, 1, a, b), list(itertools.pairwise(range(4)))),
        (
            lambda u, Q, a, b: composite_loss(u, Q, 3, a, b),
            list(itertools.combinations(range(4), 2)),
        ),
        (lambda u, Q, a, b: 4 * full_loss(u, Q, a, b), [range(4)]),
    ],
    ids=["contiguous", "all", "full"],
)
def test_losses_and_gradients_match_the_textbook(simulate_dcc, slopes, loss, groups):
    u = 50 * simulate_dcc(400, 4)
    u[:, 1] += 3 * u[:, 0]  # determinants whose product would underflow
    target, point = np.corrcoef(u.T), np.array([0.05, 0.85])

    def naive(point):
        return naive_loss(u, target, groups, *point)

    expected = [naive(point), *slopes(naive, point)]
    np.testing.assert_allclose(loss(u, target, *point), expected, rtol=1e-6)


def test_forecasts_carry_both_filters_on_from_the_fit(simulate_dcc):
    X = 100 * simulate_dcc(460, 3)
    model = DCC().fit(X[:400])
    parameters = np.column_stack([model.omega_, model.alpha_, model.beta_])
    sd = np.column_stack(
        [
            arch_model(x, mean="Zero", rescale=False).fix(theta).conditional_volatility
            for x, theta in zip(X.T, parameters, strict=True)
        ]
    )
    u = X / sd
    unit = u[:400] / np.linalg.norm(u[:400], axis=0)
    R = correlations(u, unit.T @ unit, model.a_, model.b_)
    forecasts = {400: model.covariance_}
    forecasts[401] = model.update(X[400:401]).covariance_
    forecasts[459] = model.update(X[401:459]).covariance_
    assert model.a_ > 0.01
    for t, forecast in forecasts.items():
        np.testing.assert_allclose(forecast, R[t] * np.outer(sd[t], sd[t]))
        np.testing.assert_array_equal(forecast, forecast.T)


@pytest.mark.parametrize("marginals", ["garch", "gjr"])
def test_a_horizon_takes_the_mean_of_archs_variances_and_reverting_correlations(
    simulate_dcc, marginals
):
    X = 100 * simulate_dcc(410, 3)
    model = DCC(horizon=10, marginals=marginals).fit(X[:400]).update(X[400:])
    parameters = np.column_stack([model.omega_, model.alpha_, model.asymmetry_, model.beta_])
    fixed = [
        arch_model(x, mean="Zero", o=1, rescale=False).fix(theta)
        for x, theta in zip(X.T, parameters, strict=True)
    ]
    u = X / np.column_stack([fit.conditional_volatility for fit in fixed])
    sd = np.vstack([fit.forecast(horizon=10).variance for fit in fixed]).T ** 0.5
    unit = u[:400] / np.linalg.norm(u[:400], axis=0)
    target = unit.T @ unit
    R, forecasts = correlations(u, target, model.a_, model.b_)[-1], []
    for row in sd:
        forecasts.append(R * np.outer(row, row))
        R = target + (model.a_ + model.b_) * (R - target)
    np.testing.assert_allclose(model.covariance_, np.mean(forecasts, axis=0))


def test_only_an_automatic_horizon_is_the_engines():
    assert [fill_unset(DCC(horizon=h), 252, 21).horizon for h in (1, 5, "auto")] == [1, 5, 21]
    X = np.random.default_rng(0).normal(size=(50, 2))
    blend = fill_unset(Blend([{"use": "dcc", "horizon": "auto"}]), 252, 21).fit(X)
    assert blend.estimators_[0].horizon == 21


def test_gjr_finds_an_asymmetry_where_there_is_one():
    shocks = np.random.default_rng(0).standard_normal((4000, 2))
    X, h = np.empty_like(shocks), np.full(2, 1e-4)
    for t, shock in enumerate(shocks):
        X[t] = np.sqrt(h) * shock
        h = 4e-6 + ([0.02, 0.08] + np.array([0.12, 0]) * (X[t] < 0)) * X[t] ** 2 + 0.88 * h
    model = DCC(marginals="gjr").fit(X)
    assert model.converged_
    np.testing.assert_allclose(model.asymmetry_, [0.12, 0], atol=0.03)
    gains = model.marginal_log_likelihood_ - DCC().fit(X).marginal_log_likelihood_
    assert gains[0] > 10 > gains[1] > -0.01


def test_a_factor_is_static_and_the_residuals_follow_dcc_nl(simulate_dcc):
    X = simulate_dcc(420, 8)
    scale = np.sqrt((X[:400] ** 2).mean(axis=0))
    market = X / scale @ np.linalg.svd(X[:400] / scale)[2][0]
    slopes = market[:400] @ X[:400] / (market[:400] @ market[:400])
    residuals = X - np.outer(market, slopes)
    expected = DCC(target="qis").fit(residuals[:400]).update(residuals[400:]).covariance_
    expected += np.outer(slopes, slopes) * (market[:400] ** 2).mean()
    model = DCC(target="qis", factors=1).fit(X[:400]).update(X[400:])
    np.testing.assert_allclose(model.covariance_, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="use fewer factors"):
        DCC(factors=7).fit(X)


@pytest.mark.parametrize("options", [{"horizon": 5, "factors": 2}, {"marginals": "gjr"}])
def test_each_option_keeps_the_contract_and_takes_more_assets_than_rows(simulate_dcc, options):
    check_estimator(DCC(**options))
    covariance = DCC(target="qis", **options).fit(simulate_dcc(12, 20)).covariance_
    assert np.linalg.cond(covariance) < 1e5


@pytest.mark.parametrize(
    "options", [{}, {"pairs": "all"}, {"likelihood": "full"}, {"target": "qis"}]
)
def test_a_simulated_dcc_is_recovered(simulate_dcc, options):
    model = DCC(**options).fit(simulate_dcc(5000, 6, a=0.04, b=0.93))
    assert model.converged_
    assert model.a_ == pytest.approx(0.04, abs=0.006)
    assert model.b_ == pytest.approx(0.93, abs=0.012)
    assert model.alpha_.mean() == pytest.approx(0.08, abs=0.01)
    assert model.beta_.mean() == pytest.approx(0.9, abs=0.015)


def test_correlations_that_alternate_give_the_constant_model():
    X = np.random.default_rng(0).standard_normal((600, 2))
    X[:, 1] += X[:, 0] * (-1) ** np.arange(600)
    model = DCC().fit(X)
    assert (model.a_, model.b_, model.converged_) == (0, 0, True)


@pytest.mark.parametrize(
    ("panel", "likelihood", "a", "b", "sd"),
    [
        ("msci", "full", 0.0055, 0.9921, 9.511),
        ("msci", "composite", 0.0159, 0.9822, 9.744),
        ("sp100", "full", 0.0039, 0.818, 11.961),
        ("sp100", "composite", 0.0152, 0.9843, 12.234),
    ],
)
@pytest.mark.slow
def test_the_reference_fits_are_reproduced(paper_split, gmvp, panel, likelihood, a, b, sd):
    in_sample, out_of_sample = paper_split(panel)
    model = DCC(likelihood).fit(in_sample)
    returns = []
    for row in out_of_sample:
        returns.append(row @ gmvp(model.covariance_))
        model.update(row[None])
    assert model.converged_
    assert (model.a_, model.b_) == pytest.approx((a, b), abs=0.002)
    assert 100 * np.sqrt(252) * np.std(returns, ddof=1) == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize("options", [{"pairs": "all"}, {"likelihood": "full"}])
def test_units_and_order_do_not_matter_without_contiguous_pairs(simulate_dcc, gmvp, options):
    X = simulate_dcc(400, 9)
    order = np.random.default_rng(0).permutation(9)
    weights = gmvp(DCC(**options).fit(X).covariance_)
    other = gmvp(DCC(**options).fit(100 * X[:, order]).covariance_)
    np.testing.assert_allclose(other, weights[order], atol=1e-6)


@pytest.mark.parametrize(("n_rows", "holidays"), [(20, 0), (30, 0), (33, 5)])
def test_too_few_rows_for_the_sample_target_is_never_silent(simulate_dcc, n_rows, holidays):
    X = simulate_dcc(n_rows, 30)
    X[:holidays] = 0
    with pytest.warns(TuningWarning, match="QIS target"):
        model = DCC().fit(X)
    assert model.target_ == "qis"
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0
    np.testing.assert_array_equal(model.covariance_, DCC(target="qis").fit(X).covariance_)
    with pytest.raises(ValueError, match=f"{n_rows - holidays} rows with returns for 30 assets"):
        DCC(target="sample").fit(X)


def test_a_singular_sample_target_is_refused_before_any_fit():
    with pytest.raises(ValueError, match='target = "qis"'):
        DCC(target="sample").validate(250, 480)


@pytest.mark.parametrize(("factor", "words"), [(0, "zero on every row"), (2, "a copy")])
def test_an_asset_without_returns_of_its_own_is_named(simulate_dcc, factor, words):
    X = simulate_dcc(200, 4)
    X[:, 2] = factor * X[:, 0]
    with pytest.raises(ValueError, match=f"column 2 .*{words}"):
        DCC().fit(X)


@pytest.mark.parametrize("repeat", [0.0, 2e-4], ids=["stale", "filled"])
def test_the_marginal_of_a_stale_price_is_that_of_the_rows_it_traded_on(simulate_dcc, repeat):
    X = simulate_dcc(600, 3)
    X[200:235, 0] = X[480:, 0] = repeat
    live = np.delete(X[:480, :1], np.s_[200:235], axis=0)
    live[200] /= 6  # it spans 36 rows
    model, alone = DCC().fit(X), DCC().fit(live)
    for name in ("omega_", "alpha_", "beta_", "marginal_log_likelihood_"):
        assert getattr(model, name)[0] == pytest.approx(getattr(alone, name)[0], rel=1e-5)
    assert model.covariance_[0, 0] == pytest.approx(alone.covariance_[0, 0], rel=1e-5)


def test_a_variance_waits_through_a_suspension_and_survives_the_reopening(simulate_dcc):
    X = simulate_dcc(700, 4)
    X[500:599, 0], X[599, 0] = 0, -0.1
    model = DCC().fit(X[:500])
    before = model.covariance_[0, 0]
    path = [model.update(row[None]).covariance_ for row in X[500:]]
    assert {forecast[0, 0] == pytest.approx(before) for forecast in path[4:99]} == {True}
    after = model.omega_[0] + model.alpha_[0] * 0.01**2 + model.beta_[0] * before
    assert path[99][0, 0] == pytest.approx(after)
    in_blocks = DCC().fit(X[:500]).update(X[500:503]).update(X[503:560]).update(X[560:])
    np.testing.assert_allclose(in_blocks.covariance_, path[-1])


def test_cash_that_repeats_its_return_keeps_its_own_variance(simulate_dcc):
    X = simulate_dcc(400, 3)
    X[:, 0] = np.repeat(np.linspace(1e-4, 2e-4, 20), 20)
    assert DCC().fit(X).covariance_[0, 0] == pytest.approx(4e-8, rel=0.1)


def test_a_search_cut_short_is_flagged(simulate_dcc, monkeypatch):
    monkeypatch.setattr(newton, "_MAX_EVALUATIONS", 2)
    with pytest.warns(ConvergenceWarning, match=r"GARCH fit of columns \[0, 1\]"):
        assert not DCC().fit(simulate_dcc(200, 2)).converged_


@pytest.mark.parametrize("likelihood", ["composite", "full"])
def test_memory_holds_no_path_of_matrices(simulate_dcc, likelihood):
    n, p = 300, 60
    X = simulate_dcc(n, p)
    DCC(likelihood).fit(X[:, :3])
    tracemalloc.start()
    DCC(likelihood).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10 * (p * p + n * p)  # a path would take five times as much


@pytest.mark.parametrize("end", [300, 700, 1259])
def test_wide_windows_of_real_stocks_with_outliers_are_fitted(data_dir, end):
    prices = pd.read_csv(data_dir / "sp500_ragged.csv.gz", index_col=0)
    prices = prices[prices.count(axis=1) > 100].iloc[end - 251 : end].dropna(axis=1)
    with pytest.warns(TuningWarning, match="QIS target"):
        model = DCC().fit(np.diff(np.log(prices.to_numpy()), axis=0))
    assert model.converged_
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0
