"""SGF and SLSF as their users meet them."""

import tracemalloc
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.optimize import minimize

from covrank.data import simulate_market, simulate_sparse_factors
from covrank.estimators import PCA, SGF, SLSF, ConvergenceWarning, ScaleWarning, TuningWarning
from covrank.estimators._factor.sparse import descent, estimators

MODELS = pytest.mark.parametrize("model", [SGF, SLSF])
PENALTIES = pytest.mark.parametrize("penalty", ["scad", "mcp"])


@pytest.fixture(scope="module")
def rows():
    return simulate_sparse_factors("overlap", p=24, m=3, n=200).rows / 100


def weights(covariance):
    solved = np.linalg.solve(covariance, np.ones(len(covariance)))
    return solved / solved.sum()


def dense_loss(model, S, sigma):
    """The loss, and its derivative with respect to Σ."""
    if isinstance(model, SLSF):
        return np.sum((S - sigma) ** 2) / len(S), 2 * (sigma - S) / len(S)
    inverse = np.linalg.inv(sigma)
    return np.linalg.slogdet(sigma)[1] + np.sum(S * inverse), inverse - inverse @ S @ inverse


@pytest.fixture(scope="module")
def stationary_objective(naive_penalty):
    """(fit, X) -> the objective, once the first-order conditions have been checked naively."""

    def check(fit, X):
        S, loadings = np.cov(X.T * fit.scale_), fit.loadings_ * fit.scale_
        noise = fit.noise_variance_ * fit.scale_**2
        loss, derivative = dense_loss(fit, S, loadings @ loadings.T + np.diag(noise))
        gradient, zero = 2 * derivative @ loadings, loadings == 0
        here, up, down = (
            naive_penalty(fit.penalty, loadings + step, fit.gamma_) for step in (0, 1e-8, -1e-8)
        )
        assert abs(gradient + (up - down) / 2e-8)[~zero].max(initial=0) < 1e-5
        assert abs(gradient[zero]).max(initial=0) <= fit.gamma_ + 1e-7
        floored = noise < 1.000001e-4 * np.diag(S)
        assert abs(np.diag(derivative)[~floored]).max() < 1e-5
        assert (np.diag(derivative)[floored] > 0).all()
        assert fit.converged_
        assert fit.objective_ == pytest.approx(loss + here.sum(), abs=1e-8)
        return fit.objective_

    return check


@MODELS
@PENALTIES
@pytest.mark.parametrize(
    "shape", [(24, 3, 200), (90, 3, 30), (240, 3, 150)], ids=["tall", "wide", "large"]
)
def test_fits_are_sparse_stationary_points(model, penalty, shape, stationary_objective):
    X = simulate_sparse_factors("overlap", *shape).rows / 100
    fit = model(3, penalty=penalty, gamma=0.05).fit(X)
    stationary_objective(fit, X)
    assert 0 < np.count_nonzero(fit.loadings_) < fit.loadings_.size
    expected = fit.loadings_ @ fit.loadings_.T + np.diag(fit.noise_variance_)
    assert fit.covariance_ == pytest.approx(expected, rel=1e-12)
    assert np.array_equal(fit.covariance_, fit.covariance_.T)


@pytest.mark.parametrize("p", [24, 210])
def test_twins_rest_on_the_noise_floor(p, stationary_objective):
    rows = simulate_sparse_factors("overlap", p, 3, 200).rows / 100
    X = np.column_stack([rows, rows[:, 0]])
    fit = SGF(4, gamma=0.05).fit(X)
    stationary_objective(fit, X)
    assert fit.noise_variance_[[0, -1]] == pytest.approx(1e-4 * X[:, 0].var(ddof=1))


