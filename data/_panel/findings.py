"""Suspect episodes in a panel: finding them, listing them, and setting them aside."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank.data._errors import counted
from covrank.data._log import Log
from covrank.data._panel.calendar import label, steps_in_days
from covrank.data._panel.jumps import Suspect, find_jumps

# After so many thin rows in a row, the universe has shrunk for good.
_LONGEST_SPARSE_SPELL = 5
_NO_ASSET = -1


class _Episodes(NamedTuple):
    kind: str
    rows: ArrayLike
    columns: ArrayLike
    details: Sequence[str]
    cause: str = ""


def find_sparse_rows(returns: np.ndarray) -> np.ndarray:
    """The rows with no value, or with under half as many as the last ordinary row."""
    counts = returns.shape[1] - np.count_nonzero(np.isnan(returns), axis=1)
    sparse = np.zeros(len(returns), dtype=bool)
    ordinary = spell = 0
    for row, count in enumerate(counts.tolist()):
        if count == 0 or (2 * count < ordinary and spell < _LONGEST_SPARSE_SPELL):
            sparse[row] = True
            spell += count > 0
        else:
            ordinary = count
            spell = 0
    return sparse


def find_suspects(
    returns: np.ndarray, periods_per_year: float, split_adjusted: bool
) -> list[Suspect]:
    """The episodes that `mask` can set aside."""
    least = 5 if periods_per_year > 100 else 3
    return [*find_jumps(returns, periods_per_year, split_adjusted), *_stale(returns, least)]


def list_findings(
    returns: pd.DataFrame,
    suspects: list[Suspect],
    mask: Collection[str],
    sparse_rows: np.ndarray,
    periods_per_year: float,
    log: Log,
) -> pd.DataFrame:
    """`Panel.findings`: the notes, then the episodes by date, before any masking."""
    values = returns.to_numpy()
    missing = np.isnan(values)
    groups = [
        *(_note(warning, log.causes.get(warning, "")) for warning in log.warnings),
        *_empty_assets(missing, returns.columns),
        *(
            _Episodes(kind, [t], [j], [text])
            for kind, t, _, j, text in suspects
            if kind not in mask
        ),
        *(_masked(suspect, missing) for suspect in suspects if suspect.kind in mask),
        _gaps(missing, sparse_rows),
        _holes(returns.index, periods_per_year),
        _sparse(missing, sparse_rows, bool(mask)),
        _total_losses(values),
    ]
    rows = np.concatenate([group.rows for group in groups]).astype(int)
    columns = np.concatenate([group.columns for group in groups]).astype(int)
    dated = isinstance(returns.index, pd.DatetimeIndex)
    dates = returns.index.array if dated else pd.array(returns.index, dtype="Int64")
    findings = pd.DataFrame(
        {
            "date": dates.take(rows, allow_fill=True),
            "asset": np.array([*returns.columns, ""], dtype=object)[columns],
            "kind": [group.kind for group in groups for _ in group.details],
            "detail": [detail for group in groups for detail in group.details],
            "cause": [group.cause for group in groups for _ in group.details],
        }
    ).astype({"asset": str, "kind": str, "detail": str, "cause": str})
    return findings.take(np.lexsort((columns, rows))).reset_index(drop=True)


def find_runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row, the row past the last, and the column of each run of True down a column."""
    n_rows, n_columns = mask.shape
    padded = np.zeros((n_columns, n_rows + 2), dtype=bool)
    padded[:, 1:-1] = mask.T
    flat = padded.ravel()
    columns, rows = np.divmod(np.flatnonzero(flat[1:] != flat[:-1]), n_rows + 2)
    return rows[::2], rows[1::2], columns[::2]


def _note(text: str, cause: str) -> _Episodes:
    return _Episodes("note", [_NO_ASSET], [_NO_ASSET], [text], cause)


def _empty_assets(missing: np.ndarray, assets: pd.Index) -> Iterator[_Episodes]:
    empty = assets[missing.all(axis=0)]
    if len(empty):
        shown = ", ".join(empty[:8]) + (", …" if len(empty) > 8 else "")
        yield _note(f"No return at all for {counted(len(empty), 'asset')}: {shown}.", "no_returns")


