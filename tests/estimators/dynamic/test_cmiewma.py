import numpy as np
import pandas as pd
import pytest

from covrank.estimators import CMIEWMA
from covrank.estimators._dynamic.cmiewma import most_likely_mix

PAIRS = [(10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]


@pytest.mark.filterwarnings("ignore")
def test_forecasts_and_weights_are_cvxcovariances(simulate_dcc):
    combination = pytest.importorskip("cvx.covariance.combination")
    X = simulate_dcc(150, 5)
    X[[60, 131], [0, 2]] = 0.4  # to be clipped
    peer = combination.from_ewmas(pd.DataFrame(X), PAIRS, clip_at=4.2)
    results = [result for result in peer.solve(window=10) if result.time >= 120]
    model, mixed = CMIEWMA().fit(X[:120]), 0
    for result in results:
        model.update(X[[result.time]])
        expected = result.covariance.to_numpy()
        np.testing.assert_allclose(model.covariance_, expected, atol=1e-3 * expected.max())
        mixed += model.expert_weights_.max() < 0.95
    assert len(results) == 30
    assert mixed > 5


@pytest.mark.parametrize("spread", [0.1, 3])
def test_the_mix_meets_the_conditions_of_an_optimum(spread):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        D = rng.lognormal(0, spread, (40, 4))
        Z = D * rng.standard_normal((40, 1)) + spread * rng.standard_normal((40, 4))
        w = most_likely_mix(D, Z)
        slope = Z.T @ Z @ w - D.T @ (1 / (D @ w))
        assert w.min() >= 0
        assert w.sum() == pytest.approx(1)
        assert slope @ w - slope.min() < 1e-6 * np.abs(slope).max()


@pytest.mark.parametrize("cuts", [[200], [200, 203, 204, 230]])
def test_updating_is_fitting_on_all_rows(simulate_dcc, cuts):
    X = simulate_dcc(240, 4)
    X[198:215, 1] = 0
    first, *rest = np.split(X, cuts)
    model = CMIEWMA().fit(first)
    for rows in rest:
        model.update(rows)
    np.testing.assert_allclose(model.covariance_, CMIEWMA().fit(X).covariance_, rtol=1e-7)
    np.testing.assert_array_equal(model.covariance_, model.covariance_.T)


@pytest.mark.parametrize("fill", [0, 1e-4])
def test_a_halt_holds_the_variance(simulate_dcc, fill):
    X = simulate_dcc(500, 4)
    X[300:, 0] = fill
    model = CMIEWMA([(10, 21)]).fit(X[:300])
    before = model.covariance_[0, 0]
    model.update(X[300:], missing=(X[300:] == fill) & bool(fill))
    assert model.covariance_[0, 0] / before == pytest.approx(1 if fill else 0.5 ** (4 / 10), 1e-3)


def test_an_asset_that_starts_to_move_late_has_a_variance(simulate_dcc):
    X = simulate_dcc(100, 4)
    X[:96, 0] = 0
    assert np.linalg.eigvalsh(CMIEWMA().fit(X).covariance_).min() > 1e-6


@pytest.mark.parametrize(
    ("model", "words"),
    [(CMIEWMA(), "more rows than assets"), (CMIEWMA([10, 21]), "half_lives = ")],
)
def test_what_cannot_work_is_refused_before_a_fit(model, words):
    with pytest.raises(ValueError, match=words):
        model.validate(20, 30)
