from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import decomposition

from covrank import ConfigError, model_confidence_set
from covrank._studies.forecast.study import forecast_study
from covrank.estimators import SGF, SLSF

DESIGN = {"target": '"y"', "horizons": [1, 3], "lags": [0, 2], "factors": [1, 2], "window": 60}
PLUGINS = """
import ctypes, os
import numpy as np

class FirstSeries:
    def __init__(self, factors=1, log=None):
        self.factors, self.log = factors, log

    def fit(self, X):
        if self.log:
            with open(self.log, "a") as file:
                print(self.factors, X.flags.writeable, file=file)
        return self

    def transform(self, X):
        return X[:, 1 : 1 + self.factors]

class FailsWithTwo(FirstSeries):
    def transform(self, X):
        return X[:, :1] * (np.nan if self.factors == 2 else 1)

class NoFactors(FirstSeries):
    def transform(self, X):
        return np.zeros((len(X), self.factors))

class InPlace(FirstSeries):
    def fit(self, X):
        ctypes.memset(X.ctypes.data, 0, X.nbytes)  # as compiled code may, read-only or not
        return self

class Interrupted(FirstSeries):
    def fit(self, X):
        if os.path.exists(self.log + ".stop") and len(np.loadtxt(self.log, str, ndmin=2)) == 25:
            raise KeyboardInterrupt
        return super().fit(X)
"""


@pytest.fixture
def series():
    """Stationary series with two persistent factors; the first is the target."""
    rng = np.random.default_rng(0)
    factors = pd.DataFrame(rng.normal(size=(90, 2))).ewm(alpha=0.4).mean().to_numpy()
    values = 3 * factors @ rng.normal(size=(2, 8)) + rng.normal(size=(90, 8))
    dates = pd.date_range("2000-01-01", periods=90, freq="MS")
    return pd.DataFrame(5 + values * rng.uniform(0.1, 10, 8), dates, list("yabcdefg"))


@pytest.fixture
def write(tmp_path, series):
    """Writes a FRED-MD file and a config. `uses` are bodies of [[estimator]] tables, less "use"."""

    def write(*uses, levels=series, code=1, data="", **design):
        codes = pd.DataFrame(str(code), ["Transform:"], levels.columns)
        body = levels.set_axis(levels.index.strftime("%Y-%m-%d"))
        pd.concat([codes, body]).to_csv(tmp_path / "macro.csv", index_label="sasdate")
        (tmp_path / "plugins.py").write_text(PLUGINS)
        lines = ["[data]", 'path = "macro.csv"', data, "[ranking]", "replications = 200"]
        lines += ["[forecast]", *(f"{key} = {value}" for key, value in (DESIGN | design).items())]
        lines += [f"[[estimator]]\nuse = {use}" for use in uses]
        (tmp_path / "study.toml").write_text("\n".join(lines))
        return tmp_path / "study.toml"

    return write


def run(config):
    return forecast_study(config, jobs=1)


@pytest.fixture
def command(cli):
    return lambda config, out: cli("study", "forecast", config, "--out", out, "--jobs", 1)


def test_forecasts_are_those_of_a_naive_regression(write, series):
    forecasts = run(write('"pca"')).forecasts
    assert forecasts.groupby("horizon").size().to_dict() == {1: 8 * 30, 3: 8 * 28}
    assert set(forecasts[::11]["estimator"]) == {"pca", "No factors"}
    for row in forecasts[::11].itertuples():
        window, future = series[: row.origin][-60:], series["y"][row.origin :][1:]
        scores = decomposition.PCA(row.factors).fit_transform(window / window.std())
        scores = scores[:, :0] if row.estimator == "No factors" else scores
        regressors = pd.DataFrame(scores, window.index).assign(
            constant=1, **{f"lag {k}": window["y"].shift(k) for k in range(row.lags + 1)}
        )
        ahead = sum(window["y"].shift(-k) for k in range(1, row.horizon + 1)) / row.horizon
        fit = sm.OLS(ahead, regressors, missing="drop").fit()
        assert row.forecast == pytest.approx(fit.params @ regressors.iloc[-1])
        assert row.actual == pytest.approx(future[: row.horizon].mean())


