"""A config run again over windows and sub-universes."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import BacktestWarning, ConfigError
from covrank._config.config import load_config
from covrank._execution import Runner
from covrank._pipeline import lay_out, run_plan
from covrank._studies.robustness.design import make_design
from covrank.data import simulate_market
from covrank.reports._internal import robustness_cautions, robustness_headline

QUARTERLY = "window = 100\nrefit_every = 60"
LIMIT = "[[portfolio.limit]]\n"
PLUGINS = """
import os
import numpy as np

class Spy:
    def __init__(self, log):
        self.log = log

    def fit(self, X, *, assets, dates):
        if os.path.exists(self.log + ".stop") and os.path.getsize(self.log) > 200:
            raise KeyboardInterrupt
        with open(self.log, "a") as file:
            print(len(X), dates[-1].date(), *assets, file=file)
        self.covariance_ = np.diag(X.var(axis=0))
        return self

class NeedsRows:
    def fit(self, X):
        if len(X) < 100:
            raise ValueError("too few rows for me")
        self.covariance_ = np.cov(X.T)
        return self
"""

pytestmark = pytest.mark.filterwarnings("ignore::covrank.BacktestWarning")


@pytest.fixture
def market():
    return simulate_market(260, 10, seed=1).set_axis(list("ABCDEFGHIJ"), axis=1)


@pytest.fixture
def write(config, tmp_path):
    """Writes a config. `table` is the body of [robustness], and `more` holds other tables."""
    (tmp_path / "plugins.py").write_text(PLUGINS)

    def write(*estimators, table="windows = [50, 100]\ndraws = 2", more="", **options):
        options = {"backtest": QUARTERLY} | options
        return config(*estimators, more=f"{more}\n[robustness]\n{table}", **options)

    return write


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").touch()
    return tmp_path / "log"


@pytest.fixture
def spy(log):
    return f"use = \"plugins.py:Spy\"\nlog = '{log}'"


def run(config, out=None):
    return covrank.robustness(config, out, jobs=1)


def design(config):
    return make_design(*load_config(config))


def seated(found, draw):
    """The assets of a draw at each refit."""
    return ["".join(found.pool.panel.returns.columns[row]) for row in found.seats(draw)]


@pytest.mark.slow
def test_each_run_is_a_backtest_of_its_assets_on_the_same_rows(write, market, backtest):
    study = run(write("equal", "qis", "sample", table="windows = [100, 50]\ndraws = 2\nassets = 4"))
    assert list(study.scores) == ["window", "draw", "estimator", "loss", "value", "rank", "in_mcs"]
    assert study.dates.equals(market.index[100:])
    runs = study.scores.groupby(["window", "draw"])
    assert list(runs.groups) == [(50, 0), (50, 1), (100, 0), (100, 1)]
    for (window, draw), rows in runs:
        assets = study.universes.query(f"draw == {draw}")["asset"].tolist()
        assert len(assets) == 4
        options = {"window": int(window), "first_trade": 100, "refit_every": 60}
        alone = backtest(market[assets], ["equal", "qis", "sample"], **options).scores
        assert rows["estimator"].tolist() == alone["estimator"].tolist()
        np.testing.assert_allclose(rows["value"], alone["value"], rtol=1e-9)
        assert rows["in_mcs"].tolist() == alone["in_mcs"].tolist()
        assert rows["rank"].tolist() == alone.groupby("loss")["value"].rank().tolist()

    own = study.scores.query("loss == 'variance'").set_index(["window", "draw", "estimator"])
    values = own["value"].unstack()
    summary = study.summary.query("loss == 'variance'").set_index("estimator")
    for label in values:
        assert summary.at[label, "wins"] == (values.idxmin(axis=1) == label).mean()
        assert summary.at[label, "in_mcs"] == own["in_mcs"].unstack()[label].mean()
        gaps = 100 * (values[label] / values.min(axis=1) - 1)
        assert summary.at[label, "worst_gap"] == pytest.approx(gaps.max())
    assert summary["wins"].is_monotonic_decreasing


def test_draws_depend_on_the_seed_and_the_names_alone(write, market):
    def draws(table="", **options):
        found = design(write(table=f"windows = 100\nassets = 5\n{table}", **options))
        return [sorted(seated(found, draw)[0]) for draw in found.draws]

    first = draws()
    assert len(first) == 20
    assert len({tuple(names) for names in first}) > 15
    assert {name for names in first for name in names} == set(market)
    assert draws("draws = 3") == first[:3]
    assert draws("draws = 3", returns=market.iloc[:, ::-1]) == first[:3]
    assert draws("draws = 3\nseed = 1") != first[:3]


def test_later_rows_change_no_earlier_seat_and_a_draw_keeps_its_size(write, market):
    table = "windows = [30, 50]\ndraws = 6"
    options = {"table": table, "backtest": "window = 50\nrefit_every = 20"}
    before = design(write(**options))
    ragged = market.assign(K=market["A"][::-1].to_numpy())
    ragged.iloc[140:, :4], ragged.iloc[:120, -1] = np.nan, np.nan  # four die, and K lists
    after = design(write(returns=ragged, **options))
    early = int((after.pool.stops <= 140).sum())
    for draw in before.draws:
        assert seated(before, draw)[:early] == seated(after, draw)[:early]
        assert {len(names) for names in seated(after, draw)} == {5}
        assert not set("ABCD") & set(seated(after, draw)[-1])
    assert any(set("ABCD") & set(seated(after, draw)[0]) for draw in after.draws)


def test_fits_see_the_seated_assets_and_only_members(write, market, spy, log, tmp_path):
    spells = pd.DataFrame({"asset": list(market), "start": market.index[0], "end": "2099-01-01"})
    spells.loc[:2, "end"] = f"{market.index[150]:%Y-%m-%d}"
    spells.loc[7:, "start"] = market.index[130]
    spells.to_csv(tmp_path / "members.csv", index=False)
    config = write("equal", spy, table="windows = [50, 100]\ndraws = 2\nassets = 6")
    config.write_text(config.read_text().replace("kind =", 'membership = "members.csv"\nkind ='))
    universes = run(config).universes
    fits = [line.split() for line in log.read_text().splitlines()]
    assert len(fits) == 2 * 2 * 3
    for number, (_, date, *assets) in enumerate(fits):
        row = market.index[market.index.get_loc(date) + 1]
        held = universes.query(f"draw == {number // 6} and first <= @row <= last")["asset"]
        assert assets == held.tolist()
        assert len(assets) == 6
        assert not set(assets) & set("HIJ" if row == market.index[100] else "ABC")


def test_a_halted_asset_stays_a_member_until_it_has_a_price(write, market):
    table = "windows = 100\nassets = 6\ndraws = 1"
    halted = list(seated(design(write(table=table)), 0)[0][:2])
    market.loc[market.index[140:170], halted] = np.nan
    found = design(write(table=table, returns=market))
    assert not set(halted) & set(seated(found, 0)[1])
    member = found.run(0, 100)[1].membership
    assert member[halted].iloc[99:219].all(axis=None)
    assert not member[halted].iloc[219:].any(axis=None)


def test_on_two_calendars_every_run_has_the_schedule_of_the_whole(write, market):
    market.iloc[9::10, :5] = np.nan  # one market's holidays
    options = {"backtest": "window = 50\nrefit_every = 13", "returns": market}
    found = design(write(table="windows = [30, 50]\nassets = 2\ndraws = 6", **options))
    assert any(set(seated(found, draw)[-1]) <= set("FGHIJ") for draw in found.draws)
    assert set(np.diff(found.pool.rows)) != {13}
    for draw, window in found.runs:
        assert lay_out(*found.run(draw, window)).rebalances == found.pool.rows.tolist()


@pytest.mark.slow
def test_a_draw_has_what_the_limits_need_and_meets_them(write, tmp_path):
    groups = pd.Series(list("xxxxxxxxyz"), pd.Index(list("ABCDEFGHIJ"), name="asset"), name="kind")
    groups.to_csv(tmp_path / "kinds.csv")
    more = (
        f'[side.kinds]\npath = "kinds.csv"\nby = "asset"\n{LIMIT}assets = ["A"]\nmin = 0.2\n'
        f'{LIMIT}assets = ["B", "C"]\nmax = 0.01\n{LIMIT}groups = "kinds"\nmax = 0.6\n'
        f'{LIMIT}groups = "kinds"\nonly = ["y"]\nmax = 0.5'
    )
    found = design(write(table="windows = 100\nassets = 5\ndraws = 8", more=more))
    draws = [seated(found, draw)[0] for draw in found.draws]
    assert all("A" in names and len(names) == 5 for names in draws)
    assert {"B" in names for names in draws} == {"I" in names for names in draws} == {True, False}
    for draw in found.draws:
        weights = run_plan(*found.run(draw, 100), Runner(1), None).weights["qis"]
        assert weights["A"].min() >= 0.2 - 1e-9
        assert (weights.filter(["B", "C"]) <= 0.01 + 1e-9).all(axis=None)
        assert (weights.T.groupby(groups).sum() <= 0.6 + 1e-9).all(axis=None)


@pytest.mark.parametrize(("assets", "held"), [(3, 3), (8, 6)])
@pytest.mark.slow
def test_draws_keep_to_the_largest(write, market, spy, log, tmp_path, assets, held):
    (0 * market + np.arange(10, 0, -1)).to_csv(tmp_path / "caps.csv")
    config = write(
        *("equal", spy),
        table=f"windows = 100\ndraws = 3\nassets = {assets}",
        backtest=QUARTERLY + '\nlargest = 6\nsize = "caps"',
        more='[side.caps]\npath = "caps.csv"\nby = "date and asset"',
    )
    drawn = run(config).universes.groupby("draw")["asset"].agg(sorted)
    fitted = [line.split()[2:] for line in log.read_text().splitlines()]
    assert fitted[::3] == [names[:held] for names in drawn]
    assert set().union(*drawn).issubset("ABCDEF") == (assets < 6)


@pytest.mark.parametrize(
    ("estimator", "backtest", "more", "table", "windows", "size"),
    [
        ("qis", "window = 60", "", "", [30, 60, 120], 5),
        ("qis", "window = 100", "", "", [25, 50, 100], 5),
        ("qis", "window = 80\nfirst_trade = 90", "", "", [20, 40, 80], 5),
        ("qis", "window = 30", "", "", [30, 60], 5),
        ("qis", "window = 60\nexpanding = true", "", "", [60], 5),
        ("qis", "window = 60", "[portfolio]\nmax_weight = 0.25", "", [30, 60, 120], 8),
        ("qis", "window = 60", "[portfolio]\nmax_weight = 0.105", "", [30, 60, 120], None),
        ("qis", "window = 60", "", "assets = 10", [30, 60, 120], None),
        ("sample", "window = 60", "", "windows = [4, 60]", [4, 60], 2),
    ],
)
def test_defaults_suit_the_data(write, estimator, backtest, more, table, windows, size):
    config = write("equal", estimator, backtest=backtest, more=more, table=f"draws = 2\n{table}")
    found = design(config)
    assert (found.windows, found.size) == (windows, size)
    assert len(found.draws) == (1 if size is None else 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": "windows = [50, 300]"}, "robustness.windows.* 300 is too long"),
        ({"table": "windows = [50, 250]"}, "robustness.windows.* too few out-of-sample rows"),
        ({"table": "windows = 120", "backtest": QUARTERLY + "\nfirst_trade = 110"}, "first_trade"),
        ({"table": "windows = [100, 6]\nassets = 8"}, "window of 6 rows and 8 assets.*'sample'"),
        ({"table": "assets = 3", "more": "[portfolio]\nmax_weight = 0.2"}, "3 assets.*max_weight"),
        ({"more": LIMIT + 'assets = ["Z"]\nmax = 0.1'}, "no asset 'Z'"),
        (
            {"table": "assets = 2", "more": LIMIT + 'assets = ["A", "B", "C"]\nmin = 0.1'},
            "need at least 3 assets",
        ),
        ({"table": "assets = 11"}, "assets = 11, but the data has only 10"),
        ({"backtest": QUARTERLY + "\nexpanding = true"}, "all windows are one"),
        ({"more": 'loss = "horizon"'}, "horizon"),
        ({"table": "windows = [50, 50]"}, "different numbers"),
        ({"table": "windows = []"}, "one or more"),
        ({"table": "draws = 0"}, "robustness.draws = 0"),
        ({"table": "assets = 1"}, "robustness.assets = 1"),
        ({"table": "drows = 2"}, "unknown key robustness.drows.*draws"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fit(write, spy, log, options, message):
    with pytest.raises(ConfigError, match=message):
        run(write(spy, "sample", **options))
    assert log.read_text() == ""


@pytest.mark.slow
def test_equal_forecasts_both_win_and_a_failure_loses(write, cli, tmp_path):
    config = write("qis", 'use = "qis"\nlabel = "twin"', "plugins.py:NeedsRows")
    outcome = cli("robustness", config, "--out", "out", "--jobs", 1)
    assert outcome.status == 3
    assert re.search("NeedsRows is not ranked in 2 of 4 runs.*too few rows for me", outcome.err)
    scores = pd.read_csv(tmp_path / "out" / "robustness.csv").query("window == 50")
    failed = scores["estimator"] == "NeedsRows"
    assert scores["rank"][failed].isna().all()
    assert not scores["in_mcs"][failed].any()
    assert (scores["rank"][~failed] == 1).all()
    assert "twin won as often" in " ".join(outcome.out.split())


@pytest.mark.slow
def test_the_command_answers_in_a_sentence_and_a_picture(write, cli, tmp_path):
    config = write('use = "qis"\nlabel = "=<b>qis"', "equal", more='loss = "qlike"')
    outcome = cli("robustness", config, "--jobs", 1)
    assert outcome.status == 0
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert "Fits:" not in outcome.err
    out = tmp_path / "runs" / "config-robustness"
    scores = pd.read_csv(out / "robustness.csv")
    assert set(scores["loss"]) == {"variance", "qlike", "frobenius"}
    won = len(scores.query('loss == "qlike" and rank == 1 and estimator == "\'=<b>qis"'))
    assert re.search(rf"=<b>qis [\w ]+ in {won} of 4 runs", " ".join(outcome.out.split()))
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("<figure") == 2
    assert "<b>qis" not in page
    first, second = pd.read_csv(out / "universes.csv").groupby("draw")["asset"].agg(set)
    assert "not independent" in page
    assert f"{len(first & second) / 5:.0%} of their assets in common" in page


def test_the_answer_names_who_wins_at_other_windows_and_by_other_judges(write):
    study = run(write("equal", "qis", table="windows = [25, 50, 100]\ndraws = 1"))

    def headline(equal_wins):
        scores = study.scores.copy()
        scores["rank"] = 2 - (scores.eval(equal_wins) == (scores["estimator"] == "equal"))
        scores["in_mcs"] = (scores["rank"] == 1) | (scores["window"] == 25)
        return robustness_headline(replace(study, scores=scores))

    assert headline("window < 0")[1:] == ["No other wins more often at any window or by any judge."]
    assert headline("window == 50 or loss == 'qlike'") == [
        "qis had the least risk in 2 of 3 runs, and stayed in the 90% model confidence set in 2.",
        "But equal wins most often at a window of 50; equal by QLIKE.",
    ]


@pytest.mark.slow
def test_a_caution_that_most_runs_have_is_told_whoever_wins_them(write):
    labels = ["qis", "my own qis", "my own qis 2"]
    study = run(write(*(f'use = "qis"\nlabel = "{label}"' for label in labels)))
    texts = [f"{label} put as much as 90% in one asset." for label in labels]
    cautions = {"window": [50, 50, 100, 100], "draw": [0, 1, 0, 1]}
    cautions["caution"] = [*texts, "my own qis forecast an SD of 1%."]
    cautions["kind"] = [*3 * ["concentration"], "own_risk"]
    assert robustness_cautions(replace(study, cautions=pd.DataFrame(cautions))) == [
        f"{texts[0]} That is at window 50, draw 0; 3 of the 4 runs have such a caution."
    ]


def test_the_mask_is_told_also_if_no_draw_holds_what_it_set_aside(write, market):
    table = "windows = 100\nassets = 3\ndraws = 1"
    other = market.columns.difference(run(write(table=table)).universes["asset"])[0]
    market.loc[market.index[200:202], other] = 2, -2 / 3
    config = write(table=table, returns=market)
    config.write_text(config.read_text().replace("kind =", 'mask = ["spike"]\nkind ='))
    assert any("`mask` is on" in caution for caution in robustness_cautions(run(config)))


@pytest.mark.slow
def test_a_stopped_study_goes_on_and_more_draws_reuse_the_first(write, spy, log, cli, tmp_path):
    command = "robustness", write("equal", spy), "--out", "out", "--jobs", 1
    (tmp_path / "log.stop").touch()
    stopped = cli(*command)
    assert (stopped.status, "goes on" in stopped.err) == (130, True)
    assert 0 < len(log.read_text().splitlines()) < 12
    (tmp_path / "log.stop").unlink()
    assert cli(*command).status == 0
    assert len(log.read_text().splitlines()) == 12
    config = write("equal", spy, table="windows = [50, 100]\ndraws = 3")
    resumed = run(config, tmp_path / "out")
    assert len(log.read_text().splitlines()) == 18
    pd.testing.assert_frame_equal(resumed.scores, covrank.robustness(config, jobs=2).scores)


@pytest.mark.slow
def test_a_shared_cache_serves_another_mandate(write, spy, log, cli, tmp_path):
    covrank.robustness(write("equal", spy), jobs=1, cache=tmp_path / "shared")
    fitted = log.read_text()
    other = write("equal", spy, more="[portfolio]\nlong_only = true")
    assert cli("robustness", other, "--jobs", 1, "--cache", "shared", "--out", "out").status == 0
    assert log.read_text() == fitted != ""
    assert not (tmp_path / "out/cache").exists()


OWN_JUDGES = """
reference = "model"
loss = "fund:held"
losses = {mine = "loss.py:absolute"}
[side.held]
path = "held.csv"
by = "date and asset"
[[fund]]
weights = "held"
[side.tiny]
path = "tiny.csv"
by = "date and asset"
[[fund]]
weights = "tiny"
"""


@pytest.mark.slow
def test_files_select_funds_costs_and_own_losses_run_in_every_draw(write, market, tmp_path):
    covered = market.iloc[:, :7]
    for row in range(90, 260, 30):
        covered.iloc[row - 89 : row + 1].cov().to_csv(
            tmp_path / f"cov_{market.index[row]:%Y-%m-%d}.csv"
        )
    (market.iloc[[50]] * 0 + 0.1).to_csv(tmp_path / "held.csv")
    pd.DataFrame({"A": [1.0]}, market.index[[50]]).to_csv(tmp_path / "tiny.csv")
    (tmp_path / "loss.py").write_text("def absolute(c, X): return abs(X**2 - c.diagonal()).sum(1)")
    path = write(
        "qis",
        'use = "files"\nlabel = "model"\npath = "cov_{date}.csv"',
        'use = "select"\nlabel = "chosen"',
        table="windows = [50, 100]\ndraws = 2\nassets = 4",
        backtest=f"{QUARTERLY}\ncost_bps = 10",
        more=OWN_JUDGES,
    )
    study = run(path, tmp_path / "out")
    assert study.pool == 7
    assert study.universes.groupby("draw").size().tolist() == [4, 4]
    assert set(study.universes["asset"]) <= set(covered)
    ranks = study.scores.dropna().groupby("loss")["rank"].count()
    assert ranks[["net", "fund:held", "mine"]].tolist() == [12, 12, 12]
    assert "fund:tiny" not in ranks
    assert "side_unused" not in set(study.cautions["kind"])
    assert "Fund 'tiny' is no judge here" in " ".join(robustness_cautions(study))
    assert "held" in " ".join(robustness_headline(study))


def side(name, table, by, folder, more=""):
    """Writes a side table, and returns its part of a config."""
    table.rename_axis("asset" if by == "asset" else "date").to_csv(folder / f"{name}.csv")
    return f'[side.{name}]\npath = "{name}.csv"\nby = "{by}"\n{more}\n'


def assert_runs_are_backtests(study, market, backtest, **options):
    for draw, rows in study.scores.groupby("draw"):
        assets = study.universes.query(f"draw == {draw}")["asset"].tolist()
        alone = backtest(market[assets], ["equal", "qis"], **{"refit_every": 60} | options).scores
        assert rows["loss"].tolist() == alone["loss"].tolist()
        np.testing.assert_allclose(rows["value"], alone["value"], rtol=1e-8)


ONE_WINDOW = "windows = 100\ndraws = 2"


def test_a_table_is_called_unused_only_if_the_config_does_not_use_it(write, market, tmp_path):
    kinds = pd.Series(list("xxxxxxxxxz"), market.columns, name="kind")
    more = side("kinds", kinds, "asset", tmp_path) + side("idle", kinds, "asset", tmp_path)
    more += f'{LIMIT}groups = "kinds"\nonly = ["z"]\nmax = 0.1'
    study = run(write(table="windows = 100\ndraws = 3\nassets = 2", more=more))
    assert (study.universes["asset"] == "J").sum() < 3
    [unused] = study.cautions.query("kind == 'side_unused'")["caution"].unique()
    assert "'idle'" in unused
    assert unused in robustness_cautions(study)


@pytest.mark.slow
def test_risk_parity_is_judged_by_own_and_the_sd_casts_no_vote(write, market, backtest, tmp_path):
    budgets = pd.Series(np.arange(1.0, 11), market.columns, name="share")
    more = side("b", budgets, "asset", tmp_path)
    more += '[portfolio]\nrule = "risk_parity"\nbudgets = "b"\ntarget_sd = 10'
    study = run(write(table=ONE_WINDOW, more=more))
    rule = {"rule": "risk_parity", "budgets": "b", "target_sd": 10, "side": {"b": budgets}}
    assert_runs_are_backtests(study, market, backtest, **rule)
    assert study.loss == "own"
    scores = study.scores.assign(
        rank=2 - ((study.scores["loss"] == "variance") == (study.scores["estimator"] == "equal"))
    )
    assert "equal" not in " ".join(robustness_headline(replace(study, scores=scores)))


@pytest.mark.slow
def test_a_tracker_follows_the_drawn_members_of_its_index(write, market, backtest, tmp_path):
    index = 0 * market.iloc[::20] + np.arange(1, 11) / 55
    more = side("index", index, "date and asset", tmp_path)
    more += '[portfolio]\nbenchmark = "index"\nlong_only = true\nmax_assets = 3\n'
    study = run(write(table=ONE_WINDOW, more=f'{more}{LIMIT}relative_to = "index"\nmax = 0.5'))
    assert study.assets == 6
    assert "index_lacks_assets" not in set(study.cautions["kind"])
    mandate = {"long_only": True, "max_assets": 3, "limits": [{"relative_to": "index", "max": 0.5}]}
    tracked = {"benchmark": "index", "side": {"index": index}}
    assert_runs_are_backtests(study, market, backtest, **mandate, **tracked)


@pytest.mark.slow
def test_draws_trade_on_listed_dates_in_the_base_currency(write, market, backtest, tmp_path):
    rates = pd.DataFrame({"JPY": 100 * (1 + market["A"][::-1].to_numpy()).cumprod()}, market.index)
    codes = pd.Series(5 * ["USD", "JPY"], market.columns, name="code")
    costs = pd.Series(np.arange(1.0, 11), market.columns, name="bps")
    more = side("rates", rates, "date", tmp_path) + side("codes", codes, "asset", tmp_path)
    more += side("costs", costs, "asset", tmp_path)
    more += '[currency]\nbase = "USD"\nof = "codes"\nrates = "rates"\nper = "USD"'
    dates = [date.date() for date in market.index[[50, 130, 170, 230]]]
    listed = f"refit_every = [{', '.join(map(str, dates))}]"
    study = run(
        write(table=ONE_WINDOW, backtest=f'window = 100\ncost_bps = "costs"\n{listed}', more=more)
    )
    assert study.dates[0] == market.index[131]
    assert "net" in set(study.scores["loss"])
    yen = market.columns[codes == "JPY"]
    market[yen] = (1 + market[yen]).mul(rates["JPY"].shift() / rates["JPY"], axis=0) - 1
    options = {"refit_every": dates, "cost_bps": "costs", "side": {"costs": costs}}
    assert_runs_are_backtests(study, market, backtest, **options)


@pytest.mark.slow
def test_no_other_output_is_overwritten(write, cli, tmp_path):
    config = write(table="windows = 100\ndraws = 1")
    assert cli("run", config, "--out", "run", "--jobs", 1).status == 0
    assert cli("robustness", config, "--out", "study", "--jobs", 1).status == 0
    pages = {name: (tmp_path / name / "report.html").read_bytes() for name in ("run", "study")}
    assert cli("robustness", config, "--out", "run").status == 2
    assert cli("run", config, "--out", "study").status == 2
    assert pages == {name: (tmp_path / name / "report.html").read_bytes() for name in pages}


def test_the_user_is_told_of_one_draw_and_of_what_the_runs_warn_of(write):
    backtest = QUARTERLY + '\naccounting = "constant"\ncost_bps = 5'
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BacktestWarning)
        study = run(write(table="windows = [50, 100]\nassets = 10", backtest=backtest))
    told = [str(warning.message) for warning in caught]
    assert sum("there is one draw" in text for text in told) == 1
    assert sum("cost_bps has no effect" in text for text in told) == 1
    assert study.scores["draw"].unique().tolist() == [0]
