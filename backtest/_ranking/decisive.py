"""Finds the handful of rows, if there is one, on which the winner's lead rests."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covrank._engine.history import Columns
from covrank._engine.scores import LOSSES
from covrank._ranking.scoreboard import Scoreboard
from covrank.estimators._internal import Array
from covrank.reports import RunTables

_HANDFUL, _ROWS_FOR_EACH = 5, 20
# Without the handful, at most this share of the lead is left. Between close rivals any few rows
# do that, so the change must also be large: in standard errors of the other rows, and in itself.
_LEFT, _STANDARD_ERRORS = 1 / 3, 3
# Rows that hold this share of the winner's variance decide even a lead that they do not give.
_DOMINANT = 2 / 3
# 2% of an SD; as much of a variance in the other two losses' own terms.
_MATERIAL = {"variance": 0.02, "horizon": 0.02, "qlike": 0.04, "frobenius": 0.0}


class _Case(NamedTuple):
    """The winner's lead over a rival, with and without some rows of the losses."""

    lead_without: float
    lead: float
    rival: str
    rows: Columns


def decisive_rows(
    board: Scoreboard,
    loss: str,
    moves: pd.DataFrame,
    weights: dict[str, pd.DataFrame],
    investable: pd.DataFrame,
) -> pd.DataFrame:
    """The table `RunTables.decisive`, for the rival that does best without its handful.

    `moves` are the assets' returns out of sample.
    """
    judge = board.judges[loss]
    ranked = board.summary.index[board.details["ranked"]]
    losses = {label: judge.losses[label].to_numpy() for label in ranked}
    with np.errstate(all="ignore"):
        cases = [_case(losses[ranked[0]], losses[rival], rival, loss) for rival in ranked[1:]]
    if not any(cases):
        return RunTables.blank("decisive")
    case = min(filter(None, cases), key=lambda case: case.lead_without)
    culprits = []
    for last in moves.index.get_indexer(judge.losses.index[np.sort(case.rows)]):
        block = moves.iloc[last - judge.span + 1 : last + 1]
        trades = investable.index.searchsorted(block.index, side="right") - 1
        if loss in LOSSES:
            scale = moves.abs().mean().to_numpy() if loss == "qlike" else 1.0
            stakes = investable.to_numpy()[trades] / np.where(scale > 0, scale, np.inf)
        else:
            winner, rival = (weights[label].to_numpy()[trades] for label in (ranked[0], case.rival))
            stakes = winner - rival
        parts = np.nan_to_num(np.abs(stakes * block.to_numpy()))
        row, column = np.unravel_index(parts.argmax(), parts.shape)
        culprits.append((block.index[row], block.columns[column], block.iat[row, column]))
    table = pd.DataFrame(culprits, columns=["date", "asset", "move"])
    table = table.assign(rival=case.rival, lead=case.lead, lead_without=case.lead_without)
    return table[RunTables.blank("decisive").columns]


def _case(winner: Array, rival: Array, label: str, loss: str) -> _Case | None:
    """Sets aside the rows where the two differ most, whichever of them these favour."""
    gaps = rival - winner

    def lead(without: Columns) -> float:
        ours, theirs = (np.delete(losses, without).mean() for losses in (winner, rival))
        return float(theirs - ours if loss in LOSSES else np.sqrt(theirs / ours) - 1)

    def decide(rows: Columns) -> bool:
        rest, left = np.delete(gaps, rows), lead(rows)
        clear = gaps.mean() - rest.mean() > _STANDARD_ERRORS * rest.std() / np.sqrt(len(rest))
        dominant = loss not in LOSSES and winner[rows].sum() > _DOMINANT * winner.sum()
        return (
            bool(dominant or (clear and left < _LEFT * whole))
            and abs(whole - left) > _MATERIAL[loss]
        )

    handful = np.argsort(-np.abs(gaps))[: min(_HANDFUL, len(gaps) // _ROWS_FOR_EACH)]
    whole = lead(handful[:0])
    if not decide(handful):
        return None
    # Name only the rows that matter, if they are enough.
    chief = handful[np.abs(gaps[handful]) > 0.1 * np.abs(gaps[handful]).sum()]
    rows = chief if decide(chief) else handful
    return _Case(lead(rows), whole, label, rows)
