import io
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.data import simulate_market
from covrank.estimators import QIS


def test_help_imports_no_numerical_library(spawn):
    process = spawn("-X", "importtime", "-m", "covrank", "--help")
    out, imports = process.communicate()
    assert "check-estimator" in out
    assert not {"numpy", "pandas", "pydantic"} & set(imports.split())


def test_run_prints_the_table_and_report_and_compare_work_from_folders(cli, config, tmp_path):
    outcome = cli("run", config(), "--jobs", 1)
    assert outcome.status == 0
    assert "qis" in outcome.out
    assert "\x1b" not in outcome.out
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert cli("run", config("qis", "covm1"), "--jobs", 1, "--out", "other").status == 0
    (tmp_path / "market.csv").unlink()
    page = tmp_path / "runs/config/report.html"
    drawn = page.read_text()
    page.unlink()
    assert "\\toprule" in cli("report", "runs/config", "--format", "latex").out
    assert page.read_text() == drawn

    outcome = cli("compare", "runs/config", "other", "--out", "both")
    assert outcome.status == 0
    assert all(name in outcome.out for name in ("equal", "qis", "covm1"))
    assert "config (other)" in (tmp_path / "both/report.html").read_text()
    assert cli("compare", "runs/config", "other", "--out", "other").status == 2
    assert cli("report", "both").status == 2


@pytest.mark.slow
@pytest.mark.parametrize("extra", [True, False])
def test_the_demo_says_what_it_runs_on(cli, monkeypatch, tmp_path, extra):
    if extra:
        pytest.importorskip("skfolio")
    else:
        monkeypatch.setitem(sys.modules, "skfolio.datasets", None)
    outcome = cli("demo", "--jobs", 1)
    assert outcome.status == 0
    assert ("20 real US stocks" if extra else "a simulated market") in outcome.out
    summary = covrank.load(tmp_path / "runs/demo").summary
    assert summary["failures"].sum() == 0
    assert summary.at["ewnl", "sd"] < summary.at["equal", "sd"]


def test_weights_come_from_the_last_window(cli, config, market, tmp_path):
    market.iloc[-1, 0] = np.nan
    outcome = cli("weights", config(), "--jobs", 1)
    weights = pd.read_csv(io.StringIO(outcome.out), index_col="asset")
    inverse = np.linalg.inv(QIS().fit(np.log1p(market.iloc[-100:, 1:])).covariance_)
    np.testing.assert_allclose(weights["qis"], [0, *inverse.sum(axis=0) / inverse.sum()])
    assert market.columns[0] in outcome.err
    assert cli("weights", config(), "--jobs", 1, "--out", "now.csv").out == ""
    assert (tmp_path / "now.csv").read_text() == outcome.out
    assert cli("weights", config(), "--out", "market.csv").status == 2


def test_a_failed_fit_gives_no_weights_rather_than_equal_ones(cli, config, tmp_path):
    (tmp_path / "bad.py").write_text("class Bad:\n def fit(self, X): 1/0")
    path = config("qis", "bad.py:Bad")
    assert cli("weights", path, "--jobs", 1).status == 3
    with pytest.warns(covrank.BacktestWarning, match="Bad has no weights"):
        assert covrank.weights(path, jobs=1)["Bad"].isna().all()


def test_inspect_shows_the_reading_and_prints_the_returns(cli, market, config):
    (100 * (1 + market).cumprod()).to_csv("prices.csv")
    shown = cli("inspect", "prices.csv").out
    assert all(words in shown for words in ("prices (guessed)", "259 rows × 6 assets", "252 rows"))
    for arguments, expected in [(["prices.csv"], market.iloc[1:]), ([config()], market)]:
        printed = pd.read_csv(io.StringIO(cli("inspect", *arguments, "--csv").out), index_col=0)
        np.testing.assert_allclose(printed, expected, atol=1e-14)
    assert "5 assets" in cli("inspect", "prices.csv", "--set", f"exclude={market.columns[0]}").out
    assert "1 asset\n" in cli("inspect", "prices.csv", "--set", f"assets={market.columns[0]}").out
    assert "Did you mean 'sheet'" in cli("inspect", "prices.csv", "--set", "shet=1").err


@pytest.mark.parametrize(
    ("rows", "assets", "calendar", "window"),
    [(45, 3, "B", 22), (150, 90, "W-FRI", 75), (300, 12, "ME", 120), (1100, 4, "D", 550)],
)
def test_init_writes_a_config_that_runs_as_it_is(cli, tmp_path, rows, assets, calendar, window):
    returns = 100 * simulate_market(rows, assets)
    returns.set_axis(pd.date_range("1990", periods=rows, freq=calendar)).to_csv("my data.csv")
    assert cli("init", "my data.csv").out == "my data.toml\n"
    written = tomllib.loads((tmp_path / "my data.toml").read_text())
    assert written["data"] == {"path": "my data.csv", "kind": "returns", "unit": "percent"}
    assert written["backtest"]["window"] == window
    assert covrank.run("my data.toml", jobs=1).summary["failures"].sum() == 0
    assert "exists" in cli("init", "my data.csv").err


def test_init_says_why_data_cannot_be_backtested(cli, market):
    market.iloc[:12].to_csv("short.csv")
    market.iloc[:, :1].to_csv("one.csv")
    assert "too few to backtest" in cli("init", "short.csv").err
    assert "needs at least two" in cli("init", "one.csv").err


def test_estimators_lists_names_and_parameters(cli):
    listing = cli("estimators").out
    assert "penalty='scad'" in listing
    assert "BROKEN" not in listing
    assert "Parameters" in cli("estimators", "dcc").out
    assert cli("estimators", "dc").status == 2


def test_check_estimator_takes_names_and_files(cli, tmp_path):
    assert cli("check-estimator", "ewma").status == 0
    (tmp_path / "mine.py").write_text(
        "import numpy as np\nclass Mine:\n"
        " def fit(self, X):\n  self.covariance_ = np.corrcoef(X.T)\n  return self"
    )
    outcome = cli("check-estimator", "mine.py")
    assert outcome.status == 3
    assert [line for line in outcome.out.splitlines() if "FAIL" in line] == ["  FAIL  scale"]