def test_the_summary_scores_the_squared_errors_against_pca(write):
    study = run(write('"poet"', '"plugins.py:NoFactors"', horizons=5))
    rows = study.forecasts.query("lags == 2 and factors == 2").set_index(["origin", "estimator"])
    losses = ((rows["forecast"] - rows["actual"]) ** 2).unstack()[["PCA", "poet", "NoFactors"]]
    cell = study.summary.query("lags == 2 and factors == 2").set_index("estimator")
    cell = cell.drop("No factors")
    np.testing.assert_allclose(cell["relative_mse"], losses.mean() / losses["PCA"].mean())
    assert cell["block_length"].min() >= 5
    found = model_confidence_set(
        losses, replications=200, block_length=int(cell["block_length"].min())
    )
    assert cell["mcs_pvalue"].to_dict() == found.pvalues.to_dict()
    assert list(cell.index[cell["in_mcs"]]) == found.included


def test_the_model_without_factors_is_tested_against_the_estimators(write):
    study = run(write('"poet"', horizons=1, lags=0, factors=2))
    rows = study.forecasts.set_index(["origin", "estimator"])
    losses = ((rows["forecast"] - rows["actual"]) ** 2).unstack()[["PCA", "poet", "No factors"]]
    last = study.summary.iloc[-1]
    assert last["estimator"] == "No factors"
    assert last["relative_mse"] == pytest.approx(losses["No factors"].mean() / losses["PCA"].mean())
    pvalues = model_confidence_set(losses, replications=200).pvalues
    assert last["mcs_pvalue"] == pvalues["No factors"]
    assert "No factors" not in set(study.fits["estimator"])


def test_a_users_label_is_not_taken_for_the_model_without_factors(write):
    summary = run(write('"poet"\nlabel = "No factors"', horizons=1, lags=0, factors=2)).summary
    assert summary["estimator"].tolist() == ["PCA", "No factors", "No factors (built in)"]
    assert summary["mse"].is_unique


@pytest.mark.parametrize(("standardise", "looks_ahead"), [("window", False), ("sample", True)])
@pytest.mark.slow
def test_only_whole_sample_standardising_looks_ahead(write, series, standardise, looks_ahead):
    cut, changed = series.index[75], series.copy()
    changed[76:] = changed[76:] * np.arange(2, 10) + 1
    changed.iloc[76:, 3] = np.nan
    uses = '"poet"', '"saf"\ngamma = 0.1'
    before, after = (
        run(write(*uses, levels=levels, factors=2, standardise=f'"{standardise}"')).forecasts
        for levels in (series, changed)
    )
    before, after = (table.query("estimator != 'No factors'") for table in (before, after))
    same = before["forecast"] == after["forecast"]
    assert same[before["origin"] <= cut].all() != looks_ahead
    assert not same[before["origin"] > cut].any()


@pytest.mark.slow
def test_the_papers_estimators_are_the_default_and_use_the_papers_grid(write, series):
    study = run(write(horizons=1, factors=2, window=70))
    assert study.summary["estimator"].unique().tolist() == [
        *("PCA", "SOFAR", "SAF", "SGF scad", "SGF mcp", "SLSF scad", "SLSF mcp"),
        "No factors",
    ]
    assert study.summary["relative_mse"].between(0.5, 2).all()
    window = ((series[:70] - series[:70].mean()) / series[:70].std()).to_numpy()
    alone = SGF(2, grid=np.geomspace(0.1, 15, 40) / 2).fit(window)
    assert study.fits.query("estimator == 'SGF scad'")["gamma"].iloc[0] == pytest.approx(
        alone.gamma_
    )


@pytest.mark.parametrize(
    ("use", "model", "steps"),
    [("sgf", SGF, np.linspace(0.1, 15, 150)), ("slsf", SLSF, np.arange(0.001, 2, 0.05))],
)
def test_even_grids_have_the_authors_steps(write, series, use, model, steps):
    config = write(f'"{use}"\nstarts = 2', horizons=1, factors=2, window=70, grids='"even"')
    gammas = run(config).fits.query("estimator == @use")["gamma"].to_numpy()
    multipliers = gammas / np.sqrt(np.log(8 * 2) / 70)
    assert np.abs(multipliers[:, None] - steps).min(axis=1).max() < 1e-9
    window = ((series[:70] - series[:70].mean()) / series[:70].std()).to_numpy()
    assert gammas[0] == pytest.approx(model(2, grid=steps / 2, starts=2).fit(window).gamma_)


def test_an_estimator_that_overwrites_its_window_spoils_no_other(write):
    alone, beside = (run(write(*first, '"poet"')) for first in ((), ('"plugins.py:InPlace"',)))
    ours = [study.forecasts.query("estimator == 'poet'")["forecast"] for study in (alone, beside)]
    np.testing.assert_array_equal(*ours)


