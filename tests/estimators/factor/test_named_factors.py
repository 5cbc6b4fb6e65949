"""A forecast that is a factor model keeps its factors' names and exposures."""

import pickle

import numpy as np
import pandas as pd
import pytest

from covrank.data import simulate_market
from covrank.estimators import Characteristics, FactorCovariance, ObservedFactors
from covrank.estimators._internal import (
    ExposureCovariance,
    Forecaster,
    Window,
    decode_covariances,
    encode_covariances,
)

RETURNS = simulate_market(120, 12)
FACTORS = pd.DataFrame({"market": RETURNS.mean(axis=1), "tilt": RETURNS.iloc[:, :3].sum(axis=1)})
EXPOSURES = pd.DataFrame({"market": 1.0, "size": np.arange(12.0) / 7}, RETURNS.columns)


class Vendor:
    def fit(self, X):
        specific = pd.Series(np.arange(1.0, 13), RETURNS.columns)
        self.covariance_ = FactorCovariance(EXPOSURES[::-1], specific, [[2, 1], [1, 3]])
        return self


def forecast(estimator, rows=120):
    side = {"factors": FACTORS[:rows], "groups": pd.Series(list("ab") * 6, RETURNS.columns)}
    window = Window.of(np.ascontiguousarray(RETURNS[:rows]), assets=RETURNS.columns, **side)
    return Forecaster(estimator).fit(window)


@pytest.mark.parametrize(
    ("estimator", "rows", "names", "diagonal"),
    [
        (Vendor(), 120, ("market", "size"), True),
        (Characteristics(["risk"]), 120, ("market", "groups: a", "groups: b", "risk"), True),
        (ObservedFactors("diagonal"), 120, ("market", "tilt"), True),
        (ObservedFactors("qis"), 120, ("market", "tilt"), False),
        (ObservedFactors("qis"), 9, ("market", "tilt"), False),
        (ObservedFactors("groups"), 120, ("market", "tilt"), False),
    ],
)
def test_subsets_scaling_and_storage_keep_the_model(estimator, rows, names, diagonal):
    whole = forecast(estimator, rows)
    assets = np.array([7, 2, 3])
    for form, scale, kept in [
        (whole, 1, slice(None)),
        (whole.subset(assets).scaled(4), 4, assets),
        (whole.scaled(3), 3, slice(None)),
        (pickle.loads(pickle.dumps(whole)), 1, slice(None)),
        (decode_covariances(encode_covariances([whole]))[0], 1, slice(None)),
    ]:
        model = form.factor_model
        assert model.names == names
        np.testing.assert_array_equal(model.exposures, whole.factor_model.exposures[kept])
        np.testing.assert_allclose(form.dense(), scale * whole.dense()[kept][:, kept], rtol=1e-10)
        rest = form.dense() - model.exposures @ model.factor_covariance @ model.exposures.T
        rest = rest if diagonal else np.diag(rest.diagonal())
        np.testing.assert_allclose(rest, np.diag(model.specific), atol=1e-12 * form.dense().max())


def test_exposures_follow_their_labels_and_unlabelled_factors_have_no_names():
    np.testing.assert_array_equal(forecast(Vendor()).factor_model.exposures, EXPOSURES)
    assert FactorCovariance(EXPOSURES.to_numpy(), 1.0).factor_model is None


def test_a_model_in_excess_of_one_of_its_assets():
    whole = forecast(Vendor())
    active = np.eye(12)[:5] - np.eye(12)[9]
    excess = ExposureCovariance(whole.factor_model.in_excess(np.arange(5), 9))
    np.testing.assert_allclose(excess.dense(), active @ whole.dense() @ active.T)
    assert excess.factor_model.names[:2] == ("market", "size")
