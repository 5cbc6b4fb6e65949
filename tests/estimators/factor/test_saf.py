import numpy as np
import pytest

from covrank.estimators import SAF, ConvergenceWarning, TuningWarning
from covrank.estimators._factor.saf import newton, profile
from covrank.estimators._factor.saf.blocks import Blocks
from covrank.estimators._factor.saf.pattern import Pattern
from covrank.estimators._factor.saf.profile import Profile
from covrank.estimators._factor.unpenalised import gaussian_factor_fit

pytestmark = pytest.mark.filterwarnings("error")


def simulate(n, p, m, seed=0):
    """Rows in mixed units, and the mask of their tridiagonal noise covariance."""
    rng = np.random.default_rng(seed)
    noise = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    common = rng.normal(size=(n, m)) @ rng.normal(size=(m, p))
    rows = common + rng.normal(size=(n, p)) @ np.linalg.cholesky(noise).T
    return rows * rng.uniform(0.005, 0.03, p), noise != 0


def loss(covariance, S):
    return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, S))


def naive_residuals(model, X):
    """The first-order conditions in Λ and in Ψ, from dense inverses in the units of X."""
    S, loadings, noise = np.cov(X.T), model.loadings_, model.noise_covariance_
    first, _ = gaussian_factor_fit(np.corrcoef(X.T), model.n_factors_)
    first = first * X.std(axis=0, ddof=1)[:, None]
    off = ~np.eye(len(S), dtype=bool)
    penalty = model.gamma_ * off / np.where(off, np.abs(S - first @ first.T), 1)
    inverse, K, D = np.linalg.inv(model.covariance_), np.linalg.inv(noise), np.diag(np.diag(S))
    likelihood = inverse - inverse @ S @ inverse
    gradient = likelihood - model.floor**2 * K @ D @ K @ D @ K
    in_noise = np.where(
        noise != 0, gradient + penalty * np.sign(noise), np.maximum(np.abs(gradient) - penalty, 0)
    )
    units = np.sqrt(np.diag(K))
    in_loadings = 2 * likelihood @ loadings / units[:, None]
    return np.abs(in_loadings).max(), np.abs(in_noise / np.outer(units, units)).max()


@pytest.mark.parametrize(
    ("n", "p", "m", "gamma"),
    [
        (400, 20, 2, None),
        (400, 20, 4, 0.002),
        (400, 12, 1, 0),
        (400, 12, 2, 50),
        (30, 45, 2, None),
        (300, 160, 2, 0.02),
    ],
)
def test_the_fit_is_stationary_when_recomputed_naively(n, p, m, gamma):
    X, _ = simulate(n, p, 2)
    model = SAF(m, gamma=gamma).fit(X)
    assert model.converged_
    assert max(naive_residuals(model, X)) < 1e-6


