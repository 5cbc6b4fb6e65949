"""The estimators of a study at each number of factors, and their scores on every window."""

import inspect
import itertools
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from covrank._config.recipes import Broken, Named, Recipe, Supplied
from covrank._config.specs import EstimatorEntry, expand
from covrank._errors import ConfigError
from covrank._execution import Runner, Task, Work, run_tasks, supervised
from covrank._store.keys import array_digest, digest
from covrank._studies.forecast.windows import MacroWindows
from covrank.estimators import PCA, SGF, SLSF
from covrank.estimators._internal import Array, Memo, preflight, sharing

Extractors = dict[tuple[int, str], Recipe]  # by the number of factors and the label

_COUNT_PARAMETERS = ("factors", "n_components")
# c in γ = c·√(log(pm)/n): over the paper's ranges, and in its authors' steps. The estimators' own
# unit is m times as large.
_GRIDS: dict[str, dict[type, Array]] = {
    "geometric": {SGF: np.geomspace(0.1, 15, 40), SLSF: np.geomspace(0.001, 2, 40)},
    "even": {SGF: np.arange(1, 151) / 10, SLSF: 0.001 + np.arange(40) / 20},
}


@dataclass
class Extraction:
    """What is kept of a fit: the window's factor `scores`, which serve all horizons and lags."""

    scores: Array | None = None
    gamma: float | None = None
    failure: str = ""
    warning: str = ""


@dataclass
class Fitter:
    """All that fits need, sent to each worker once. It keeps the latest window's shared work."""

    windows: MacroWindows
    extractors: Extractors
    _latest: tuple[int, Array, Memo] | None = None

    def fit(self, place: tuple[int, int, str]) -> Extraction:
        """Fit at an origin, with a number of factors, the estimator of a label. It never raises."""
        origin, count, label = place
        if self._latest is None or self._latest[0] != origin:
            self._latest = origin, self.windows.predictors_at(origin), {}
        _, X, memo = self._latest
        found = Extraction()
        with supervised() as conduct, sharing(memo):
            estimator: Any = self.extractors[count, label].build()
            estimator.fit(_own_copy(X))
            gamma = getattr(estimator, "gamma_", None)
            found.gamma = float(gamma) if isinstance(gamma, float) else None
            found.scores = _checked(estimator.transform(_own_copy(X)), len(X))
        found.failure = conduct.failure
        found.warning = "; ".join(conduct.warnings)
        return found


def make_extractors(
    entries: list[EstimatorEntry], folder: Path, windows: MacroWindows
) -> Extractors:
    """Checked recipes by number of factors and label. The first label is the benchmark, PCA."""
    recipes = expand(entries, folder)
    if not any(map(_is_pca, recipes.values())):
        recipes = expand([*entries, EstimatorEntry(use="pca", label="PCA")], folder)
    labels = sorted(recipes, key=lambda label: not _is_pca(recipes[label]))
    design = windows.design
    origins = {width: origin for origin, width in windows.widths.items()}
    if min(origins) <= max(design.factors):
        raise ConfigError(
            f"the window that ends on {windows.target.index[origins[min(origins)]]:%Y-%m-%d} has "
            f"{min(origins)} series that are complete and vary, too few for "
            f"{max(design.factors)} factor(s): use fewer factors, or other dates"
        )
    extractors = {}
    for count, label in itertools.product(design.factors, labels):
        try:
            recipe = _with_factors(recipes[label], count, _GRIDS[design.grids])
            for width in () if isinstance(recipe, Broken) else origins:
                preflight(recipe.build(), windows.window, width, covariance=False)
        except (ValueError, TypeError) as error:
            raise ConfigError(f"estimator {label!r}: {error}") from None
        extractors[count, label] = recipe
    return extractors


def _is_pca(recipe: Recipe) -> bool:
    return isinstance(recipe, Named) and recipe.reference.load() is PCA


def _with_factors(recipe: Recipe, count: int, grids: dict[type, Array]) -> Recipe:
    if isinstance(recipe, Supplied):
        raise ValueError(f'use = "{recipe.use}" gives covariances, not factors: remove it here')
    if not isinstance(recipe, Named):
        return recipe
    cls = recipe.reference.load()
    parameters = dict(recipe.parameters)
    if not hasattr(cls, "transform"):
        raise ValueError(
            f"{cls.__name__} has no transform method, so it gives no factors: use pca, sofar, "
            "saf, poet, sgf, slsf, or a plugin that has one"
        )
    name = next((n for n in _COUNT_PARAMETERS if n in inspect.signature(cls).parameters), None)
    if name in parameters:
        raise ValueError(f"the study sets {name}: remove it here, and list it as forecast.factors")
    if name is not None:
        parameters[name] = count
    if cls in grids:
        parameters.setdefault("grid", (grids[cls] / count).tolist())
    return replace(recipe, parameters=parameters)


def all_fits(
    windows: MacroWindows, extractors: Extractors, runner: Runner, cache: Path | None
) -> Generator[tuple[int, int, str, Extraction]]:
    """Each fit in order, after its origin, its number of factors and its label."""
    names = {k: f"{k[1]}, m = {k[0]}" for k, r in extractors.items() if not isinstance(r, Broken)}
    tasks = []
    for origin in windows.widths:
        inputs = digest("factor scores", array_digest(windows.predictors_at(origin)))
        when = f"{windows.target.index[origin]:%Y-%m-%d}"
        tasks += [Task((origin, *key), name, inputs, when) for key, name in names.items()]
    prototypes = {name: extractors[key].build() for key, name in names.items()}
    work = Work(Fitter.fit, Fitter(windows, extractors), tasks, prototypes, Extraction)
    with closing(run_tasks(work, runner, cache)) as records:
        for origin, (key, recipe) in itertools.product(windows.widths, extractors.items()):
            found = (
                Extraction(failure=recipe.cause) if isinstance(recipe, Broken) else next(records)
            )
            yield origin, *key, found


def _own_copy(X: Array) -> Array:
    """Read-only, as in a backtest; and a copy, as being read-only does not stop LAPACK."""
    return np.frombuffer(X.tobytes()).reshape(X.shape)


def _checked(given: Any, n_rows: int) -> Array:
    scores = np.array(given, dtype=float)
    if scores.ndim != 2 or len(scores) != n_rows:
        raise ValueError(f"transform gave shape {scores.shape}, not ({n_rows}, number of factors)")
    if not np.isfinite(scores).all():
        raise ValueError("transform gave values that are not finite")
    return scores