@pytest.mark.slow
def test_a_stopped_study_goes_on_and_computes_only_what_is_new(write, series, tmp_path, command):
    log, out = tmp_path / "log", tmp_path / "out"
    use = f"\"plugins.py:Interrupted\"\nlog = '{log}'"
    log.write_text("0 0\n")
    (tmp_path / "log.stop").touch()
    stopped = command(write(use), out)
    assert (stopped.status, "goes on" in stopped.err) == (130, True)
    (tmp_path / "log.stop").unlink()
    assert command(write(use), out).status == 0
    assert len(log.read_text().splitlines()) == 1 + 60

    resumed = forecast_study(write(use, lags=1), out, jobs=1)
    assert len(log.read_text().splitlines()) == 1 + 60
    series.iloc[-2, 1] += 1  # only the last window holds this row
    forecast_study(write(use, levels=series), out, jobs=1)
    assert len(log.read_text().splitlines()) == 1 + 62
    series.iloc[-2, 1] -= 1
    fresh = run(write(use, lags=1))
    pd.testing.assert_frame_equal(resumed.forecasts, fresh.forecasts)
    pd.testing.assert_frame_equal(resumed.fits, fresh.fits)


def test_one_read_only_fit_per_window_serves_all_horizons_and_lags(write, tmp_path):
    run(write(f"\"plugins.py:FirstSeries\"\nlog = '{tmp_path / 'log'}'"))
    assert (tmp_path / "log").read_text().splitlines() == ["1 False", "2 False"] * 30


@pytest.mark.slow
def test_workers_give_the_same_forecasts(write):
    config = write('"plugins.py:FirstSeries"', '"sklearn.decomposition:PCA"\nlabel = "peer"')
    alone, spread = run(config), forecast_study(config, jobs=2)
    pd.testing.assert_frame_equal(alone.forecasts, spread.forecasts, check_exact=True)
    np.testing.assert_allclose(alone.summary.query("estimator == 'peer'")["relative_mse"], 1)


def test_a_ragged_series_is_left_out_of_just_the_windows_that_it_does_not_fill(write, series):
    ragged = series.copy()
    ragged.iloc[:10, 1], ragged.iloc[85:, 2], ragged.iloc[:62, 3] = np.nan, np.nan, 1.0
    study, dates = run(write('"pca"', levels=ragged)), series.index
    assert study.exclusions.to_numpy().tolist() == [
        ["a", "missing values", dates[59], dates[68], 10],
        ["c", "constant", dates[59], dates[61], 3],
        ["b", "missing values", dates[85], dates[88], 4],
    ]
    without = run(write('"pca"', levels=ragged, data='exclude = ["b"]'))
    same = study.forecasts["forecast"] == without.forecasts["forecast"]
    unaffected = study.forecasts.eval("origin >= @dates[85] or estimator == 'No factors'")
    assert same.tolist() == unaffected.tolist()


def test_the_study_runs_where_the_transformed_target_has_values(write, series):
    levels = series.cumsum()
    levels.iloc[-2:, 0] = np.nan
    study = run(write('"pca"', levels=levels, code=2))
    assert study.dates.tolist() == series.index[1:-2].tolist()
    assert study.exclusions.empty
    cut = run(write('"pca"', data='start = 2000-03-01\nend = "2007-02"'))
    assert cut.dates.tolist() == series.index[2:86].tolist()


def test_the_command_prints_the_table_and_writes_the_folder(write, tmp_path, command):
    config, out = write('"poet"\nlabel = "=<script>alert(1)"'), tmp_path / "out"
    outcome = command(config, out)
    assert outcome.status == 0
    lines = outcome.out.splitlines()
    summary = pd.read_csv(out / "summary.csv")
    row = [line for line in lines if line.startswith("No factors")][-1]
    assert f"{summary['relative_mse'].iloc[-1]:.4f}" in row
    assert max(map(len, lines)) <= 80
    assert set(summary["estimator"]) == {"PCA", "'=<script>alert(1)", "No factors"}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("<figure>") == 4
    assert "<script>alert" not in page


def test_a_failing_plugin_is_named_and_takes_no_other_down(write, tmp_path, command):
    outcome = command(write('"plugins.py:FailsWithTwo"', '"poet"'), tmp_path / "out")
    assert outcome.status == 3
    assert "FailsWithTwo failed in 30 of 60 fits" in outcome.err
    assert "not finite" in outcome.err
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    failed = (summary["estimator"] == "FailsWithTwo") & (summary["factors"] == 2)
    assert summary["mcs_pvalue"].isna().tolist() == failed.tolist()


