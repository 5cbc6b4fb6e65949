"""The figures draw the right numbers, legibly, and leave matplotlib as they found it."""

import base64
import gc
import io
import re
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import date2num
from matplotlib.image import imread
from matplotlib.text import Text

from covrank.reports import figures
from covrank.reports._figures.heat_map import loadings_heat_map
from covrank.reports._figures.lines import through_time
from covrank.reports._figures.palette import palette
from covrank.reports._figures.style import house_style
from covrank.reports._figures.svg import inline_svg
from covrank.reports._verdict import series

in_a_page = house_style()(inline_svg)


def colours(loadings):
    image = loadings_heat_map({"model": loadings}).axes[0].images[0]
    return (255 * np.asarray(image.get_array())[..., :3]).astype(np.uint8)


@pytest.fixture(scope="module")
def run(make_run):
    run = make_run(judged=True)
    run.universe.iloc[3:, 0] = 7
    return run


@pytest.fixture(scope="module")
def drawn(run):
    return figures(run)


@pytest.fixture(scope="module")
def drawn_anew(run):
    """Figures that a test may change."""
    return figures(run)


def line(figure, label):
    (found,) = [line for line in figure.axes[0].lines if line.get_label() == label]
    return found


def test_a_run_with_everything_has_every_documented_figure(drawn):
    documented = figures.__doc__.partition("among")[2].partition("Each fund")[0].split("``")[1::2]
    assert list(drawn) == documented


def test_figures_with_nothing_to_show_are_left_out(make_run):
    once = figures(make_run({"equal": 15}, refit_every=600, rebalance_every=600))
    assert list(once) == ["intervals", "growth", "drawdown", "rolling_volatility", "weights"]


def test_lines_are_what_their_axes_say(run, drawn):
    gis, dcc = (run.returns[label].to_numpy() for label in ("gis", "dcc"))
    assert line(drawn["growth"], "dcc").get_ydata()[-1] == pytest.approx(np.prod(1 + dcc))
    value = np.cumprod(np.r_[1, 1 + dcc])
    worst = min(value[t] / value[: t + 1].max() - 1 for t in range(len(value)))
    assert line(drawn["drawdown"], "dcc").get_ydata().min() == pytest.approx(100 * worst)
    last = line(drawn["rolling_volatility"], "dcc").get_ydata()[-1]
    assert last == pytest.approx(100 * 252**0.5 * dcc[-63:].std(ddof=1))
    total = line(drawn["loss_difference"], "dcc").get_ydata()[-1]
    assert total == pytest.approx(1e4 * len(gis) * (dcc.var() - gis.var()))
    assert line(drawn["forecast"], "forecast").get_ydata() == pytest.approx(8.0)
    bias = line(drawn["own_bias"], "dcc").get_ydata()[-1]
    assert bias == pytest.approx(1.25 * np.sqrt(np.mean(dcc[-126:] ** 2)) / dcc.std(ddof=1))


def test_log_returns_are_compounded_as_such(make_run):
    run = make_run(backtest={"accounting": "constant"})
    assert series.wealth(run)["gis"].iloc[-1] == pytest.approx(np.exp(run.returns["gis"].sum()))


def test_years_are_calendar_years_and_long_runs_are_grouped(run, make_run):
    years = series.sd_by_period(run)["dcc"].droplevel("rows")
    assert years["2002"] == pytest.approx(100 * 252**0.5 * run.returns.loc["2002", "dcc"].std())
    decades = series.sd_by_period(make_run(rows=1000, frequency="monthly"))
    assert list(decades.index[:2]) == [("2001–09", 108), ("2010–19", 120)]


def test_a_ruined_portfolio_does_not_look_calm(make_run):
    run = make_run(unranked={"dcc": "ruin"}, events=[("ruin", "dcc")])
    run.returns["dcc"] = np.r_[-1.0, np.zeros(599)]
    assert series.sd_by_period(run)["dcc"].isna().all()
    assert series.rolling_sd(run, run.returns)["dcc"].isna().all()