@pytest.mark.parametrize(
    ("universe", "model", "factors", "gamma", "known"),
    [
        ("msci", SGF, 2, 0.05, 26.143837),
        ("msci", SLSF, 3, 0.1, 1.056358),
        ("sp100", SGF, 1, 0.2, 117.233274),
        ("sp100", SGF, 3, 0.05, 103.039980),
    ],
)
def test_known_objective_values_are_reached(
    universe, model, factors, gamma, known, paper_split, stationary_objective
):
    X = paper_split(universe)[0]
    fit = model(factors, gamma=gamma, scale=100).fit(X)
    assert stationary_objective(fit, X) <= known + 1e-4


@MODELS
@PENALTIES
@pytest.mark.parametrize("factors", range(1, 6))
@pytest.mark.parametrize("universe", ["msci", "sp100"])
@pytest.mark.filterwarnings("ignore:all loadings")
def test_portfolio_risk_is_the_papers(
    universe, factors, penalty, model, paper_split, paper_table, gmvp_sd, request
):
    cell = (universe, model.__name__.lower(), penalty, factors)
    if cell in [("msci", "slsf", "mcp", 4), ("msci", "slsf", "scad", 5)]:
        reason = "local minima of nearly equal objective differ by more than 1.5% in SD"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    published = paper_table.set_index(["universe", "use", "penalty", "factors"])["sd"].to_dict()
    before, after = paper_split(universe)
    fit = model(factors, penalty=penalty, scale=100).fit(before)
    low, high = (0.94, 1.035) if model is SGF else (0.985, 1.015)
    assert low <= gmvp_sd(fit.covariance_, after) / published[cell] <= high


def assert_invariant(model, X):
    order = np.random.default_rng(0).permutation(X.shape[1])
    covariance, loadings = model.fit(X).covariance_, model.loadings_
    model.fit(100 * X[:, order])
    assert weights(model.covariance_) == pytest.approx(weights(covariance)[order], abs=1e-7)
    assert model.loadings_ == pytest.approx(100 * loadings[order], abs=1e-5)


@MODELS
@pytest.mark.parametrize("selection", ["loss", "variance"])
def test_units_and_order_of_assets_do_not_matter(model, selection, rows):
    assert_invariant(model(3, selection=selection, cv="kfold", grid=[0.1, 0.3, 1]), rows)


@MODELS
@pytest.mark.parametrize("first", range(0, 700, 100))
def test_units_and_order_do_not_choose_among_close_minima(model, first, paper_split):
    assert_invariant(model(4, gamma=0.03), paper_split("sp100")[0][first : first + 400])


@MODELS
def test_units_and_order_do_not_matter_to_products_in_single_precision(model):
    assert_invariant(model(3, starts=50), simulate_market(200, 260).to_numpy())


@MODELS
def test_gamma_refers_to_the_scaled_rows(model, rows):
    decimal = model(3, gamma=0.1, scale=100).fit(rows)
    percent = model(3, gamma=0.1, scale=1).fit(100 * rows)
    assert percent.covariance_ == pytest.approx(1e4 * decimal.covariance_, abs=1e-7)
    assert model(3, gamma=0.1).fit(rows).scale_ ** -2 == pytest.approx(rows.var(0, ddof=1).mean())


@MODELS
@pytest.mark.parametrize("scale", ["auto", 100])
@pytest.mark.parametrize("selection", ["loss", "variance"])
@pytest.mark.parametrize(("cv", "cuts"), [("holdout", [150, 200]), ("kfold", range(0, 201, 40))])
def test_validation_scores_fits_that_saw_the_training_rows_only(model, scale, selection, cv, cuts):
    X = simulate_market(200, 12).to_numpy()
    tuned = model(1, grid=[2, 0.5], scale=scale, cv=cv, selection=selection).fit(X)
    assert tuned.gamma_grid_ == pytest.approx(np.array([0.5, 2]) * np.sqrt(np.log(12) / 200))

    def score(gamma, block):
        training = np.delete(X, block, axis=0)
        sigma = model(1, gamma=gamma, scale=scale).fit(training).covariance_ * tuned.scale_**2
        held = (X[block] - training.mean(axis=0)) * tuned.scale_
        if selection == "variance":
            return np.var(held @ weights(sigma), ddof=1)
        return dense_loss(tuned, held.T @ held / len(held), sigma)[0]

    blocks = list(map(slice, cuts[:-1], cuts[1:]))
    curve = [np.mean([score(gamma, block) for block in blocks]) for gamma in tuned.gamma_grid_]
    assert tuned.validation_loss_ == pytest.approx(curve, rel=1e-5)
    assert tuned.gamma_ == tuned.gamma_grid_[np.argmin(curve)]


