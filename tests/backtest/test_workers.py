"""Worker processes: what runs in them, and how they end."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._execution import Runner, Task, Work, display, run_tasks
from covrank._forecast import fitting
from covrank.estimators import EWMA, Equal


def run(runner, function, count, shared=None, cache=None, **options):
    """The records of so many tasks."""

    def task(shared, number):
        return SimpleNamespace(value=function(shared, number), failure="")

    tasks = [Task(i, "equal", str(i), f"row {i}") for i in range(count)]
    work = Work(task, shared, tasks, {"equal": Equal()}, SimpleNamespace, **options)
    return run_tasks(work, runner, cache)


def values(*arguments, **options):
    return [record.value for record in run(*arguments, **options)]


@pytest.fixture(scope="module")
def workers():
    """Two worker processes, which the tests share because each takes seconds to start."""
    with Runner(2).kept() as kept:
        values(kept, lambda *_: None, 1, time_limit=600)
        yield kept


@pytest.fixture(params=["forks", "threads"])
def jobs_are(request, monkeypatch):
    if request.param == "threads":
        monkeypatch.setattr("covrank._execution.run.can_fork", lambda: False)
        monkeypatch.setattr("covrank._forecast.feed._ASSETS_FOR_THREADS", 0)
    return request.param


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"long_only": True, "max_turnover": 0.1, "cost_bps": 10, "lag": 1},
        {"rule": "risk_parity", "target_sd": 10},
    ],
)
def test_jobs_that_fit_at_once_give_the_numbers_of_one(backtest, monkeypatch, jobs_are, options):
    def fit(self, X):
        meeting.wait()  # This breaks unless two fits are under way.
        self.pid_ = os.getpid()
        return plain_fit(self, X)

    returns = covrank.data.simulate_market(260, 30, seed=2)
    returns.iloc[150:170, 3] = returns.iloc[200:, 4] = np.nan
    estimators = {"qis": "qis", "ewma": "ewma", "equal": "equal"}
    estimators["best"] = covrank.Select(["qis", "equal"], lookback=40)
    options = options | {"rebalance_every": 2, "first_trade": 101}
    monkeypatch.setattr(fitting, "_BATCH_BYTES", 1)
    alone = backtest(returns, estimators, **options)
    meeting, plain_fit = multiprocessing.get_context("fork").Barrier(2, timeout=60), EWMA.fit
    monkeypatch.setattr(EWMA, "fit", fit)
    together = backtest(returns, estimators, jobs=2, **options)
    for table in ("returns", "scores", "events", "rebalances", "calibration"):
        assert getattr(together, table).equals(getattr(alone, table)), table
    assert together.fits["pid"].nunique() == (2 if jobs_are == "forks" else 1)
    assert not multiprocessing.active_children()


def test_an_error_in_another_job_ends_the_run_and_its_jobs(backtest, market, monkeypatch, jobs_are):
    def rebalance(self, dated):
        if (os.getpid(), threading.get_ident()) != caller:
            raise MemoryError("no room")
        time.sleep(0.05)

    caller, before = (os.getpid(), threading.get_ident()), threading.active_count()
    monkeypatch.setattr("covrank._portfolio.portfolios.Account.rebalance", rebalance)
    with pytest.raises(MemoryError, match="no room"):
        backtest(market, ["qis", "ewma"], jobs=3)
    assert threading.active_count() <= before
    assert not multiprocessing.active_children()


def test_a_fork_that_is_killed_stops_the_run_with_its_mend(backtest, market, monkeypatch):
    def fit(self, X):
        if os.getpid() != caller:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.05)

    caller = os.getpid()
    monkeypatch.setattr(EWMA, "fit", fit)
    with pytest.raises(covrank.RunError, match="fewer jobs"):
        backtest(market, ["ewma"], jobs=2)


FORK_HANGS = """
import os, covrank
def hang(self, X):
    os.write(2, b"%d\\n" % os.getpid())
    sum(range(10**12))