def test_a_long_series_keeps_its_worst_day(make_run):
    run = make_run({"equal": 10}, rows=5000, refit_every=5000)
    run.returns.iloc[[2501, 2502], 0] = -0.9, 9.0
    fall = line(figures(run)["drawdown"], "equal").get_ydata()
    assert len(fall) < 1000
    assert fall.min() < -90


def test_an_estimator_has_one_colour_throughout(run, drawn):
    colors = palette(run)
    assert len(set(colors.values())) == 6
    for name in ("growth", "drawdown", "rolling_volatility", "loss_difference", "gamma"):
        assert line(drawn[name], "sgf 1").get_color() == colors["sgf 1"]


def test_of_many_the_winner_baselines_and_best_of_each_kind_stand_out(make_run):
    sds = {f"{kind} {m}": 10 + i + m / 10 for i, kind in enumerate("abcde") for m in range(9)}
    run = make_run(sds | {"sample": 16, "equal": 17}, rows=30)
    assert list(palette(run)) == ["a 0", "b 0", "c 0", "d 0", "e 0", "sample", "equal"]
    assert list(palette(run, ["e 3", "b 2"])) == ["b 2", "e 3"]
    with pytest.raises(ValueError, match="cannot highlight 'z': the estimators are 'a 0'"):
        figures(run, highlight=["z"])
    with pytest.raises(ValueError, match="at most 6"):
        figures(run, highlight=list(sds))


def test_a_wild_estimator_is_named_but_does_not_flatten_the_others(make_run):
    drawn = figures(make_run({"gis": 10, "qis": 11, "sample": 850}))
    assert drawn["intervals"].axes[0].get_xlim()[1] < 1.2
    assert [text.get_text() for text in drawn["intervals"].axes[0].texts] == ["85.00 →"]
    assert drawn["rolling_volatility"].axes[0].get_ylim()[1] < 20
    assert "not drawn: sample" in drawn["rolling_volatility"].get_label()


def test_only_exact_zeros_are_white():
    loadings = pd.DataFrame([[0.0, 1e-300], [-1e-12, 5.0], [np.nan, -0.0]], list("abc"))
    darkest_channel = colours(loadings).min(axis=-1)
    np.testing.assert_array_equal(darkest_channel == 255, loadings == 0)
    assert darkest_channel[(loadings != 0).to_numpy()].max() < 0.85 * 255


@pytest.mark.parametrize("outliers", [[], [5.0, 30.0]])
def test_colours_deepen_up_to_the_largest_loading_and_tell_the_others_apart(outliers):
    loadings = pd.DataFrame([*np.linspace(0.7, 1.4, 200), *outliers])
    lightness = colours(loadings).sum(axis=-1, dtype=int).ravel()
    steps = np.diff(lightness[[0, 50, 100, 150, 195, 199, *range(200, len(loadings))]])
    assert (steps < 0).all()
    assert lightness[0] - lightness[199] > 50


def test_every_axis_says_what_it_measures(drawn):
    named_rows = {"intervals", "elimination", "weights", "loadings", "judges", "bias"}
    for name, figure in drawn.items():
        titled = name == "judges" and "QLIKE" in [text.get_text() for text in figure.axes[0].texts]
        assert titled or any(axes.get_xlabel() for axes in figure.axes), name
        assert name in named_rows or all(axes.get_ylabel() for axes in figure.axes), name


@pytest.mark.filterwarnings("ignore:Glyph")
def test_odd_and_long_names_are_drawn_as_text_inside_the_figure(make_run, odd_names):
    labels = [*odd_names, "sgf $\\broken{$ " + "long " * 30 + "2", "W" * 50]
    drawn = figures(
        make_run(dict.fromkeys(labels, 10), assets=labels, judged=True), highlight=labels[3:9]
    )
    assert "_leading" in [text.get_text() for text in drawn["growth"].legends[0].get_texts()]
    for name in ("judges", "bias", "intervals", "growth", "weights", "loadings", "validation"):
        figure = drawn[name]
        FigureCanvasAgg(figure).draw()
        box = figure.get_tightbbox().padded(-0.02)
        assert box.x0 >= 0, name
        assert box.x1 <= figure.get_figwidth(), name
    shown = [text.get_text() for text in drawn["intervals"].findobj(Text)]
    assert "S&P_500 $x$ 5%" in shown


