"""Every form of covariance against the plain matrix."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from covrank.estimators import Diagonal, FactorCovariance
from covrank.estimators._blend import mixture
from covrank.estimators._covariance.base import ContractError
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance, SpectralCovariance
from covrank.estimators._covariance.moved import moved
from covrank.estimators._covariance.stored import decode_covariances, encode_covariances

P = 130


def form(name):
    """A covariance, and its matrix worked out apart from it."""
    rng = np.random.default_rng(0)
    L, noise = rng.normal(size=(P, 5)), rng.uniform(0.5, 2, P)
    plain = L @ L.T + np.diag(noise)
    if name == "dense":
        return DenseCovariance(plain), plain
    if name == "factor":
        return FactorCovariance(L, noise), plain
    if name == "even noise":
        return FactorCovariance(L[:, 0], 2.0), np.outer(L[:, 0], L[:, 0]) + 2 * np.eye(P)
    if name == "diagonal":
        return FactorCovariance(L[:, :0], noise), np.diag(noise)
    if name in ("signed", "all negative"):
        signs = np.array([-1.0, 1, -1, 1, 1]) if name == "signed" else -np.ones(5)
        L = L * np.where(signs < 0, 0.03, 1)
        return LowRankCovariance(L, noise, signs), L * signs @ L.T + np.diag(noise)
    if name in ("correlated factors", "singular factors", "rounded factors"):
        root = rng.normal(size=(5, 5 if name == "correlated factors" else 2))
        F = (root @ root.T).round(4 if name == "rounded factors" else 20)
        return FactorCovariance(L, noise, F), L @ F @ L.T + np.diag(noise)
    if name == "fortran":
        return LowRankCovariance(np.asfortranarray(L), noise), plain
    if name == "strided":
        return DenseCovariance(np.kron(plain, np.ones((2, 2)))[::2, ::2]), plain
    if name == "spectral":
        axes = np.linalg.qr(L)[0]
        values = np.array([9, 0.5, 4, 3, 2])
        covariance = SpectralCovariance(axes.T, np.eye(5), values, 1.0)
        return covariance, axes * (values - 1) @ axes.T + np.eye(P)
    if name.startswith("mixed"):
        (a, x), (b, y) = form("signed"), form(name.removeprefix("mixed with "))
        return mixture([a, b], [0.3, 0.7]), 0.3 * x + 0.7 * y
    covariance = plain
    for rows in rng.normal(size=(int(name.removeprefix("moved ")), 2, P)):
        covariance, plain = moved(covariance, 0.9, rows), 0.9 * plain + rows.T @ rows
    return covariance, plain


FORMS = ["dense", "factor", "even noise", "diagonal", "signed", "all negative"]
FORMS += ["mixed with factor", "mixed with dense", "moved 1", "moved 5", "moved 6", "moved 8"]
FORMS += [
    "fortran",
    "strided",
    "spectral",
    "correlated factors",
    "singular factors",
    "rounded factors",
]


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("step", ["whole", "subset", "pickled"])
def test_each_form_does_what_its_matrix_does(name, step):
    covariance, matrix = form(name)
    if step == "subset":
        kept = np.arange(P) % 3 > 0
        covariance, matrix = covariance.subset(kept), matrix[np.ix_(kept, kept)]
    elif step == "pickled":
        covariance = pickle.loads(pickle.dumps(covariance))
    x = np.random.default_rng(1).normal(size=(4, len(matrix)))
    inverse = np.linalg.inv(matrix)
    for found, expected in [
        (covariance, matrix),
        (covariance.diagonal(), matrix.diagonal()),
        (covariance.times(x.T), matrix @ x.T),
        (covariance.solve(x.T), inverse @ x.T),
        (covariance.solve(x[0]), inverse @ x[0]),
        (covariance.variance(x), np.diag(x @ matrix @ x.T)),
        (covariance.variance(x[0]), x[0] @ matrix @ x[0]),
        (covariance.mahalanobis(x), np.diag(x @ inverse @ x.T)),
        (covariance.mahalanobis(x[:1]), [x[0] @ inverse @ x[0]]),
        (covariance.log_determinant(), np.linalg.slogdet(matrix)[1]),
        (covariance.squared_norm(), (matrix**2).sum()),
    ]:
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-9, atol=1e-11, strict=True)


def through_json(stored):
    """As a cache would give it back: JSON values, and arrays in C order."""
    text = json.dumps(stored, default=lambda array: {"shape": array.shape, "of": array.tolist()})
    return json.loads(
        text, object_hook=lambda x: np.reshape(x["of"], x["shape"]) if "of" in x else x
    )


@pytest.mark.parametrize("name", FORMS)
def test_a_stored_or_pickled_form_gives_the_same_bits(name):
    def results(form):
        x = np.random.default_rng(1).normal(size=(4, P))
        found = [form.solve(x.T), form.solve(x[0]), form.variance(x), form.mahalanobis(x)]
        found += [form.times(x[0]), form.dense(), form.log_determinant(), form.squared_norm()]
        return [np.asarray(value).tobytes() for value in found]

    covariance = form(name)[0]
    [stored] = decode_covariances(through_json(encode_covariances([covariance])))
    assert results(stored) == results(pickle.loads(pickle.dumps(covariance))) == results(covariance)


@pytest.mark.parametrize("name", FORMS)
def test_a_low_rank_form_gives_its_parts(name):
    covariance, matrix = form(name)
    if name.startswith("moved") or name in ("dense", "strided", "mixed with dense"):
        assert covariance.low_rank() is None
    else:
        diagonal, loadings, core = covariance.low_rank()
        np.testing.assert_allclose(np.diag(diagonal) + loadings @ core @ loadings.T, matrix)


def test_forecasts_that_share_a_matrix_store_it_once():
    forecasts = [form("dense")[0]]
    for row in np.random.default_rng(0).normal(size=(8, 1, P)):
        forecasts.append(moved(forecasts[-1], 0.9, row))
    stored = encode_covariances(forecasts)
    assert max(len(pickle.dumps(stored)), len(pickle.dumps(forecasts))) < 1.2 * P * P * 8
    for found, expected in zip(decode_covariances(stored), forecasts, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_stored_entry_can_name_nothing_but_a_form():
    with pytest.raises(KeyError):
        decode_covariances({"objects": [{"form": "print", "parts": []}], "forecasts": [0]})


@pytest.mark.parametrize(
    "covariance",
    [
        DenseCovariance(np.ones((3, 3))),
        FactorCovariance(np.ones(3), [1, 0, 1]),
        LowRankCovariance(np.ones((3, 1)), np.full(3, 2.9), -np.ones(1)),
    ],
)
def test_what_is_not_positive_definite_is_refused(covariance):
    with pytest.raises(ContractError, match="not positive definite"):
        covariance.solve(np.ones(3))


def test_factors_are_matched_by_name():
    loadings = pd.DataFrame({"value": [1.0, 0.0], "size": [0.0, 1.0]})
    F = pd.DataFrame(
        [[1, 0, 2], [9, 0, 1], [0, 5, 0]], ["value", "size", "x"], ["size", "x", "value"]
    )
    np.testing.assert_allclose(FactorCovariance(loadings, 1.0, F), [[3, 1], [1, 10]])
    with pytest.raises(ValueError, match="no column for 'size'"):
        FactorCovariance(loadings, 1.0, F.drop(columns="size"))


@pytest.mark.parametrize(
    ("F", "problem"),
    [
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[1, 0], [0, -1e-9]], "not positive semidefinite"),
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
        ([[1]], "has shape"),
    ],
)
def test_what_is_no_covariance_of_factors_is_refused(F, problem):
    with pytest.raises(ValueError, match=problem):
        FactorCovariance(np.ones((3, 2)), 1.0, factor_covariance=F)


def test_a_factor_model_never_builds_its_matrix():
    p, rng = 4000, np.random.default_rng(0)
    tracemalloc.start()
    covariance = FactorCovariance(rng.normal(size=(p, 3)), 1.0).subset(np.arange(1, p))
    weights = covariance.solve(np.ones(p - 1))
    covariance.variance(weights), covariance.log_determinant(), covariance.squared_norm()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < p * p * 8 / 50


def test_a_built_in_estimator_gives_an_array_whose_edits_count():
    X = np.random.default_rng(0).normal(size=(20, 3))
    estimator = Diagonal().fit(X)
    estimator.covariance_[0, 0] = 7
    np.testing.assert_allclose(estimator.covariance_, np.diag([7, *X.var(axis=0, ddof=1)[1:]]))

    class Doubled(Diagonal):
        def estimate(self, X):
            return 2 * super().estimate(X)

    np.testing.assert_allclose(Doubled().fit(X).covariance_, 2 * Diagonal().fit(X).covariance_)