def test_an_unfinished_fit_warns_and_reports_its_true_residual(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_TRIALS", 1)
    X, _ = simulate(300, 15, 2)
    with pytest.warns(ConvergenceWarning, match="stationarity residual"):
        model = SAF(2, gamma=0.01).fit(X)
    assert not model.converged_
    assert model.stationarity_ == pytest.approx(naive_residuals(model, X)[1], rel=1e-4)
    assert np.linalg.eigvalsh(model.noise_covariance_)[0] > 0


def test_the_profile_and_its_derivatives_match_the_formula_and_finite_differences():
    X, mask = simulate(60, 9, 2)
    S, pattern = np.corrcoef(X.T), Pattern(mask)
    point = Profile(S, 0.3 * np.eye(9) + 0.05 * mask, 2, floor=0.2)
    barrier = 0.2**2 / 2 * np.trace(np.linalg.matrix_power(point.noise, -2))
    assert point.value == pytest.approx(
        loss(point.loadings @ point.loadings.T + point.noise, S) + barrier
    )
    V = np.random.default_rng(1).normal(size=(9, 9)) * mask
    V += V.T
    above, below = point.at(point.noise + 1e-6 * V), point.at(point.noise - 1e-6 * V)
    assert np.vdot(point.gradient, V) == pytest.approx((above.value - below.value) / 2e-6, rel=1e-6)
    np.testing.assert_allclose(
        point.curvature(pattern, 0)(V[mask]),
        (above.gradient - below.gradient)[mask] / 2e-6,
        atol=1e-6,
    )


def test_blocks_of_linked_assets_give_what_the_whole_matrix_gives():
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(40), [90, 30, 9, *[2] * 17, *[1] * 20]))
    S, other = (np.cov(rng.normal(size=(len(groups), 400))) for _ in range(2))
    noise = other * (groups[:, None] == groups)
    blocks, K = Blocks(noise), np.linalg.inv(noise)
    assert len(blocks.inverses()) == 3
    assert blocks.log_determinant == pytest.approx(np.linalg.slogdet(noise)[1])
    twice = blocks.whiten(blocks.whiten(blocks.sorted(S)), back=True)
    np.testing.assert_allclose(blocks.unsorted(twice), K @ S @ K, atol=1e-12)
    W = blocks.unwhiten(np.eye(len(S)))
    np.testing.assert_allclose(W @ W.T, K, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        Blocks(noise - np.diag(groups == 39))


@pytest.mark.parametrize(("kind", "error"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_products_on_a_pattern_are_those_of_the_dense_matrices(kind, error):
    rng = np.random.default_rng(0)
    mask = rng.random((21, 21)) < 0.2
    mask |= mask.T | np.eye(21, dtype=bool)
    A, B, V = ((M + M.T).astype(kind) for M in rng.normal(size=(3, 21, 21)))
    V, pattern = (V * mask).astype(float), Pattern(mask)
    for left, right in (A, B), (A, A):
        expected = (left @ V @ right + right @ V @ left)[mask] / 2
        np.testing.assert_allclose(pattern.sandwich(left, V[mask], right), expected, atol=error)
    found = pattern.sparse_sandwich(A[mask].astype(float), V[mask])
    np.testing.assert_allclose(found, (A * mask @ V @ (A * mask))[mask], atol=1e-12)


def test_the_shortcuts_for_many_assets_end_at_the_fit_of_exact_newton_steps(monkeypatch):
    X, _ = simulate(300, 160, 2)
    X[:, 1] = X[:, 0]
    quick = SAF(3, gamma=0.05).fit(X)
    monkeypatch.setattr(profile, "DENSE_ASSETS", 1000)
    exact = SAF(3, gamma=0.05).fit(X)
    np.testing.assert_allclose(quick.covariance_, exact.covariance_, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_pattern_of_a_sparse_noise_covariance(seed):
    X, truth = simulate(1000, 40, 2, seed)
    model = SAF(2).fit(X)
    found = model.noise_covariance_ != 0
    assert found[truth].all()
    assert found[~truth].mean() < 0.05
    assert model.noise_density_ == pytest.approx(found[~np.eye(40, dtype=bool)].mean())


def test_the_validation_loss_is_that_of_a_fit_to_the_first_three_quarters_alone():
    X, _ = simulate(400, 15, 2)
    grid = [0.001, 0.02, 0.3]
    model = SAF(2, grid=grid[::-1]).fit(X)
    naive = [loss(SAF(2, gamma=g).fit(X[:300]).covariance_, np.cov(X[300:].T)) for g in grid]
    assert model.gamma_grid_.tolist() == grid
    np.testing.assert_allclose(model.validation_loss_, naive, atol=1e-3)
    assert model.gamma_ == grid[np.argmin(naive)]


def test_stopping_the_path_early_keeps_the_best_gamma():
    X, _ = simulate(200, 25, 2)
    early, full = SAF(2).fit(X), SAF(2, grid=0.5 ** np.arange(14)).fit(X)
    assert len(early.gamma_grid_) < 10
    assert early.gamma_ == full.gamma_


def test_the_tuned_fit_is_the_fit_at_the_tuned_gamma():
    X, _ = simulate(300, 15, 2)
    model = SAF(2).fit(X)
    tuned = model.covariance_
    model.set_params(gamma=model.gamma_).fit(X)
    np.testing.assert_array_equal(model.covariance_, tuned)
    assert not hasattr(model, "validation_loss_")


def test_neither_the_units_nor_the_order_of_the_assets_matter():
    X, _ = simulate(300, 20, 3)
    rng = np.random.default_rng(2)
    order, units = rng.permutation(20), 10 ** rng.uniform(-2, 3, 20)
    plain, changed = SAF(3).fit(X), SAF(3).fit(X[:, order] * units)
    assert changed.gamma_ == plain.gamma_
    np.testing.assert_allclose(
        changed.loadings_ / units[:, None], plain.loadings_[order], rtol=0, atol=1e-8
    )
    np.testing.assert_allclose(
        changed.covariance_ / np.outer(units, units),
        plain.covariance_[np.ix_(order, order)],
        rtol=0,
        atol=1e-10,
    )
    np.testing.assert_allclose(
        changed.transform(X[:, order] * units), plain.transform(X), atol=1e-5
    )


@pytest.mark.parametrize(("n", "gamma"), [(200, None), (200, 0), (12, 0), (12, 0.01)])
def test_the_floor_holds_with_twins_and_with_more_assets_than_rows(n, gamma):
    X, _ = simulate(n, 16, 2)
    X[:, 1] = X[:, 0]
    sd = X.std(axis=0, ddof=1)
    noise = SAF(2, gamma=gamma, floor=0.03).fit(X).noise_covariance_
    assert np.linalg.eigvalsh(noise / np.outer(sd, sd))[0] == pytest.approx(0.03, rel=0.05)


def test_the_loadings_are_rotated_and_the_scores_are_generalised_least_squares():
    X, _ = simulate(300, 15, 3)
    model = SAF(3, gamma=0.01).fit(X)
    root = np.linalg.cholesky(np.linalg.inv(model.noise_covariance_)).T
    white = root @ model.loadings_
    strengths = np.sort((white**2).sum(axis=0))[::-1]
    np.testing.assert_allclose(white.T @ white, np.diag(strengths), atol=1e-8)
    scores = np.linalg.lstsq(white, root @ (X - X.mean(axis=0)).T)[0].T
    np.testing.assert_allclose(model.transform(X), scores, atol=1e-8)


def test_an_asset_that_moves_only_in_the_validation_rows_is_left_out_of_the_tuning():
    X, _ = simulate(200, 10, 1)
    X[:150, 4] = 0
    with pytest.warns(TuningWarning, match=r"\[4\]"):
        model = SAF(1).fit(X)
    assert model.gamma_ == SAF(1).fit(np.delete(X, 4, axis=1)).gamma_
    assert model.covariance_.shape == (10, 10)


def test_a_constant_asset_is_refused():
    X, _ = simulate(100, 6, 1)
    X[:, 2] = 0.01
    with pytest.raises(ValueError, match="column 2 is constant"):
        SAF(1).fit(X)


@pytest.mark.parametrize("factors", range(1, 6))
@pytest.mark.parametrize("universe", ["msci", "sp100"])
def test_its_risk_is_at_most_3_percent_above_the_papers(
    paper_split, paper_table, gmvp_sd, universe, factors
):
    inside, outside = paper_split(universe)
    paper = paper_table.query("universe == @universe and use == 'saf' and factors == @factors")
    assert gmvp_sd(SAF(factors).fit(inside).covariance_, outside) <= 1.03 * paper["sd"].item()
