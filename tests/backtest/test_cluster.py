"""Against a real Dask scheduler and its workers, on loopback."""

import gc
import json
import os
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest

import covrank
from covrank._execution import Runner, Task, Work, cluster, display, run_tasks

dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
pytestmark = pytest.mark.slow
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# The command line, on a machine that may be too busy to answer in time.
PATIENT = (
    "from covrank._execution import cluster; cluster._CONNECT_SECONDS = 900; "
    "from covrank._cli import main; main()"
)


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """No wait runs out on a busy machine, and no later test meets a cluster's garbage."""
    for name in ("_CONNECT_SECONDS", "_NO_WORKER_SECONDS"):
        monkeypatch.setattr(cluster, name, 900)
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "900s")
    with dask.config.set({"distributed.comm.timeouts.connect": "900s"}):
        yield
    gc.collect()


@pytest.fixture
def start_worker(spawn):
    def start(address, nanny=False, **options):
        plain = ("--nthreads", 1, "--memory-limit", 0, "--nanny" if nanny else "--no-nanny")
        spawn("-P", "-m", "dask", "worker", address, *LOOPBACK, *plain, **QUIET, **options)

    return start


@pytest.fixture
def scheduler(spawn, start_worker, tmp_path, wait_for):
    file = tmp_path / "scheduler.json"
    spawn("-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, **QUIET)
    wait_for(lambda: file.exists() and file.read_text().endswith("\n}"))
    address = json.loads(file.read_text())["address"]
    for nanny in (False, True):  # a nanny's worker is a daemon process
        start_worker(address, nanny)
    with distributed.Client(address) as client:
        wait_for(lambda: len(client.nthreads()) == 2)
    return address


def local_cluster(workers):
    """A scheduler and its workers in this process, on free ports."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        memory_limit=0,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture
def small_cluster():
    with local_cluster(1) as small:
        yield small.scheduler_address


def test_a_cluster_gives_the_local_results_also_when_a_worker_is_killed(
    scheduler, spawn, config, gated_plugin, tmp_path
):
    path = config("qis", "ewma", gated_plugin.use, backtest="window = 100\nrefit_every = 10")
    local = covrank.run(path, jobs=1)
    remote = covrank.run(path, scheduler=scheduler)
    pd.testing.assert_frame_equal(remote.returns, local.returns, check_exact=True)
    assert set(gated_plugin.pids()[16:]).isdisjoint([os.getpid()])

    gated_plugin.hold()
    process = spawn("-c", PATIENT, "run", path, "--out", "out", "--scheduler", scheduler)
    psutil.Process(gated_plugin.wait_until_held(process)).parent().kill()
    gated_plugin.release()
    process.succeed()
    survived = covrank.load(tmp_path / "out")
    pd.testing.assert_frame_equal(survived.returns, local.returns, check_exact=True)


def test_workers_get_a_plugin_file_that_they_cannot_read(small_cluster, config, tmp_path):
    (tmp_path / "part.py").write_text("import numpy\ndef cov(X): return numpy.cov(X.T)")
    (tmp_path / "gone.py").write_text(
        "import part, pathlib\n"
        f"for name in ('gone.py', 'part.py'): pathlib.Path({str(tmp_path)!r}, name).unlink(True)\n"
        "class Gone:\n"
        "    def fit(self, X): self.covariance_ = part.cov(X)\n"
    )
    result = covrank.run(config("sample", "gone.py:Gone"), scheduler=small_cluster)
    pd.testing.assert_frame_equal(result.weights["Gone"], result.weights["sample"])


def test_side_tables_and_a_turnover_limit_give_the_local_results(small_cluster, backtest, market):
    options = {"side": {"factors": market.mean(axis=1)}, "max_turnover": 0.1, "rebalance_every": 5}
    local = backtest(market, ["observed", "ewma"], **options)
    remote = backtest(market, ["observed", "ewma"], scheduler=small_cluster, **options)
    assert local.summary["failures"].sum() == 0
    pd.testing.assert_frame_equal(remote.returns, local.returns, check_exact=True)


def test_an_unreachable_scheduler_is_bad_input(cli, config, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        outcome = cli("run", config(), "--scheduler", address)
    assert outcome.status == 2
    assert f"no Dask scheduler answers at {address}" in outcome.err


def run(runner, function, names, **options):
    tasks = [Task(name, name, "", "row 1") for name in names]
    return list(
        run_tasks(Work(function, None, tasks, {}, SimpleNamespace, **options), runner, None)
    )


def test_a_crash_and_a_slow_fit_are_blamed_on_no_other_task(small_cluster, monkeypatch):
    def task(_, what):
        os._exit(9) if what == "crash" else time.sleep(3600 * (what == "hang"))
        return SimpleNamespace(name=what, failure="")

    told = []
    monkeypatch.setattr(display, "tell", told.append)
    monkeypatch.setattr(display, "SLOW_SECONDS", 0.2)
    runner = Runner(scheduler=small_cluster, progress=True)
    a, crash, b, hang = run(runner, task, ["a", "crash", "b", "hang"], time_limit=1)
    assert (a.name, b.name) == ("a", "b")
    assert "killed its worker" in crash.failure
    assert "max_fit_seconds = 1" in hang.failure
    assert "Still fitting hang" in "".join(told)


SCALED = """
import numpy as np
class Scaled:
    def fit(self, X):
        self.covariance_, self.scale_ = np.cov(X.T), {}
"""


def test_a_worker_fits_with_todays_code_or_not_at_all(
    small_cluster, backtest, market, tmp_path, monkeypatch
):
    def run():
        estimators = {"s": "scaled:Scaled", "equal": "equal"}
        return backtest(market, estimators, refit_every="never", scheduler=small_cluster)

    for name, scale in (("mine", 1), ("theirs", 7)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "scaled.py").write_text(SCALED.format(scale))
    monkeypatch.syspath_prepend(tmp_path / "mine")
    assert run().fits["scale"].max() == 1
    del sys.modules["scaled"]
    (tmp_path / "mine/scaled.py").write_text(SCALED.format(20))
    assert run().fits["scale"].max() == 20
    monkeypatch.syspath_prepend(tmp_path / "theirs")
    details = run().details
    assert details["ranked"].to_dict() == {"equal": True, "s": False}
    assert "theirs/scaled.py is not as this process has it" in details.at["s", "unranked_cause"]


def test_a_worker_with_other_libraries_is_refused_also_if_it_joins_late(start_worker, tmp_path):
    (tmp_path / "old/scipy-0.1.dist-info").mkdir(parents=True)
    (tmp_path / "old/scipy-0.1.dist-info/METADATA").write_text("Name: scipy\nVersion: 0.1\n")
    with local_cluster(0) as empty:
        runner = Runner(scheduler=empty.scheduler_address)
        with runner.kept():
            runner.check()
            start_worker(runner.scheduler, env={"PYTHONPATH": str(tmp_path / "old")})
            with pytest.raises(covrank.RunError, match=r"worker at .* has scipy 0\.1, not"):
                run(runner, max, ["a"])
        with pytest.raises(covrank.ConfigError, match=r"has scipy 0\.1, not"):
            runner.check()