def test_a_plugin_that_cannot_be_imported_fails_alone(write, tmp_path):
    (tmp_path / "broken.py").write_text("import a_module_that_is_not_there")
    study = run(write('"broken.py:Any"', horizons=1, lags=0, factors=1))
    assert study.summary["failures"].tolist() == [0, 30, 0]
    assert "a_module_that_is_not_there" in study.fits["failure"].iloc[1]


def test_the_user_is_told_of_empty_factors(write, tmp_path, command):
    outcome = command(write('"plugins.py:NoFactors"', horizons=1, factors=2), tmp_path / "out")
    assert "NoFactors left factors empty in 30 of 30 fits" in outcome.err
    assert "PCA left" not in outcome.err


def test_another_runs_folder_is_refused(write, tmp_path, command):
    (tmp_path / "summary.csv").write_text("mine")
    outcome = command(write('"pca"'), tmp_path)
    assert outcome.status == 2
    assert "would be overwritten" in outcome.err
    assert (tmp_path / "summary.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("use", "options", "message"),
    [
        ('"pca"', {"target": '"Y"'}, "no series 'Y'"),
        ('"pca"', {"data": 'exclude = ["z"]'}, "data.exclude: .* no series 'z'"),
        ('"pca"', {"data": 'start = "2001-13"'}, "is not a date"),
        ('"pca"', {"data": "start = 2030"}, "runs from 2000-01-01 to 2007-06-01"),
        ('"pca"', {"horizon": 1}, "unknown key forecast.horizon. .*horizons"),
        ('"pca"', {"horizons": [0]}, "horizons 1 = 0 is not valid"),
        ('"pca"', {"lags": [1, 1]}, "different numbers"),
        ('"pca"', {"factors": 8}, "8 series .* too few for 8"),
        ('"pca"', {"window": 11}, "must be at least 12"),
        ('"pca"', {"window": 80}, "too few forecasts to rank: 8"),
        ('"pca"', {"window": 500}, "There are 90 rows"),
        ('"qis"', {}, "no transform method"),
        ('"sklearn.decomposition:PCA"\nlabel = "peer"\nsvd_solver = "best"', {}, "svd_solver"),
        ('"sgf"\nfactors = 2', {}, "forecast.factors"),
        ('"sgf"\npenalty = "lasso"', {}, "penalty = 'lasso' is not valid"),
    ],
)
def test_a_config_that_cannot_work_is_refused_before_any_fit(
    write, tmp_path, use, options, message
):
    spy = f"\"plugins.py:FirstSeries\"\nlog = '{tmp_path / 'log'}'"
    with pytest.raises(ConfigError, match=message):
        run(write(spy, use, **options))
    assert not (tmp_path / "log").exists()


def test_a_gap_in_the_target_is_refused(write, series):
    series.iloc[40, 0] = np.nan
    with pytest.raises(ConfigError, match=r"lacks 1 value.*2003-05-01"):
        run(write('"pca"', levels=series))


@pytest.mark.slow
def test_pca_has_its_known_errors_on_the_papers_panel(data_dir, tmp_path):
    example = Path(__file__).parents[3] / "examples" / "paper" / "forecast.toml"
    text = example.read_text().partition("[[estimator]]")[0] + '[[estimator]]\nuse = "pca"'
    config = tmp_path / "study.toml"
    config.write_text(text.replace('"data/macro.csv"', f"'{data_dir / 'macro.csv'}'"))
    summary = run(config).summary.query("lags == 1 and estimator == 'pca'")
    assert summary["forecasts"].tolist() == [95] * 3 + [83] * 3
    known = [0.17937, 0.20270, 0.20471, 0.15184, 0.15947, 0.17028]
    np.testing.assert_allclose(summary["mse"], known, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_fred_md_runs_with_its_ragged_edges(data_dir, tmp_path):
    (tmp_path / "study.toml").write_text(
        f"[data]\npath = '{data_dir / 'formats' / 'fred_md_current.csv'}'\n"
        '[forecast]\ntarget = "INDPRO"\nhorizons = 1\nfactors = 3\n[[estimator]]\nuse = "pca"'
    )
    study = run(tmp_path / "study.toml")
    assert study.forecasts["forecast"].notna().all()
    assert study.forecasts["origin"].max() == pd.Timestamp("2019-08-01")
    assert {"ACOGNO", "S&P PE ratio"} <= set(study.exclusions["series"])
