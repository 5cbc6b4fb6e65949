"""Stored fits: what is reused, what never is, and runs that are stopped for real."""

import os
import re
import resource
import signal
import time

import pandas as pd
import pytest

import covrank

EVERY_TEN = "window = 100\nrefit_every = 10"


def computed(stderr):
    return int(re.search(r"Fits: (\d+) to compute", stderr)[1])


@pytest.fixture
def run(cli):
    """Runs a config into one folder, and gives the number of fits that it had to compute."""

    def call(path):
        outcome = cli("run", path, "--out", "out", "--jobs", 1)
        assert outcome.status == 0, outcome.err
        return computed(outcome.err)

    return call


@pytest.fixture(autouse=True)
def _no_slow_report(monkeypatch):
    monkeypatch.setattr(covrank.reports, "html_report", lambda run: "")


def assert_as_if_fresh(path):
    stored, fresh = covrank.load(path.parent / "out"), covrank.run(path, jobs=1)
    pd.testing.assert_frame_equal(stored.returns, fresh.returns, check_exact=True)
    for table in ("summary", "fits", "loadings", "validation", "events", "rebalances"):
        a, b = (getattr(r, table).filter(regex="^(?!.*seconds)") for r in (stored, fresh))
        pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.mark.slow
def test_only_what_is_new_is_computed(run, config, market):
    names = ["qis", 'use = "sgf"\nfactors = 1']
    assert run(config(*names, backtest=EVERY_TEN, returns=market.iloc[:235])) == 2 * 14
    assert run(config(*names, backtest=EVERY_TEN)) == 2 * 2
    assert run(config(*names, "covm1", backtest=EVERY_TEN)) == 16
    path = config(*names, backtest=EVERY_TEN + "\ncost_bps = 9\nrebalance_every = 5")
    assert run(path) == 0
    assert_as_if_fresh(path)


@pytest.mark.slow
def test_a_changed_value_parameter_or_limit_is_never_served_stale(run, config, market):
    schedule = "window = 100\nrefit_every = 40\nrebalance_every = 10"
    run(config("qis", "ewma", backtest=schedule))
    market.iloc[225, 2] += 1e-6  # in no window, but among the rows that update the last EWMA
    assert run(config("qis", "ewma", backtest=schedule)) == 1
    market.iloc[5, 2] += 1e-6
    path = config("qis", "ewma", backtest=schedule)
    assert run(path) == 2
    assert_as_if_fresh(path)
    path = config("qis", "ewma", backtest=schedule, more="[portfolio]\nlong_only = true")
    assert run(path) == 0
    assert_as_if_fresh(path)
    blend = 'use = "blend"\nestimators = ["qis", {{use = "sgf", factors = {}}}]'
    assert [run(config("qis", blend.format(m), backtest=schedule)) for m in (1, 2, 1)] == [4, 4, 0]


PLUGIN = """
import numpy as np
from neighbour import RIDGE

class Ridge:
    def fit(self, X):
        self.covariance_ = np.cov(X.T) + 1 * RIDGE * np.diag(X.var(axis=0))
        return self
"""


@pytest.mark.slow
def test_an_edit_to_a_plugin_or_to_what_it_imports_is_noticed(run, config, tmp_path):
    (tmp_path / "ridge.py").write_text(PLUGIN)
    (tmp_path / "neighbour.py").write_text("RIDGE = 1")
    path, sds = config("equal", "ridge.py:Ridge", backtest=EVERY_TEN), []
    assert [run(path), run(path)] == [32, 0]
    for name, text in [("neighbour.py", "RIDGE = 2"), ("ridge.py", PLUGIN.replace("1 *", "5 *"))]:
        sds.append(covrank.load(tmp_path / "out").summary.at["Ridge", "sd"])
        (tmp_path / name).write_text(text)
        assert run(path) == 16
    assert len({*sds, covrank.load(tmp_path / "out").summary.at["Ridge", "sd"]}) == 3


def test_parameters_in_slots_are_part_of_the_key(run, config, tmp_path):
    (tmp_path / "slots.py").write_text(
        "import numpy as np\nclass Slots:\n __slots__ = ('a', 'covariance_')\n"
        " def __init__(self, a): self.a = a\n"
        " def fit(self, X): self.covariance_ = np.cov(X.T) + self.a * np.diag(X.var(axis=0))"
    )
    path = config('use = "slots.py:Slots"\nsweep = {a = [0, 1]}', backtest=EVERY_TEN)
    assert [run(path), run(path)] == [32, 0]
    assert_as_if_fresh(path)


