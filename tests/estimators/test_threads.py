"""Built-in estimators fit side by side in threads of one process."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

from covrank.data import simulate_market
from covrank.estimators import QIS, TuningWarning
from covrank.estimators._internal import collecting, compilation, compile_seconds
from covrank.estimators._lapack import solved_triangle


def test_each_thread_collects_its_own_warnings():
    both_inside = Barrier(2)

    def categories(n_rows):
        found = []
        with collecting(found):
            both_inside.wait()
            QIS().fit(simulate_market(n_rows, 20))
            both_inside.wait()
        return [type(warning) for warning in found]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(categories, [21, 100])) == [[TuningWarning], []]


def test_a_thread_counts_only_its_own_wait_for_kernels():
    def wait():
        with compilation.timed():
            pass
        return compile_seconds()

    before = compile_seconds()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(wait).result() > 0
    assert compile_seconds() == before


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(7,), (7, 1), (7, 3), (7, 0)])
def test_triangular_solves_read_one_triangle_in_any_layout(order, shape):
    rng = np.random.default_rng(0)
    matrix = np.array(rng.normal(size=(7, 7)) + 4 * np.eye(7), order=order)
    columns, lower = rng.normal(size=shape), np.tril(matrix)
    np.testing.assert_allclose(lower @ solved_triangle(matrix, columns), columns)
    np.testing.assert_allclose(lower.T @ solved_triangle(matrix, columns, True), columns)
    corner = solved_triangle(matrix[:4, :4], columns[:4])
    np.testing.assert_allclose(lower[:4, :4] @ corner, columns[:4])
