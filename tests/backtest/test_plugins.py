import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import OAS

import covrank

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


@pytest.mark.slow
def test_the_example_installs_and_runs_by_all_three_kinds_of_name(spawn, config, tmp_path):
    source = shutil.copytree(EXAMPLE, tmp_path / "plugin")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--quiet"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path / "site"]
    subprocess.run([*install, source], check=True)
    uses = {
        "entry point": "constant_correlation",
        "module": "constant_correlation:ConstantCorrelation",
        "file": "plugin/constant_correlation.py:ConstantCorrelation",
    }
    path = config(*(f'use = "{use}"\nlabel = "{label}"\npull = 0.9' for label, use in uses.items()))
    env = {"PYTHONPATH": str(tmp_path / "site")}
    for command in (
        ("covrank", "run", path, "--out", "out", "--jobs", 2),
        ("pytest", "-q", "plugin/test_constant_correlation.py"),
    ):
        spawn("-m", *command, env=env).succeed()
    result = covrank.load(tmp_path / "out")
    assert list(result.summary["mcs_pvalue"]) == [1, 1, 1]
    assert result.fits["mean_correlation"].between(0, 1).all()


@pytest.mark.slow
def test_scikit_learn_and_skfolio_estimators_run_unchanged(config, market):
    pytest.importorskip("skfolio")
    nested = """
        use = "skfolio.moments:DenoiseCovariance"
        covariance_estimator = {use = "skfolio.moments:LedoitWolf"}
    """
    path = config("sklearn.covariance:OAS", "skfolio.moments:GerberCovariance", nested)
    result = covrank.run(path, jobs=2)
    assert result.summary["failures"].sum() == 0
    expected = OAS().fit(np.log1p(market.iloc[:100])).precision_.sum(axis=0)
    np.testing.assert_allclose(result.weights["OAS"].iloc[0], expected / expected.sum())


@pytest.mark.slow
def test_a_class_from_a_notebook_runs_in_other_processes(backtest, market, spy):
    result = backtest(market, {"spy": spy, "equal": "equal"}, jobs=2)
    pd.testing.assert_frame_equal(result.weights["spy"], result.weights["equal"])
    assert spy.windows == []


BROKEN = {
    "syntax": ("def (:", "SyntaxError"),
    "imports": ("import not_installed", "No module named 'not_installed' (imports.py, line 1)"),
    "exits": ("raise SystemExit(4)", "SystemExit: 4"),
    "init": ("class X:\n def __init__(self): 1/0\n def fit(self, X): pass", "(init.py, line 2)"),
    "fit": ("class X:\n def fit(self, X): {}['key']", "KeyError: 'key' (fit.py, line 2)"),
    "crash": ("import os\nclass X:\n def fit(self, X): os._exit(9)", "killed its worker process"),
}


@pytest.mark.slow
def test_a_broken_plugin_is_named_with_its_cause_and_takes_no_other_down(cli, config, tmp_path):
    for name, (source, _) in BROKEN.items():
        (tmp_path / f"{name}.py").write_text(source)
    tables = [f'use = "{name}.py:X"\nlabel = "{name}"' for name in BROKEN]
    path = config("qis", *tables, "equal", backtest='window = 100\nrefit_every = "never"')
    outcome = cli("run", path, "--out", "out", "--jobs", 2)
    assert outcome.status == 3
    details = covrank.load(tmp_path / "out").details
    assert set(details.index[details["ranked"]]) == {"qis", "equal"}
    for name, (_, cause) in BROKEN.items():
        assert cause in details.at[name, "unranked_cause"]
        assert cause in outcome.err


@pytest.mark.slow
def test_workers_use_one_blas_thread(backtest, market):
    class Threads:
        def fit(self, X):
            from threadpoolctl import threadpool_info

            self.threads_ = max(pool["num_threads"] for pool in threadpool_info())
            self.covariance_ = np.eye(X.shape[1])

    assert set(backtest(market, {"t": Threads()}, jobs=2).fits["threads"]) == {1}