covrank.estimators.EWMA.fit = hang
covrank.backtest(covrank.data.simulate_market(200, 5), ["ewma"], 100, jobs=2, block_length=2)
"""


@pytest.mark.slow
def test_a_fork_ends_with_its_killed_parent(spawn, wait_for, has_ended):
    process = spawn("-c", FORK_HANGS)
    pids = {int(process.stderr.readline()) for _ in range(2)}
    assert len(pids) == 2
    process.kill()
    wait_for(lambda: all(map(has_ended, pids)))


DRAWS = """
import os, pathlib
import numpy as np

class Draws:
    def fit(self, X):
        with open({log!r}, "a") as log:
            print(os.getpid(), file=log)
        self.covariance_, self.updates = np.cov(X.T), 0

    def update(self, X):
        self.updates += 1
        if self.updates == 9 and (fuse := pathlib.Path({fuse!r})).exists():
            fuse.unlink()
            os._exit(9)
        self.covariance_ = self.covariance_ + np.diag(np.random.rand(X.shape[1])) * 1e-5
"""


@pytest.mark.slow
def test_a_worker_goes_on_from_batch_to_batch_and_a_new_one_catches_up(backtest, tmp_path):
    log, fuse = tmp_path / "log", tmp_path / "fuse"
    (tmp_path / "draws.py").write_text(DRAWS.format(log=str(log), fuse=str(fuse)))
    returns = covrank.data.simulate_market(460, 400)  # Its 30 forecasts make five batches.
    options = {"window": 430, "refit_every": "never", "rebalance_every": 1}
    estimators = [f"{tmp_path}/draws.py:Draws", "equal"]
    here = backtest(returns, estimators, **options)
    fuse.touch()
    there = backtest(returns, estimators, jobs=2, **options)
    pd.testing.assert_frame_equal(there.returns, here.returns, check_exact=True)
    assert there.summary["failures"].sum() == 0
    own, *workers = map(int, log.read_text().split())
    assert own == os.getpid()
    assert len(workers) == len(set(workers) - {own}) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "update"), [(0, 0.1), (3600, 0)])
def test_the_time_limit_covers_a_fit_and_all_its_updates_once(backtest, tmp_path, fit, update):
    class Slow:
        def fit(self, X):
            with (tmp_path / "log").open("a") as log:
                log.write("x")
            time.sleep(fit)
            self.covariance_ = covrank.estimators.FactorCovariance(X.T[:, :1], 1.0)

        def update(self, X):
            time.sleep(update)

    returns = covrank.data.simulate_market(90, 600)  # A batch of four updates is within the limit.
    options = {"window": 60, "refit_every": "never", "rebalance_every": 1, "max_fit_seconds": 1}
    result = backtest(returns, {"slow": Slow()}, **options)
    (event,) = result.events.query("kind == 'failure'").itertuples()
    assert "max_fit_seconds = 1" in event.detail
    assert (tmp_path / "log").read_text() == "x"


@pytest.mark.slow
def test_what_a_worker_cannot_copy_is_fitted_here(backtest, market, tmp_path, capsys):
    (tmp_path / "patched.py").write_text(
        "import numpy as np\ndef share(): return 1\nclass Mine:\n def fit(self, X):\n"
        "  self.covariance_, self.share_ = np.cov(X.T), share()"
    )
    sys.path.append(str(tmp_path))
    patched = __import__("patched")
    patched.share = lambda: 2
    result = backtest(market, [patched.Mine()], jobs=2, progress=True)
    assert set(result.fits["share"]) == {2}
    assert "Fitting in this process, as in a worker share in" in capsys.readouterr().err


@pytest.mark.slow
def test_a_class_from_a_notebook_sees_in_a_worker_the_values_set_in_a_module(
    backtest, market, tmp_path
):
    class Local:
        def fit(self, X):
            import tuning

            self.covariance_, self.share_, self.pid_ = np.cov(X.T), tuning.TABLE.sum(), os.getpid()

    (tmp_path / "tuning.py").write_text("TABLE = None")
    sys.path.append(str(tmp_path))
    __import__("tuning").TABLE = pd.Series([1, 2])
    fits = backtest(market, [Local()], jobs=2).fits
    assert set(fits["share"]) == {3}
    assert os.getpid() not in set(fits["pid"])


@pytest.mark.slow
def test_workers_give_the_numbers_of_this_process(backtest, market, has_ended, tmp_path):
    (tmp_path / "ridge.py").write_text(
        "import os, numpy as np\nSHARE = {'ridge': 0.0}\nclass Ridge:\n def fit(self, X):\n"
        "  self.covariance_ = np.cov(X.T) + SHARE['ridge'] * np.diag(X.var(axis=0))\n"
        "  self.pid_ = os.getpid()"
    )
    sys.path.append(str(tmp_path))
    ridge = __import__("ridge")
    ridge.SHARE["ridge"] = 0.5  # as a script does, and a new interpreter would not know
    estimators = ["qis", "ewma", ridge.Ridge()]
    here = backtest(market, estimators, rebalance_every=5)
    there = backtest(market, estimators, rebalance_every=5, jobs=2)
    pd.testing.assert_frame_equal(there.returns, here.returns, check_exact=True)
    pd.testing.assert_frame_equal(there.scores, here.scores, check_exact=True)
    assert os.getpid() not in set(there.fits["pid"])
    assert all(has_ended(int(pid)) for pid in there.fits["pid"].dropna())


@pytest.mark.slow
def test_a_worker_imports_no_module_that_its_fits_do_not_use(backtest, market, tmp_path):
    class Local:  # Its source cannot be followed, so any of the user's modules might serve it.
        def fit(self, X):
            self.covariance_ = np.cov(X.T)
            self.imported_ = any(name.startswith("bystand") for name in sys.modules)

    (tmp_path / "bystander.py").write_text("SETTING = 1")
    sys.path.append(str(tmp_path))
    __import__("bystander")
    assert not backtest(market, [Local()], jobs=2).fits["imported"].any()


@pytest.mark.slow
def test_each_worker_has_its_own_view_of_large_shared_arrays(workers):
    def spoil(array, number):
        array[number] = -1
        return array[-1, -1], np.isfortran(array)

    array = np.asfortranarray(np.arange(400_000.0).reshape(1000, 400))
    assert values(workers, spoil, 4, array) == [(399_999, True)] * 4
    assert array.min() == 0


@pytest.mark.slow
def test_a_crash_among_quick_tasks_loses_that_task_alone(workers, has_ended, wait_for, tmp_path):
    def task(folder, number):
        if number == 50:
            if not (child := os.fork()):  # it holds the worker's pipes
                time.sleep(3600)
            (folder / str(child)).touch()
            os._exit(9)
        return number

    records = dict(enumerate(run(workers, task, 200, tmp_path)))
    assert "killed its worker" in records.pop(50).failure
    assert [record.value for record in records.values()] == [*range(50), *range(51, 200)]
    children = [int(file.name) for file in tmp_path.iterdir()]
    assert len(children) == 2
    wait_for(lambda: all(map(has_ended, children)))


@pytest.mark.slow
def test_an_error_outside_a_fit_is_raised_with_its_place(workers):
    with pytest.raises(ZeroDivisionError) as caught:
        values(workers, lambda _, number: 1 / 0, 1)
    assert "in <lambda>" in str(caught.value.__cause__)


@pytest.mark.slow
def test_imports_and_compiling_do_not_count_against_the_time_limit(workers, tmp_path):
    def task(folder, _):
        sys.path.append(folder)
        __import__("slow_import")
        import numba

        return numba.njit(lambda x: np.sort(x)[0])(np.ones(3))

    (tmp_path / "slow_import.py").write_text("import time; time.sleep(1.5)")
    assert values(workers, task, 1, str(tmp_path), time_limit=1.0) == [1]


@pytest.mark.slow
def test_a_fit_that_holds_the_gil_right_after_an_import_is_stopped(workers, tmp_path):
    def task(folder, _):
        sys.path.append(folder)
        __import__("short_import")
        sum(range(10**12))

    (tmp_path / "short_import.py").write_text("import time; time.sleep(0.1)")
    (record,) = run(workers, task, 1, str(tmp_path), time_limit=0.3)
    assert "max_fit_seconds = 0.3" in record.failure


@pytest.mark.slow
def test_a_fit_over_the_time_limit_is_a_recorded_failure_with_one_job(backtest, market, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import numpy as np\nclass Slow:\n def fit(self, X):\n"
        f"  if X[-1, 0] == {float(np.log1p(market.iloc[119, 0]))}: sum(range(10**12))\n"
        "  self.covariance_ = np.cov(X.T)"
    )
    estimators = {"slow": f"{tmp_path}/slow.py:Slow", "qis": "qis"}
    result = backtest(market, estimators, max_fit_seconds=1.5)
    (event,) = result.events.query("kind == 'failure'").itertuples()
    assert (event.estimator, event.date) == ("slow", market.index[120])
    assert "max_fit_seconds = 1.5" in event.detail


@pytest.mark.slow
@pytest.mark.parametrize("where", ["here", "in a worker"])
def test_a_slow_fit_is_named_while_it_runs(where, workers, monkeypatch, tmp_path):
    def waits(file, number):
        while number == 1 and not file.exists():
            time.sleep(0.01)

    def tell(message):
        if "row 1" in message:
            (tmp_path / "told").write_text(message)

    monkeypatch.setattr(display, "SLOW_SECONDS", 0.3)
    monkeypatch.setattr(display, "tell", tell)
    chosen = Runner(1) if where == "here" else workers
    monkeypatch.setattr(chosen, "progress", True)
    values(chosen, waits, 2, tmp_path / "told")
    assert (tmp_path / "told").read_text().startswith("Still fitting equal at row 1, after")


def test_one_bar_for_a_loop_silences_the_calls_in_it(capsys, monkeypatch):
    monkeypatch.setattr(display, "SLOW_SECONDS", np.inf)
    loud = Runner(1, progress=True)
    for _ in loud.track(range(2), "Runs"):
        values(loud, lambda *_: None, 1)
    assert capsys.readouterr().err == ""
    values(loud, lambda *_: None, 1)
    assert capsys.readouterr().err == "Fits: 1 to compute, 0 reused.\n"


HANGS = """
import os, subprocess
from covrank._execution import Runner, Task, Work, run_tasks
def hang(*_):
    print(os.getpid(), subprocess.Popen(["sleep", "3600"]).pid)
    sum(range(10**12))
list(run_tasks(Work(hang, None, [Task(0, "", "", "")], {}, dict, 600), Runner(2), None))
"""


@pytest.mark.slow
def test_a_worker_deep_in_c_ends_with_a_killed_script_that_has_no_main_guard(
    spawn, wait_for, has_ended, tmp_path
):
    (tmp_path / "script.py").write_text(HANGS)
    (temporary := tmp_path / "temporary").mkdir()
    process = spawn("script.py", env={"TMPDIR": str(temporary)}, stdin=subprocess.DEVNULL)
    pids = [int(pid) for pid in process.stderr.readline().split()]
    assert len(pids) == 2
    assert list(temporary.iterdir())
    process.send_signal(signal.SIGKILL)
    wait_for(lambda: all(map(has_ended, pids)) and not list(Path(temporary).iterdir()))


def test_what_cannot_be_sent_runs_here_unless_it_has_a_time_limit(backtest, market, spy):
    type(spy).open_file = (line for line in "")
    backtest(market, {"spy": spy}, jobs=2)
    assert len(spy.windows) == 8
    with pytest.raises(covrank.ConfigError, match="use jobs=1, and set no max_fit_seconds"):
        backtest(market, {"spy": spy}, max_fit_seconds=5)
