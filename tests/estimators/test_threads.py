"""Built-in estimators fit side by side in threads of one process."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from covrank.data import simulate_market
from covrank.estimators import QIS, TuningWarning
from covrank.estimators._internal import collecting, compilation, compile_seconds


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