@MODELS
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cv", ["holdout", "kfold"])
def test_sketching_the_far_candidates_changes_neither_gamma_nor_the_losses_near_it(
    model, seed, cv, monkeypatch
):
    X = simulate_sparse_factors("overlap", 30, 3, 200, seed).rows
    quick = model(3, cv=cv).fit(X)
    monkeypatch.setattr(estimators, "_LEAST_SKETCHED", 1000)
    full = model(3, cv=cv).fit(X)
    assert quick.gamma_ == full.gamma_
    same = quick.validation_loss_ == full.validation_loss_
    assert same[: full.validation_loss_.argmin() + 3].all()
    assert not same.all()


@pytest.mark.filterwarnings("ignore:all loadings")
def test_of_equal_fits_to_many_assets_the_largest_gamma_wins():
    X = np.random.default_rng(0).normal(size=(200, 250))
    fit = SGF(2, grid=np.linspace(3, 5, 8), starts=10).fit(X)
    assert not fit.loadings_.any()
    assert fit.gamma_ == fit.gamma_grid_[-1]


def test_a_curve_that_rises_and_then_falls_lower_is_fitted_in_full_to_its_second_dip():
    losses = np.interp(np.arange(40), [0, 2, 10, 20, 39], [2, 1, 4, 0, 30])
    problem = Mock(loss_error=0)  # a fit is its loss, and a sketch of it is a little too high
    problem.path.return_value = iter(losses)
    problem.sketch.side_effect = lambda _, left: iter(losses[-len(left) :] + 0.5)
    curve = estimators.validation_curve([estimators.Round(problem, float)], [None] * 40, 1, 0, True)
    assert np.array_equal(curve[:23], losses[:23])
    assert np.array_equal(curve[23:], losses[23:] + 0.5)


@pytest.mark.parametrize("model", [SGF(2, starts=10), SLSF(2, starts=10, rescale=True), PCA(2)])
@pytest.mark.filterwarnings("ignore:all loadings")
def test_a_fit_to_many_assets_builds_no_matrix_of_all_pairs(model):
    X = simulate_sparse_factors("simple", 2000, 2, 40).rows
    model.fit(X[:, :1000])  # loads the kernels
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 4


def test_a_tuned_fit_is_the_fit_at_its_gamma(rows):
    model = SGF(3).fit(rows)
    tuned = model.covariance_
    assert len(model.gamma_grid_) == 50
    assert np.array_equal(model.set_params(gamma=model.gamma_).fit(rows).covariance_, tuned)
    assert not hasattr(model, "validation_loss_")


@MODELS
def test_rescaling_finds_the_best_size_of_each_column_and_changes_nothing_else(model, rows):
    plain, fit = (model(3, grid=[0.3, 1], rescale=rescale).fit(rows) for rescale in (False, True))
    S, noise = np.cov(rows.T) * fit.scale_**2, np.diag(plain.noise_variance_)

    def loss(sizes):
        loadings = plain.loadings_ * sizes
        return dense_loss(fit, S, (loadings @ loadings.T + noise) * fit.scale_**2)[0]

    best = minimize(loss, np.ones(3), method="Nelder-Mead", options={"xatol": 1e-9}).x
    assert abs(best - 1).max() > 1e-3
    assert fit.loadings_ == pytest.approx(plain.loadings_ * best, rel=1e-5, abs=0)
    assert fit.covariance_ == pytest.approx(fit.loadings_ @ fit.loadings_.T + noise, rel=1e-12)
    assert (fit.gamma_, fit.objective_) == (plain.gamma_, plain.objective_)


