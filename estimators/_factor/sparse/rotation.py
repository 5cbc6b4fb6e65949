"""The search for the rotation of the loadings with the least penalty.

The penalty has a kink wherever a loading crosses zero, and is flat elsewhere for small γ, so the
search uses no gradients. It turns one pair of factors at a time by angles from a fixed list,
which also keeps rounding errors, and so the order of the assets, from steering it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from covrank.estimators._compile import kernel
from covrank.estimators._factor.sparse.penalties import Penalty, penalty_value, total_penalty
from covrank.estimators._moments import Array

_SCAN = 12  # angles tried over a quarter turn, after which the penalty repeats
_HALVINGS = 6  # of the angle, down to about a tenth of a degree
_MOST_SWEEPS = 20
_GAIN = 1e-7  # a smaller relative gain may be rounding noise
_SINGLE_GAIN = 1e-6
_ALIKE = 0.02  # rotations about a degree apart count as one


def random_rotations(m: int, count: int, rng: np.random.Generator) -> Array:
    """Orthogonal matrices (count, m, m), uniform but for the signs of their rows."""
    return np.linalg.qr(rng.standard_normal((count, m, m)))[0].transpose(0, 2, 1)


def least_penalised(starts: Array, penalty: Penalty, count: int) -> Array:
    """Turn each of `starts` (k, m, p) to a local minimum; return the best `count` that differ.

    The search runs in the precision of `starts`.
    """
    turned = np.array(starts, order="C")
    gain = _SINGLE_GAIN if turned.dtype == np.float32 else _GAIN
    values = _turn_all(turned, Penalty(*np.array(penalty, turned.dtype)), gain)
    return turned[list(islice(distinct(turned, _rising(values, gain)), count))]


def distinct(loadings: Sequence[Array] | Array, order: Iterable[int]) -> Iterator[int]:
    """The places in `order` whose loadings (m, p) are unlike all that were yielded before."""
    seen: list[tuple[Array, float]] = []  # shapes, with the squared distance within which they meet
    for place in order:
        shape = np.sort(np.abs(loadings[place]), axis=0).ravel()  # free of order and signs
        if all((gap := shape - other) @ gap > reach for other, reach in seen):
            seen.append((shape, _ALIKE**2 * float(shape @ shape)))
            yield place


def _rising(values: Array, gain: float) -> Iterator[int]:
    """The places of `values`, which are lost, from the least; of near equals, the earlier first."""
    while (least := values.min()) < np.inf:
        best = int((values <= least * (1 + gain)).argmax())
        values[best] = np.inf
        yield best


@kernel
def _turn_all(starts: Array, penalty: Penalty, gain: float) -> Array:
    values = np.empty(len(starts))
    for s in range(len(starts)):
        angle = math.pi / 2 / _SCAN
        for halving in range(_HALVINGS + 1):
            _settle(starts[s], angle, _SCAN // 2 if halving == 0 else 1, penalty, gain)
            angle /= 2
        values[s] = total_penalty(starts[s], starts.shape[1], penalty)
    return values


@kernel
def _settle(rows: Array, angle: float, reach: int, penalty: Penalty, gain: float) -> None:
    """Turn each pair of rows by its best multiple of `angle`, in sweeps, until none moves."""
    m = len(rows)
    cosines, sines = np.empty(reach + 1, rows.dtype), np.empty(reach + 1, rows.dtype)
    values = np.empty(2 * reach + 1)
    for multiple in range(reach + 1):
        cosines[multiple], sines[multiple] = math.cos(multiple * angle), math.sin(multiple * angle)
    own, turned_at = np.empty(m), np.empty(m)
    for j in range(m):
        row = rows[j : j + 1]
        own[j], turned_at[j] = total_penalty(row, len(row), penalty), 0
    pairs, visit, last_turn = m * (m - 1) // 2, 0, 0
    for _ in range(_MOST_SWEEPS):
        for j in range(m):
            for k in range(j):
                visit += 1
                if max(turned_at[j], turned_at[k]) < visit - pairs:  # as at the last visit
                    continue
                x, y = rows[j], rows[k]
                for multiple in range(1, reach + 1):
                    values[reach - multiple], values[reach + multiple] = _both_ways(
                        x, y, cosines[multiple], sines[multiple], penalty
                    )
                least, best = own[j] + own[k], 0
                for multiple in range(-reach, reach + 1):
                    if multiple != 0 and values[reach + multiple] < least * (1 - gain):
                        least, best = values[reach + multiple], multiple
                if best != 0:
                    c, s = cosines[abs(best)], sines[best] if best > 0 else -sines[-best]
                    own[j], own[k] = _turn(x, y, c, s, penalty)
                    turned_at[j] = turned_at[k] = last_turn = visit
        if last_turn <= visit - pairs:
            break


@kernel
def _both_ways(x: Array, y: Array, c: float, s: float, penalty: Penalty) -> tuple[float, float]:
    """The penalty of two rows after a turn backwards, and after one forwards."""
    back = forth = c - c  # zero, in the precision of the rows
    for i in range(len(x)):
        cx, cy = c * x[i], c * y[i]
        back += penalty_value(cx - s * y[i], penalty) + penalty_value(cy + s * x[i], penalty)
        forth += penalty_value(cx + s * y[i], penalty) + penalty_value(cy - s * x[i], penalty)
    return back, forth


@kernel
def _turn(x: Array, y: Array, c: float, s: float, penalty: Penalty) -> tuple[float, float]:
    """Turn two rows in place, and return their penalties."""
    first = second = c - c
    for i in range(len(x)):
        u, v = c * x[i] + s * y[i], c * y[i] - s * x[i]
        x[i], y[i] = u, v
        first += penalty_value(u, penalty)
        second += penalty_value(v, penalty)
    return first, second
