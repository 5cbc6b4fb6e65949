"""The factor scores of every window, number of factors and estimator."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covrank._config.recipes import Broken
from covrank._execution import Runner, Task, Work, run_tasks, supervised
from covrank._store.keys import array_digest, digest
from covrank._studies.forecast.extractors import Extractors
from covrank._studies.forecast.sample import Sample
from covrank.estimators._internal import Array, Memo, sharing


class Place(NamedTuple):
    """Which fit: on the window with this `origin`, with so many `factors`."""

    origin: int
    factors: int
    label: str

    @property
    def model(self) -> str:
        return f"{self.label}, m = {self.factors}"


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

    sample: Sample
    extractors: Extractors
    _latest: tuple[int, Array, Memo] | None = None

    def fit(self, place: Place) -> Extraction:
        """Never raises."""
        if self._latest is None or self._latest[0] != place.origin:
            self._latest = place.origin, self.sample.predictors_at(place.origin), {}
        _, X, memo = self._latest
        found = Extraction()
        with supervised() as conduct, sharing(memo):
            estimator: Any = self.extractors[place.factors][place.label].build()
            estimator.fit(_own_copy(X))
            gamma = getattr(estimator, "gamma_", None)
            found.gamma = float(gamma) if isinstance(gamma, float) else None
            found.scores = _checked(estimator.transform(_own_copy(X)), len(X))
        found.failure = conduct.failure
        found.warning = "; ".join(conduct.warnings)
        return found


def all_fits(
    fitter: Fitter, runner: Runner, cache: Path | None
) -> Generator[tuple[Place, Extraction]]:
    """Every fit, from the cache or from a worker."""
    sample = fitter.sample
    tasks = []
    prototypes: dict[str, Any] = {}
    for origin in sample.all_origins:
        inputs = digest("factor scores", array_digest(sample.predictors_at(origin)))
        when = f"{sample.target.index[origin]:%Y-%m-%d}"
        for count, recipes in fitter.extractors.items():
            for label, recipe in recipes.items():
                place = Place(origin, count, label)
                if isinstance(recipe, Broken):
                    yield place, Extraction(failure=recipe.cause)
                    continue
                if place.model not in prototypes:
                    prototypes[place.model] = recipe.build()
                tasks.append(Task(place, place.model, inputs, when))
    work = Work(Fitter.fit, fitter, tasks, prototypes, Extraction)
    with closing(run_tasks(work, runner, cache)) as records:
        yield from zip((task.argument for task in tasks), records, strict=True)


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