def test_rescaling_brings_the_loadings_nearer_to_the_truth():
    errors = np.zeros(2)
    for draw in range(20):
        sample = simulate_sparse_factors("overlap", 180, 3, 250, [0, draw])
        for rescale in (False, True):
            found = SGF(3, gamma=0.16, scale=1, starts=20, rescale=rescale).fit(sample.rows)
            truth = sample.loadings[:, abs(found.loadings_.T @ sample.loadings).argmax(axis=1)]
            errors[int(rescale)] += np.sum((abs(found.loadings_) - abs(truth)) ** 2)
    assert errors[1] < 0.8 * errors[0]


def test_scores_are_generalised_least_squares(rows):
    fit = SGF(3, gamma=0.05).fit(rows)
    sd = np.sqrt(fit.noise_variance_)[:, None]
    expected = np.linalg.lstsq(fit.loadings_ / sd, (rows - rows.mean(axis=0)).T / sd)[0].T
    assert fit.transform(rows) == pytest.approx(expected)


@MODELS
@pytest.mark.parametrize("options", [{"gamma": 50}, {"grid": [90]}, {"gamma": 50, "rescale": True}])
def test_all_zero_loadings_are_announced(model, options, rows):
    with pytest.warns(TuningWarning, match="all loadings of S.*F are zero"):
        fit = model(2, **options).fit(rows)
    assert fit.covariance_ == pytest.approx(np.diag(rows.var(axis=0, ddof=1)))
    assert not fit.transform(rows).any()


def test_a_gamma_for_percent_on_decimal_returns_names_the_scale(rows):
    with pytest.warns(ScaleWarning, match='scale = "auto"'):
        SLSF(2, gamma=0.1, scale=1).fit(rows)


def test_stopping_early_is_announced(rows, monkeypatch):
    monkeypatch.setattr(descent, "MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="stationarity residual"):
        fit = SGF(3, gamma=0.05).fit(rows)
    assert not fit.converged_
    assert fit.stationarity_ > 1e-6


def test_an_asset_that_only_moves_late_is_fitted_but_not_tuned_on(rows):
    X = rows.copy()
    X[:160, 5] = 0
    with pytest.warns(TuningWarning, match=r"\[5\] vary only in the validation rows"):
        fit = SGF(3, grid=[0.1, 1]).fit(X)
    assert fit.loadings_[5].any()


def test_an_ordinary_fit_warns_of_nothing(rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert SGF().fit(rows).n_factors_ == 3


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"factors": 3}, (50, 3), "at least 4 assets"),
        ({"factors": 3, "gamma": 0.1}, (4, 9), "at least 5 rows"),
        ({"factors": 3}, (6, 9), "too few to tune"),
        ({"cv": "kfold"}, (9, 9), "too few to tune"),
        ({"factors": 0}, (50, 9), "factors = 0"),
        ({"penalty": "lasso"}, (50, 9), "'scad' or 'mcp'"),
        ({"gamma": -1}, (50, 9), "gamma = -1"),
        ({"grid": []}, (50, 9), "grid"),
        ({"scale": 0}, (50, 9), "scale = 0"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fit(options, shape, message):
    with pytest.raises(ValueError, match=message):
        SGF(**options).validate(*shape)


def test_a_constant_column_is_named(rows):
    with pytest.raises(ValueError, match="column 24 is constant"):
        SGF(2).fit(np.column_stack([rows, np.full(len(rows), 0.1)]))


@pytest.mark.parametrize("factors", [3, 8])
def test_merging_descents_that_meet_loses_no_minimum(factors, monkeypatch):
    X = simulate_market(300, 250)
    merged = SGF(factors, gamma=0.05).fit(X)
    monkeypatch.setattr("covrank.estimators._factor.sparse.problem._MERGE_STEPS", ())
    assert merged.objective_ <= SGF(factors, gamma=0.05).fit(X).objective_ + 1e-6