def test_the_users_settings_neither_matter_nor_change(make_run):
    run = make_run({"equal": 10}, rows=40)

    def growth():
        buffer = io.BytesIO()
        figure = figures(run)["growth"]
        svg = in_a_page(figures(run)["growth"])
        before = dict(mpl.rcParams.copy().items())
        figure.savefig(buffer, format="rgba", dpi=50)
        return (buffer.getvalue(), svg), before

    usual, _ = growth()
    theirs = {"axes.facecolor": "black", "font.size": 30, "axes.spines.top": True}
    with mpl.rc_context(theirs):
        picture, settings = growth()
    assert picture == usual
    assert {key: settings[key] for key in theirs} == theirs


@pytest.mark.parametrize("name", ["growth", "loadings"])
def test_a_tight_crop_moves_nothing(drawn, name):
    def inked_size(**crop):
        buffer = io.BytesIO()
        drawn[name].savefig(buffer, format="png", dpi=100, **crop)
        buffer.seek(0)
        return np.ptp(np.nonzero(imread(buffer)[..., 0] < 0.7), axis=1)

    np.testing.assert_allclose(
        inked_size(bbox_inches="tight", pad_inches=0.5), inked_size(), atol=2
    )


def test_a_notebook_can_show_a_figure(drawn):
    picture, _ = drawn["growth"]._repr_png_()
    assert picture.startswith(b"\x89PNG")


