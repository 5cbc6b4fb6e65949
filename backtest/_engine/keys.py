"""Hashes of all that a fit reads besides its estimator."""

from typing import Any

from covrank._engine.fitting import Fitter
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import is_dynamic


def input_keys(fitter: Fitter, prototypes: dict[str, Any]) -> dict[tuple[int, str], str]:
    """The hash for each (segment, label)."""
    found, windows = {}, fitter.windows
    for number in range(len(fitter.segments)):
        window, held = windows.first(number), windows.held(number)
        common = digest(
            array_digest(window.returns),
            array_digest(held.rows),
            held.seed,
            fitter.limits.model_dump(),
        )
        for label, estimator in prototypes.items():
            dynamic = is_dynamic(estimator)
            later = [
                (array_digest(new.returns) if new else "", array_digest(mask), array_digest(rows))
                for new, mask, rows in windows.steps(number, window, dynamic)
            ]
            found[number, label] = digest(common, later)
    return found