def test_a_plugin_in_a_package_imports_from_it_and_edits_there_are_noticed(run, config, tmp_path):
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit/__init__.py").touch()
    (tmp_path / "kit/ridge.py").write_text(PLUGIN.replace("from neighbour", "from .neighbour"))
    path, sds = config("equal", "kit/ridge.py:Ridge", backtest=EVERY_TEN), set()
    for ridge, new_fits in ((1, 32), (1, 0), (2, 16)):
        (tmp_path / "kit/neighbour.py").write_text(f"RIDGE = {ridge}")
        assert run(path) == new_fits
        sds.add(covrank.load(tmp_path / "out").summary.at["Ridge", "sd"])
    assert len(sds) == 2


@pytest.mark.slow
def test_an_edit_behind_a_plugin_module_is_noticed(spawn, config, tmp_path):
    (tmp_path / "ridge.py").write_text(PLUGIN)
    path, counts = config("equal", "ridge:Ridge", backtest=EVERY_TEN), []
    for ridge in ("1", "1", "2.5"):
        (tmp_path / "neighbour.py").write_text(f"RIDGE = {ridge}")
        counts.append(computed(spawn("-m", "covrank", "run", path, "--jobs", 1).succeed().err))
    assert counts == [32, 0, 16]


def test_an_estimator_whose_code_cannot_be_seen_is_not_stored(backtest, market, spy, tmp_path):
    for _ in range(2):
        backtest(market, {"spy": spy}, cache=tmp_path)
    assert len(spy.windows) == 2 * 8


def test_a_damaged_entry_is_computed_again(run, config, tmp_path):
    path = config(backtest=EVERY_TEN)
    run(path)
    cut, flipped, swapped, other = sorted((tmp_path / "out/cache").rglob("*.fit"))[:4]
    cut.write_bytes(cut.read_bytes()[:99])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    swapped.write_bytes(other.read_bytes())
    assert run(path) == 3
    assert_as_if_fresh(path)


@pytest.fixture
def start(spawn):
    def call(path, **options):
        return spawn("-m", "covrank", "run", path, "--out", "out", "--jobs", 2, **options)

    return call


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["ctrl-c", "kill -9"])
def test_a_stopped_run_goes_on_and_the_earlier_one_still_opens(
    run, start, config, gated_plugin, tmp_path, wait_for, has_ended, stop
):
    run(config(backtest=EVERY_TEN))
    path = config("equal", gated_plugin.use, backtest=EVERY_TEN)
    gated_plugin.hold()
    process = start(path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    worker = gated_plugin.wait_until_held(process)
    if stop == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.kill()
    outcome = process.end()
    if stop == "ctrl-c":
        assert outcome.status == 130
        assert "Traceback" not in outcome.err
    wait_for(lambda: has_ended(worker))  # it is still held, so it cannot end by itself
    assert set(covrank.load(tmp_path / "out").returns) == {"equal", "qis"}
    gated_plugin.release()
    assert 10 <= run(path) < 16
    assert_as_if_fresh(path)


@pytest.mark.slow
def test_a_killed_worker_is_replaced(start, config, gated_plugin):
    path = config("equal", gated_plugin.use, backtest=EVERY_TEN)
    gated_plugin.hold()
    process = start(path)
    os.kill(gated_plugin.wait_until_held(process), signal.SIGKILL)
    gated_plugin.release()
    process.succeed()
    assert len(gated_plugin.pids()) == 17
    assert_as_if_fresh(path)


@pytest.mark.slow
@pytest.mark.parametrize("largest_file", [200, 5000], ids=["storing a fit", "saving the run"])
def test_a_full_disk_is_reported_and_harms_nothing(run, spawn, config, tmp_path, largest_file):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    run(config(backtest=EVERY_TEN))
    path = config("equal", "covm1", backtest=EVERY_TEN)
    command = ("-B", "-m", "covrank", "run", path, "--out", "out", "--jobs", 1)
    outcome = spawn(*command, preexec_fn=fill_disk).end()
    assert outcome.status == 1
    assert "error: cannot" in outcome.err
    assert "Traceback" not in outcome.err
    assert set(covrank.load(tmp_path / "out").returns) == {"equal", "qis"}
    assert run(path) == (16 if largest_file == 200 else 0)
    assert_as_if_fresh(path)


@pytest.mark.slow
def test_two_runs_at_once_leave_one_whole_run(start, config, gated_plugin, tmp_path):
    first = config("equal", gated_plugin.use, backtest=EVERY_TEN).rename(tmp_path / "first.toml")
    second = config("qis", gated_plugin.use, backtest="window = 120\nrefit_every = 10")
    gated_plugin.hold()
    processes = [start(first), start(second)]
    gated_plugin.wait_until_held(processes[0])
    gated_plugin.release()
    while any(process.poll() is None for process in processes):
        if (tmp_path / "out/run.json").exists():
            assert len(covrank.load(tmp_path / "out").returns) in (140, 160)
        time.sleep(0.1)
    for process in processes:
        process.succeed()
    assert_as_if_fresh(first if "equal" in covrank.load(tmp_path / "out").returns else second)
