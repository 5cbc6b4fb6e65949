import errno
import itertools
import json
import re
import shutil
from contextlib import suppress
from functools import partialmethod
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock, Timeout

import covrank
from covrank._result.files import check_run_folder
from covrank._store.folder import _finish
from covrank.data import simulate_market
from covrank.estimators import SGF

NAMES = ["=1+1", "<script>", "NA", "007", 'a,"b"\n', "S&P_500 $x$ 5%"]
RELEASED = Path(__file__).parent / "released"


def assert_same(a, b):
    for name, table in vars(a).items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(b, name), table, check_exact=True, obj=name)
    for name in ("weights", "losses", "standardised", "funds", "fund_sd"):
        ours, theirs = getattr(a, name), getattr(b, name)
        assert list(ours) == list(theirs)
        for key, frame in ours.items():
            pd.testing.assert_frame_equal(theirs[key], frame, check_exact=True, obj=name)
    assert a.meta == b.meta


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the report is most of the time that a save takes."""
    monkeypatch.setattr(covrank.reports, "html_report", lambda run: "")


@pytest.mark.slow
@pytest.mark.parametrize("dated", [True, False])
def test_a_result_comes_back_whole_whatever_its_names(backtest, market, tmp_path, dated):
    market.iloc[150:, 0] = np.nan
    market.iloc[250, 1] = 3.0
    returns = market.set_axis(NAMES, axis=1).reset_index(drop=True) if not dated else market
    estimators = dict.fromkeys(NAMES, "covm1") | {"sgf": SGF(factors=1), "equal": "equal"}
    result = backtest(
        returns, estimators, refit_every=80, accounting="constant", cost_bps=1, horizon=4
    )
    assert len(result.losses) == 4
    assert len(result.decisive) == 1
    assert_same(result, covrank.load(result.save(tmp_path / "run")))
    assert "\n'=1+1," in (tmp_path / "run/summary.csv").read_text()


def test_the_files_have_the_documented_columns(backtest, market, tmp_path, no_page):
    result = backtest(market, ["equal", "qis"])
    result.save(tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert ",".join(summary) == (
        "estimator,avg,sd,ir,mcs_pvalue,in_mcs,turnover,gross_leverage,max_drawdown,failures,"
        "fit_seconds,annual_turnover,annual_cost"
    )
    assert summary["sd"].is_monotonic_increasing
    assert list(pd.read_csv(tmp_path / "returns.csv")) == ["date", "equal", "qis"]
    assert ",".join(pd.read_csv(tmp_path / "scores.csv")) == (
        "estimator,loss,value,mcs_pvalue,in_mcs,span_pvalue"
    )
    assert ",".join(pd.read_csv(tmp_path / "tests.csv")) == (
        "estimator,reference,figure,difference,pvalue,adjusted_pvalue"
    )
    assert ",".join(pd.read_csv(tmp_path / "calibration.csv")) == (
        "estimator,portfolio,bias,bias_low,bias_high,exceedances,coverage_pvalue,"
        "independence_pvalue,worst_year,zone,shortfall,horizon_bias"
    )
    weights = pd.read_parquet(tmp_path / "weights.parquet")
    assert list(weights) == ["date", "estimator", "asset", "weight"]
    wide = weights.query("estimator == 'qis'").pivot(index="date", columns="asset", values="weight")
    np.testing.assert_array_equal(wide, result.weights["qis"])
    meta = json.loads((tmp_path / "run.json").read_text())
    assert meta["format_version"] == 4
    assert meta["config"]["backtest"]["first_trade"] == 100
    assert meta["config"]["ranking"]["block_length"] >= 1
    market.iloc[3, 3] += 1e-9
    assert meta["data"]["hash"] != backtest(market, ["equal"]).meta["data"]["hash"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    market = simulate_market(260, 6, seed=1)
    options = {"refit_every": 20, "replications": 100}
    old = covrank.backtest(market, ["equal", "qis"], 100, **options)
    new = covrank.backtest(market, ["covm1"], 120, **options)
    return old, old.save(tmp_path_factory.mktemp("stored")), new


@pytest.fixture
def saved(stored, tmp_path, no_page):
    """A result, a folder that holds it, and another result."""
    old, folder, new = stored
    return old, shutil.copytree(folder, tmp_path / "run"), new


def test_a_save_that_fails_leaves_the_earlier_run(saved, monkeypatch):
    old, folder, new = saved

    def full_disk(run):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(covrank.reports, "html_report", full_disk)
    with pytest.raises(covrank.RunError, match="No space left"):
        new.save(folder)
    assert_same(old, covrank.load(folder))
    assert not (folder / ".draft").exists()


def test_a_death_while_files_are_moved_into_place_leaves_the_new_run(saved, tmp_path):
    old, folder, new = saved
    shutil.move(new.save(tmp_path / "new"), folder / ".commit")
    (folder / ".commit/returns.csv").replace(folder / "returns.csv")
    (folder / "notes.txt").write_text("mine")
    assert_same(new, covrank.load(folder))
    assert_same(old, covrank.load(old.save(folder)))
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.fixture
def meanwhile(tmp_path, monkeypatch):
    """A run in the middle of its save takes a step after each look at a file, if it may."""

    def patch(step):
        def look(path, real):
            found = real(path)
            with suppress(Timeout), FileLock(tmp_path / ".lock", timeout=0):
                step(path)
            return found

        for name in ("exists", "is_file"):
            monkeypatch.setattr(Path, name, partialmethod(look, getattr(Path, name)))

    shutil.copytree(RELEASED / "format-2", tmp_path / ".commit")
    return patch


def test_a_run_opens_while_its_files_are_moved_into_place(meanwhile, tmp_path):
    def move(path):
        if path.parent.name == ".commit":
            with suppress(FileNotFoundError):
                path.replace(tmp_path / path.name)

    meanwhile(move)
    assert len(covrank.load(tmp_path).scores) > 0


@pytest.mark.parametrize("moment", range(0, 10, 2))
def test_the_files_of_a_run_that_ends_meanwhile_are_ours(meanwhile, tmp_path, moment):
    looks = itertools.count()
    meanwhile(lambda _: next(looks) == moment and _finish(tmp_path))
    check_run_folder(tmp_path)
    assert (tmp_path / "run.json").exists()


def test_files_that_are_not_ours_are_not_overwritten(cli, config, tmp_path):
    (tmp_path / "returns.csv").write_text("my data")
    for out in (".", "returns.csv/run"):
        outcome = cli("run", config(), "--out", out)
        assert outcome.status == 2
        assert "returns.csv" in outcome.err
    assert (tmp_path / "returns.csv").read_text() == "my data"


@pytest.mark.parametrize(
    "name",
    [
        "run.json",
        "summary.csv",
        "returns.csv",
        "weights.parquet",
        "scores.csv",
        "calibration.csv",
        "tests.csv",
        "tables/funds.parquet",
        "tables/losses.parquet",
    ],
)
def test_a_damaged_file_is_named(saved, name):
    file = saved[1] / name
    file.write_bytes(file.read_bytes()[:130])
    with pytest.raises(covrank.ConfigError, match=f"{name} is missing or damaged"):
        covrank.load(saved[1])


def test_a_later_format_is_refused(saved):
    (saved[1] / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(covrank.ConfigError, match="upgrade covrank"):
        covrank.load(saved[1])


@pytest.mark.parametrize("version", ["format-1", "format-2", "format-3", "format-4"])
def test_folders_of_every_released_format_open_whole(cli, tmp_path, version):
    """The stored folders come from a simulated market. They are never written anew."""
    folder = shutil.copytree(RELEASED / version, tmp_path / "run")
    result = covrank.load(folder)
    np.testing.assert_allclose(
        100 * np.sqrt(252) * result.returns.std()[result.summary.index], result.summary["sd"]
    )
    assert all(np.allclose(weights.sum(axis=1), 1) for weights in result.weights.values())
    assert min(map(len, (result.events, result.loadings, result.validation, result.fits))) > 0
    assert cli("report", folder).status == 0
    page = (folder / "report.html").read_text()
    assert "sgf" in page
    assert ("QLIKE" in page) == (version != "format-1") == (len(result.scores) > 0)


def test_the_fourth_format_keeps_causes_the_bias_on_sums_and_the_judge_own(tmp_path):
    result = covrank.load(shutil.copytree(RELEASED / "format-4", tmp_path / "run"))
    assert "side_undated" in set(result.events["cause"])
    assert result.calibration["horizon_bias"].notna().all()
    assert list(result.between().summary.index) == list(
        result.losses["own"].mean().sort_values().index
    )


def test_the_events_of_an_earlier_format_get_the_causes_that_their_wording_tells(tmp_path, no_page):
    folder = shutil.copytree(RELEASED / "format-3", tmp_path / "run")
    earlier = [
        ("note", "In 'sgf', the units seem wrong: its risk is 1,900% a year.", "units"),
        ("note", "Left out for all estimators while a model from files lacked them", "not_covered"),
        ("note", "Fund 'f' has 3.0% of its weight outside the universe on average", "fund_outside"),
        ("note", "Side table 'caps' is unused: no estimator or key names it.", "side_unused"),
        ("note", "Side table 'caps': the dates were read day first", "side_reading"),
        ("note", "Never in the universe: S01.", ""),
        ("limit", "the limits, or an asset, kept the signal from its target", "signal"),
        ("limit", "an asset that could not be traded kept the weights from meeting it", ""),
        ("masked", "spike: +80%, and back on the next row", "spike"),
    ]
    with (folder / "events.csv").open("a", encoding="utf-8") as file:
        file.writelines(f',,1,{kind},,,"{detail}"\n' for kind, detail, _ in earlier)
    result = covrank.load(folder)
    assert list(result.events)[-2:] == ["detail", "cause"]
    assert list(result.events["cause"]) == ["TuningWarning", *(row[-1] for row in earlier)]
    assert list(result.events["estimator"][1:3]) == ["sgf", ""]
    assert result.calibration["horizon_bias"].isna().all()
    assert_same(result, covrank.load(result.save(tmp_path / "again")))


def test_a_first_format_is_saved_again_and_compared_by_the_loss_that_it_has(cli, saved, tmp_path):
    first = shutil.copytree(RELEASED / "format-1", tmp_path / "first")
    result, folder = covrank.load(first), saved[1]
    both = cli("compare", first, folder, "--format", "csv")
    assert both.out.count("\n") == 1 + len(result.summary) + 2
    assert not re.search(
        "differ in [^.]*(loss|horizon|limits)",
        (tmp_path / "runs/comparison/comparison.md").read_text(),
    )
    refused = cli("compare", first, folder, "--loss", "qlike")
    assert refused.status == 2
    assert "run its config again to get qlike" in refused.err
    assert_same(result, covrank.load(result.save(folder)))
    assert (folder / "scores.csv").read_text().count("\n") == 1


@pytest.mark.parametrize(("version", "name"), [(1, "scores.csv"), (2, "tests.csv")])
def test_a_users_file_in_an_earlier_format_is_not_taken_for_ours(stored, tmp_path, version, name):
    earlier = shutil.copytree(RELEASED / f"format-{version}", tmp_path / "earlier")
    (earlier / name).write_text("mine")
    with pytest.raises(covrank.ConfigError, match=f"{name} is not covrank's"):
        stored[0].save(earlier)


def test_a_result_is_built_from_the_first_releases_arguments(stored):
    names = "summary details returns gross_returns weights rebalances universe fits loadings"
    names += " validation events meta investable"
    result = covrank.Result(*(getattr(stored[0], name) for name in names.split()))
    assert result.investable is stored[0].investable
    assert repr(result) == repr(stored[0])
    assert "QLIKE" not in covrank.reports.html_report(result)


def test_side_tables_are_recorded_by_their_values(backtest, market):
    groups = pd.Series(list("aabbcc"), market.columns)
    limits = [{"groups": "sectors", "max": 0.5}]
    one, other = (
        backtest(market, ["qis"], side={"sectors": labels}, limits=limits)
        for labels in (groups, groups.replace("c", "d"))
    )
    assert one.meta["config"]["side"] == {"sectors": {"by": "asset", "kind": "values", "lag": 0}}
    digest = one.meta["data"]["side"]["sectors"]["hash"]
    assert digest != other.meta["data"]["side"]["sectors"]["hash"]
    page = covrank.reports.html_report(one)
    assert digest in page
    assert "at most 0.5 in each group of sectors" in page
