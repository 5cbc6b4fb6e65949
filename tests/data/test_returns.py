"""From values to returns: gaps, zeros, kinds, units, calendars and bounds."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from covrank.data import DataError, DataSource, guess_source, read_panel


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(holes=st.sets(st.integers(0, 29), max_size=20), cut=st.integers(3, 29))
def test_gaps_lose_no_return_invent_none_and_need_no_later_row(holes, cut, prices, read):
    prices = prices.copy()
    prices.iloc[list(holes), 0] = np.nan
    known = prices["AAA"].dropna()
    returns = read(prices.to_csv()).returns
    assert list(returns["AAA"].dropna().index) == list(known.index[1:])
    assert np.isclose((1 + returns["AAA"]).prod(), known.iloc[-1] / known.iloc[0])
    assert read(prices[:cut].to_csv()).returns.equals(returns[: cut - 1])


def test_a_zero_that_ends_a_series_is_a_total_loss(prices, read):
    prices.iloc[20:, 1] = 0
    panel = read(prices.to_csv())
    assert panel.returns["BBB"].iloc[19] == -1
    assert panel.returns["BBB"].iloc[20:].isna().all()
    assert panel.findings.kind.tolist() == ["total_loss"]


@pytest.mark.parametrize(("row", "price"), [(0, 0), (10, 0), (29, -3)])
def test_other_prices_must_be_positive(row, price, prices, refusal):
    prices.iloc[row, 1] = price
    message = refusal(prices.to_csv())
    assert f"'BBB', {prices.index[row].date()}" in message
    assert f"missing = [{price}]" in message


def test_every_kind_and_unit_gives_the_same_returns(returns, read, same):
    same(read(returns.to_csv(), kind="returns"), returns)
    same(read((100 * returns).to_csv(), kind="returns", unit="percent"), returns)
    same(read(np.log1p(returns).to_csv(), kind="log_returns"), returns)
    same(read((100 * np.log1p(returns)).to_csv(), kind="log_returns", unit="percent"), returns)


def test_a_wrong_kind_or_unit_is_caught(prices, returns, refusal):
    assert 'kind = "returns"' in refusal(returns.to_csv())
    for level in (1, 1e-3):
        text = (prices / prices.iloc[0] * 20 * level).to_csv()
        assert 'kind = "prices"' in refusal(text, kind="returns")
    assert 'kind = "prices"' in refusal(prices.to_csv(), kind="log_returns", unit="percent")
    assert 'unit = "percent"' in refusal((100 * returns).to_csv(), kind="returns")
    assert 'unit = "percent"' in refusal((25 * returns).to_csv(), kind="log_returns")
    assert 'unit = "decimal"' in refusal(returns.to_csv(), kind="returns", unit="percent")
    assert "'Index'" in refusal(returns.assign(Index=prices["AAA"]).to_csv(), kind="returns")


def test_gross_returns_are_not_taken_for_prices(refusal):
    gross = 1 + np.random.default_rng(0).normal(0, 0.01, (200, 3))
    assert "gross" in refusal(pd.DataFrame(gross).to_csv())


def test_the_check_of_the_kind_can_be_turned_into_a_warning(returns, read, notes):
    panel = read(returns.to_csv(), kind="returns", unit="percent", check_kind=False)
    assert "look like decimals" in notes(panel)


def test_kind_and_unit_are_guessed(prices, returns, write):
    def guess(frame, name="data.csv", **keys):
        source = guess_source(write(frame.to_csv(), name), **keys)
        return source.kind, source.unit

    assert guess(prices) == ("prices", "decimal")
    assert guess(returns) == ("returns", "decimal")
    assert guess(100 * returns) == ("returns", "percent")
    assert guess(returns, "log_returns.csv") == ("log_returns", "decimal")
    assert guess(100 * returns, kind="log_returns") == ("log_returns", "percent")
    with pytest.raises(DataError, match="`unit`"):
        guess(10 * returns)


@pytest.mark.parametrize(
    ("step", "factor"), [("B", 252), ("D", 365), ("W-FRI", 52), ("BME", 12), ("QS", 4), ("YE", 1)]
)
def test_calendars_annualise(step, factor, prices, read):
    panel = read(prices.set_axis(pd.date_range("1990-01-01", periods=30, freq=step)).to_csv())
    assert panel.periods_per_year == factor
    assert f"; {factor} row" in panel.reading["calendar"]
    assert panel.findings.empty


def test_a_week_from_sunday_to_thursday_has_five_days(prices, read):
    assert read(prices.shift(-1, freq="D").to_csv()).periods_per_year == 252


def test_months_followed_by_days_are_reported(prices, read, notes):
    dates = pd.date_range(end="2021-01-31", periods=8, freq="ME").append(prices.index[:22])
    assert "unevenly" in notes(read(prices.set_axis(dates).to_csv()))


def test_several_rows_a_day_need_the_factor(prices, read, refusal):
    text = prices.set_axis(pd.date_range("2021-03-01", periods=30, freq="h")).to_csv()
    assert "periods_per_year" in refusal(text)
    assert read(text, periods_per_year=8760).returns.index[0].hour == 1


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (datetime.date(2021, 3, 1), datetime.date(2021, 3, 31)),
        ("2021-03", "2021-03"),
        (20210301, "31/03/2021"),
    ],
)
def test_start_and_end_keep_the_prices_between_them(start, end, prices, returns, read, same):
    same(read(prices.to_csv(), start=start, end=end), returns["2021-03-02":"2021-03-31"])


def test_bounds_of_undated_data_are_row_numbers(prices, returns, read, refusal):
    text = prices.to_csv(index=False)
    assert np.allclose(read(text, start=5, end=10).returns, returns.iloc[5:10])
    assert "row number" in refusal(text, start="2021-03-01")
    assert "2021-02-22 to 2021-04-02" in refusal(prices.to_csv(), start=2030)


@pytest.mark.parametrize(
    "keys",
    [
        {"unit": "percent"},
        {"encoding": "hex"},
        {"separator": ";;"},
        {"date_format": "DD/MM/YYYY"},
        {"timezone": "Nowhere"},
        {"start": 1.5},
        {"periods_per_year": 0},
        {"feild": "Close"},
    ],
)
def test_a_bad_key_is_named(keys):
    with pytest.raises(DataError, match=f"`{next(iter(keys))}`"):
        read_panel("unread.csv", kind="prices", **keys)


def test_a_source_survives_json():
    source = DataSource(path="a.csv", kind="prices", assets=[10001], missing=[0, "x"], end=12)
    assert DataSource.model_validate_json(source.model_dump_json()) == source
