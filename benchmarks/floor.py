"""The time that the factor models' large products would take at the best rate of BLAS.

Counted are the product with S of each step of SGF and SLSF, and SAF's products with the inverse
root of Ψ and with its Hessian. Each is in the precision that the fit uses.
"""

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.measure import timed
from covrank.estimators._factor.saf.blocks import Blocks
from covrank.estimators._factor.saf.pattern import Pattern
from covrank.estimators._factor.sparse import descent


def floor_seconds(work: Callable[[], object]) -> float:
    """Do `work` in this process, and price the products that it takes, for one core."""
    flops: Counter[np.dtype] = Counter()
    descend, whiten, times = descent._descend, Blocks.whiten, Pattern.times

    def counted_descent(loss: int, S: Any, start: np.ndarray, *rest: Any) -> Any:
        end = descend(loss, S, start, *rest)
        matrix = S.coarse if S.known.size else S.matrix
        passes = 1 if len(matrix) == start.shape[1] else 2
        flops[matrix.dtype] += (end[-1] + 1) * passes * 2 * (len(start) - 1) * matrix.size
        return end

    def counted_whitening(blocks: Blocks, matrix: np.ndarray, back: bool = False) -> np.ndarray:
        flops[matrix.dtype] += sum(2 * len(matrix) * root.size for _, root in blocks._groups)
        return whiten(blocks, matrix, back)

    def counted_product(pattern: Pattern, values: np.ndarray, right: np.ndarray) -> np.ndarray:
        flops[right.dtype] += 4 * len(values) * right.shape[1]  # with the product that follows it
        return times(pattern, values, right)

    with (
        patch.object(descent, "_descend", counted_descent),
        patch.object(Blocks, "whiten", counted_whitening),
        patch.object(Pattern, "times", counted_product),
    ):
        work()
    return sum(count / _best_rate(kind) for kind, count in flops.items())


@functools.cache
def _best_rate(kind: np.dtype) -> float:
    left, right = np.ones((2, 1000, 1000), kind)
    return 2e9 / timed(lambda: left @ right, repeats=5)[0]