def _stale(values: np.ndarray, least: int) -> Iterator[Suspect]:
    """Runs of returns of 0. A row without a price, such as a holiday, does not end one."""
    starts, stops, columns = find_runs((values == 0) | np.isnan(values))
    for start, stop, column in np.c_[starts, stops, columns][stops - starts >= least].tolist():
        rows = (start + np.flatnonzero(values[start:stop, column] == 0)).tolist()
        if len(rows) >= least:
            detail = f"the price does not move for {len(rows)} rows"
            yield Suspect("stale", rows[0], rows[-1] + 1 - rows[0], column, detail)


def _masked(suspect: Suspect, missing: np.ndarray) -> _Episodes:
    kind, row, length, column, detail = suspect
    rows = row + np.flatnonzero(~missing[row : row + length, column])
    return _Episodes("masked", rows, [column] * len(rows), [f"{kind}: {detail}"] * len(rows), kind)


def _gaps(missing: np.ndarray, sparse_rows: np.ndarray) -> _Episodes:
    """Missing values inside an asset's life, but for those that a sparse row explains."""
    starts, stops, columns = find_runs(missing)
    ordinary_before = np.concatenate([[0], np.cumsum(~sparse_rows)])
    own = ordinary_before[stops] > ordinary_before[starts]
    gap = own & (starts > 0) & (stops < len(missing))
    details = [f"no value for {counted(n, 'row')}" for n in (stops - starts)[gap].tolist()]
    return _Episodes("gap", starts[gap], columns[gap], details)


def _holes(index: pd.Index, periods_per_year: float) -> _Episodes:
    """Stretches of the calendar with no row, longer than any holiday."""
    steps = steps_in_days(index) if isinstance(index, pd.DatetimeIndex) else np.empty(0)
    usual = max(365.25 / periods_per_year, np.median(steps) if len(steps) else 0)
    before = np.flatnonzero(steps > max(12, 1.6 * usual))
    details = [f"no row in the {steps[t]:.0f} days since {label(index[t])}" for t in before]
    return _Episodes("gap", before + 1, np.full(len(before), _NO_ASSET), details, "calendar")


def _sparse(missing: np.ndarray, sparse_rows: np.ndarray, masking: bool) -> _Episodes:
    rows = np.flatnonzero(sparse_rows)
    counts = np.count_nonzero(~missing[rows], axis=1).tolist()
    have = f"of {missing.shape[1]} assets have a value{' before `mask`' if masking else ''}"
    details = [f"a nearly empty row: {n} {have}" for n in counts]
    return _Episodes("sparse_row", rows, np.full(len(rows), _NO_ASSET), details)


def _total_losses(values: np.ndarray) -> _Episodes:
    rows, columns = np.divmod(np.flatnonzero(values == -1), values.shape[1])
    detail = "a return of −100%; if a price of 0 stands for no price, set `missing = [0]`"
    return _Episodes("total_loss", rows, columns, [detail] * len(rows))


def without_suspects(returns: np.ndarray, suspects: Sequence[Suspect], log: Log) -> np.ndarray:
    """A copy of the returns with NaN for each suspect value.

    A spike is a bad price, so the return that ends it becomes the move since the last good
    price, as after any gap. A split or a jump is a bad return between good prices, and its move is
    dropped. The return after a stale price spans the stale rows as it is.
    """
    masked = returns.copy()
    counts = Counter[str]()
    for kind, row, length, column, _ in suspects:
        counts[kind] += int(np.isfinite(returns[row : row + length, column]).sum())
        if kind == "spike":
            growth = np.nanprod(1 + returns[row : row + length + 1, column])
            masked[row + length, column] = growth - 1
        masked[row : row + length, column] = np.nan
    shares = ", ".join(f"{kind} × {n:,}" for kind, n in counts.items())
    log.say("mask", f"{counted(counts.total(), 'value')} set aside" + (shares and f": {shares}"))
    return masked
