"""Which estimators stand out, and in which colour."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import listing
from covrank.reports._verdict import facts

INK = "#1c2530"
# Okabe and Ito's colours, which stay apart in the common kinds of colour blindness.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# An SD of this many times the median would flatten every other line of a figure.
_OFF_SCALE = 5


def palette(run: RunTables, highlight: Sequence[str] | None = None) -> dict[str, str]:
    """The colour of each highlighted estimator, best first. Equal weights are black."""
    equal = facts.baselines(run).get("equal")
    chosen = _choose(run, equal) if highlight is None else _checked(run, highlight, equal)
    colors = iter(COLORS)
    labels = [label for label in run.summary.index if label in chosen]
    return {label: INK if label == equal and labels[1:] else next(colors) for label in labels}


def off_scale(run: RunTables) -> list[str]:
    """Estimators too volatile to share an axis with the others."""
    sd = run.summary["sd"].to_numpy(float)
    known = np.sort(sd[~np.isnan(sd)])
    limit = _OFF_SCALE * known[(len(known) - 1) // 2] if len(known) else 0
    return list(compress(run.summary.index.tolist(), ~(sd <= limit))) if limit > 0 else []


def not_drawn(labels: Sequence[str]) -> str:
    """The end of a caption, on the estimators that a figure leaves out."""
    return f" Off the scale and not drawn: {listing(labels)}." if len(labels) else ""


def _choose(run: RunTables, equal: str | None) -> list[str]:
    """All if there are few; else the baselines, then the best of each kind of estimator."""
    labels = list(run.summary.index)
    if sum(label != equal for label in labels) <= len(COLORS):
        return labels
    hidden = off_scale(run)
    labels = [label for label in facts.ranked(run) or labels if label not in hidden]
    wanted = [
        *labels[:1],
        *(label for label in labels if label == facts.reference(run)),
        *(label for label in facts.baselines(run).values() if label in labels),
        *facts.best_of_each_family(run, labels),
        *labels[:3],
    ]
    return list(dict.fromkeys(wanted))[: len(COLORS) + (equal in labels)]


def _checked(run: RunTables, highlight: Sequence[str], equal: str | None) -> list[str]:
    labels = [highlight] if isinstance(highlight, str) else list(highlight)
    if unknown := [repr(label) for label in labels if label not in run.summary.index]:
        known = listing(map(repr, run.summary.index), 12)
        raise ValueError(f"cannot highlight {listing(unknown)}: the estimators are {known}")
    if len(set(labels) - {equal}) > len(COLORS):
        raise ValueError(f"at most {len(COLORS)} estimators can be highlighted, not {len(labels)}")
    return labels