def test_drawing_libraries_load_on_use_and_pyplot_never():
    script = """
import sys
from covrank.reports import printable
assert "pandas" not in sys.modules
from covrank.reports import cautions, csv_text, html_report, terminal_table
assert not {"matplotlib", "jinja2"} & set(sys.modules)
import covrank.reports._figures.catalogue
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_dates_and_gaps_are_drawn_where_they_are_and_a_wide_range_in_logs(run):
    frame = pd.DataFrame({"a": np.geomspace(1, 100, 50)}, run.returns.index[:50])
    frame.iloc[20] = np.nan
    figure = through_time({"y": frame}, {"a": "#123456"}, allow_log=True)
    assert figure.axes[0].get_yscale() == "log"
    assert figure.axes[0].get_ylabel() == "y, log scale"
    np.testing.assert_array_equal(line(figure, "a").get_xdata(), date2num(frame.index))
    np.testing.assert_array_equal(line(figure, "a").get_ydata(), frame["a"])


@pytest.mark.parametrize("name", ["growth", "bias", "loadings"])
def test_a_page_shows_the_text_that_matplotlib_would_and_in_the_same_places(drawn_anew, name):
    def texts(svg):
        found = re.findall(r'<text [^>]*? x="([-\d.]+)" y="([-\d.]+)"[^>]*>([^<]*)', svg)
        return sorted((text, float(x), float(y)) for x, y, text in found)

    figure = drawn_anew[name]
    figure.legends.clear()
    buffer = io.StringIO()
    with house_style():
        figure.savefig(buffer, format="svg")
    usual, ours = texts(buffer.getvalue()), texts(in_a_page(figure))
    assert [row[0] for row in ours] == [row[0] for row in usual] != []
    np.testing.assert_allclose([row[1:] for row in ours], [row[1:] for row in usual], atol=1)
    assert gc.isenabled()


def test_a_few_days_keep_their_year_in_a_page(make_run):
    assert "Date (2001" in in_a_page(figures(make_run({"a": 10}, rows=12))["growth"])


def test_a_page_holds_a_heat_map_pixel_for_pixel():
    loadings = pd.DataFrame(np.random.default_rng(0).normal(size=(7, 3)))
    svg = in_a_page(loadings_heat_map({"model": loadings}))
    png = base64.b64decode(re.search(r'base64,([^"]*)', svg)[1])
    np.testing.assert_allclose(255 * imread(io.BytesIO(png))[..., :3], colours(loadings), atol=1)


@pytest.mark.parametrize(
    "values",
    [[0, 0], [5, 5], [-3e-9, 1e-9], [20.0001, 20.0004], [0, 1e150], [np.nan], [-7, np.inf]],
)
def test_any_values_get_a_few_distinct_ticks(values):
    with house_style():
        figure = through_time({"y": pd.DataFrame({"a": values}, dtype=float)}, {})
    FigureCanvasAgg(figure).draw()
    low, high = figure.axes[0].get_ylim()
    ticks = [t for t in figure.axes[0].get_yticklabels() if low <= t.get_position()[1] <= high]
    assert 2 <= len({tick.get_text() for tick in ticks}) == len(ticks) <= 7
    for tick in ticks:
        written = float(tick.get_text().replace("−", "-"))
        assert written == pytest.approx(tick.get_position()[1], abs=1e-6 * (high - low))
        assert tick.get_window_extent().x0 >= 0


def test_the_picture_of_judges_shows_each_ones_best_and_set(make_run):
    run = make_run({"a": 10, "b": 11, "c": 12}, judged=True)
    qlike = run.scores["loss"] == "qlike"
    run.scores.loc[qlike, ["value", "in_mcs"]] = [[-8.0, False], [-8.25, True], [-8.2, True]]
    (axes,) = figures(run)["judges"].axes
    cells = [text for text in axes.texts if text.get_transform() == axes.transData]
    variance, _, matrix, _ = np.reshape([text.get_text() for text in cells], (4, 3)).tolist()
    assert variance == ["best", "+10.0%", "+20.0%"]
    assert matrix == ["+0.250", "best", "+0.050"]
    best, kept, rejected = map(tuple, axes.collections[0].get_facecolor())
    assert len({best, kept, rejected}) == 3
    assert list(map(tuple, axes.collections[2].get_facecolor())) == [rejected, best, kept]


@pytest.mark.parametrize("fund", ["holdings", "Global Growth Fund"])
def test_a_fund_is_named_in_full_among_the_judges_and_in_the_picture_of_bias(make_run, fund):
    run = make_run({"a": 10, "b": 11}, judged=True, cost=0.001, fund=fund)
    run.meta["judges"][f"fund:{fund}"] = run.meta["judges"]["qlike"] | {"title": f"Fund {fund}"}
    run.scores.loc[len(run.scores)] = run.scores.iloc[0].replace("variance", f"fund:{fund}")
    run.calibration.loc[run.calibration["portfolio"] == fund, "bias"] = 1.3
    run.funds[fund]["outside"] = 0.3
    drawn = figures(run)
    for name in ("judges", "bias"):
        assert fund in [text.get_text() for axes in drawn[name].axes for text in axes.texts]
    assert list(drawn["bias"].axes[0].collections[1].get_offsets()[:, 0]) == [1.3, 1.3]
    for name in ("judges", "bias", f"fund:{fund}", f"exceedances:{fund}"):
        assert "leaves out the 30.0%" in drawn[name].get_label()


def test_under_a_target_no_figure_makes_a_race_of_the_sd(make_run):
    drawn = figures(make_run(judged=True, portfolio={"target_sd": 9.0}, loss="own"))
    assert not {"intervals", "factors"} & set(drawn)
    headings = {text.get_text() for text in drawn["judges"].axes[0].texts}
    assert headings & {"SD", "21-day SD", "QLIKE", "Own"} == {"QLIKE", "Own"}
    assert list(drawn["rolling_volatility"].axes[0].lines[-1].get_ydata()) == [9, 9]
