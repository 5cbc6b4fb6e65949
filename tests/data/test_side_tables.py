"""Side tables from files and from Python."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from covrank.data import DataError, SideSource, read_panel, read_side_table, side_table

ASSETS = ["AAA", "BBB", "CCC"]
SECTORS = {"AAA": "Oil, gas", "BBB": "Banks", "CCC": "Banks"}


@pytest.fixture
def side(write):
    def side(content, panel=None, **keys):
        return read_side_table(SideSource(path=write(content), **keys), panel)

    return side


def equal(table, expected):
    pd.testing.assert_frame_equal(table.values, expected, check_freq=False, rtol=1e-12)


def test_values_stand_as_they_are_whatever_their_names(side, prices):
    values = (prices - 1000).set_axis(["Volume", "Value", "Close"], axis=1)
    values.iloc[3, 0], values.iloc[4, 1] = np.nan, -99
    table = side(values[::-1].to_csv(), lag=2)
    assert (table.by, table.kind, table.lag, table.notes) == ("date", "values", 2, [])
    equal(table, values)
    equal(side(values.to_csv(), column="Volume", unit="percent"), values[["Volume"]] / 100)


def test_only_the_columns_with_percent_signs_are_divided(side):
    table = side("date,level,change\n2020-01-02,101.5,1.5%\n2020-01-03,99.5,-2%\n")
    assert table.values.to_numpy().tolist() == [[101.5, 0.015], [99.5, -0.02]]


def test_every_other_kind_gives_decimal_simple_returns(side, prices, returns):
    for table in (
        side(prices.to_csv(), kind="prices"),
        side((100 * returns).to_csv(), kind="returns", unit="percent"),
        side(np.log1p(returns).to_csv(), kind="log_returns"),
        side_table(prices, kind="prices"),
        side_table(np.log1p(returns), kind="log_returns"),
    ):
        assert table.kind == "returns"
        equal(table, returns)
    with pytest.raises(DataError, match="look like percent"):
        side((100 * returns).to_csv(), kind="returns")


def test_the_panels_assets_tell_what_the_columns_are(side, prices):
    assert side(prices.to_csv(), ASSETS).by == "date and asset"
    assert side(prices.to_csv(), ["AAA", "X", "Y", "Z"]).by == "date"
    with pytest.raises(DataError, match="Set by"):
        side(prices.to_csv(), [*ASSETS, *"UVWXYZ"])


def test_a_long_table_of_several_fields_needs_its_column(side, prices):
    long = prices.rename_axis(columns="ticker").stack().to_frame("close").assign(marketcap=7.0)
    with pytest.raises(DataError, match="Name one in `column`"):
        side(long.to_csv())
    table = side(long.to_csv(), column="marketcap")
    assert table.by == "date and asset"
    equal(table, prices * 0 + 7)


def test_labels_may_change_with_the_date(side):
    text = "date,asset,sector\n2020-01-31,A,Oil\n2020-01-31,B,Banks\n2021-01-31,A,Power\n"
    table = side(text)
    assert table.values["A"].tolist() == ["Oil", "Power"]
    assert table.values["B"].isna().tolist() == [False, True]
    with pytest.raises(DataError, match="each asset has one row"):
        side(text.replace("2021-01-31,A", "2021-01-31,C"))


@pytest.mark.parametrize(
    "text",
    [
        'asset,sector\nAAA,"Oil, gas"\nBBB,Banks\nCCC,Banks\n',
        "Sectors\n\nsector;Symbol\r\nOil, gas;AAA\r\nBanks;BBB\r\nBanks;CCC\r\nSource: us\n",
        "BBB\tBanks\n  \nAAA\tOil, gas\nCCC\tBanks\n",
        ',ticker,sector\n0,AAA,"Oil, gas"\n1,BBB,Banks\n2,CCC,Banks\n',
        ',sector\nAAA,"Oil, gas"\nBBB,Banks\nCCC,Banks\n',
    ],
)
def test_labels_by_asset(side, text):
    table = side(text)
    assert table.by == "asset"
    assert table.values.to_dict() == SECTORS


def test_a_table_by_asset_keeps_codes_and_tells_numbers_from_labels(side):
    text = "code,region,sic,size,gics\n000991,NA,0100,1.5,10\n600992,,2834,,45\n"
    values = side(text, by="asset").values
    assert values.index.tolist() == ["000991", "600992"]
    assert values.loc["000991"].tolist() == ["NA", "0100", 1.5, 10]
    assert values.loc["600992"].isna().tolist() == [True, False, True, False]
    with pytest.raises(DataError, match="Did you mean 'region'"):
        side(text, by="asset", column="regio")
    with pytest.raises(DataError, match="different values in line 2 and in line 4"):
        side(text + "000991,EU,0100,1.5,10\n", by="asset")
    with pytest.raises(DataError, match="line 4 has 6 cells"):
        side(text + "000993,EU, west,0100,1.5,10\n", by="asset")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_labels_in_other_formats(suffix, tmp_path):
    frame, path = (
        pd.Series(SECTORS).rename_axis("ticker").to_frame("sector"),
        tmp_path / f"s.{suffix}",
    )
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path)
    assert read_side_table(SideSource(path=path)).values.to_dict() == SECTORS


def test_tables_by_asset_from_python():
    columns = {"sector": list(SECTORS.values()), "ticker": ASSETS}
    for given in (SECTORS, pd.Series(SECTORS), pd.DataFrame(columns), pa.table(columns)):
        table = side_table(given)
        assert (table.by, table.values.to_dict()) == ("asset", SECTORS)
    numbered = side_table({10107: "a", 14593: "b"}, assets=["10107", "14593"])
    assert numbered.values.to_dict() == {"10107": "a", "14593": "b"}
    assert side_table({"000991": "a", "600992": "b"}).by == "asset"


def test_dated_tables_from_python(prices):
    long = prices.rename_axis(columns="ticker").stack().rename("size")
    arrow = pa.Table.from_pandas(prices.reset_index(), preserve_index=False)
    for given in (prices[::-1], arrow, long, long.swaplevel(), long.reset_index()):
        table = side_table(given, assets=ASSETS)
        assert table.by == "date and asset"
        equal(table, prices)
    series = side_table(prices["AAA"], assets=ASSETS)
    assert series.by == "date"
    pd.testing.assert_series_equal(series.values, prices["AAA"], check_freq=False)
    months = side_table(pd.Series([1.0, 2.0], pd.period_range("2020-01", periods=2, freq="M")))
    assert months.values.index[1] == pd.Timestamp("2020-02-29")
    assert side_table(prices.to_numpy()).values.index.equals(pd.RangeIndex(30))


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ("sectors.csv", {}, "expected a Series"),
        (SECTORS, {"lag": 1}, "no dates"),
        (SECTORS, {"by": "assets"}, "not one of"),
        (pd.Series([1, 2], ["A", "A"]), {}, "duplicate assets"),
        (pd.Series([1, 2], pd.to_datetime(["2020-01-01"] * 2)), {}, "duplicate dates"),
        ([1.0, np.inf], {}, "no value"),
        ([1.0, 2.0], {"lag": -1}, "0 or more"),
    ],
)
def test_bad_tables_from_python(values, keys, message):
    with pytest.raises(DataError, match=message):
        side_table(values, **keys)


def test_real_side_tables(data_dir):
    def read(name, assets=None, **keys):
        return read_side_table(SideSource(path=data_dir / name, **keys), assets)

    factors = read("factors.csv", kind="returns", unit="percent", exclude=["RF"])
    expected = pd.read_csv(data_dir / "factors.csv", index_col=0).drop(columns="RF") / 100
    assert np.allclose(factors.values, expected)
    groups = pd.read_csv(data_dir / "us300_groups.csv", index_col=0)
    assert read("us300_groups.csv").values.equals(groups)
    caps = pd.read_csv(data_dir / "china120_caps.csv", index_col=0)
    table = read("china120_caps.csv", caps.columns)
    assert table.by == "date and asset"
    assert np.array_equal(table.values, caps, equal_nan=True)
    french = "formats/french_49_industry_monthly.csv"
    panel = read_panel(data_dir / french, kind="returns", unit="percent")
    assert read(french, kind="returns", unit="percent").values.equals(panel.returns)


def test_labels_that_change_may_have_a_column_for_each_asset(side):
    text = "date,AAA,BBB,CCC\n2020-01-01,Oil,Group 2,Oil\n2021-01-01,Banks,Group 2,\n"
    table = side(text, ASSETS)
    assert (table.by, table.notes) == ("date and asset", [])
    labels = table.values.fillna("").to_numpy().tolist()
    assert labels == [["Oil", "Group 2", "Oil"], ["Banks", "Group 2", ""]]


def test_rare_numbers_are_not_taken_for_labels(side):
    index = pd.MultiIndex.from_product([pd.bdate_range("2020", periods=400), ASSETS])
    shares = pd.Series(np.nan, index.set_names(["date", "ticker"]), name="shares")
    shares.iloc[51:54] = [1.5, 2.5, 3.5]
    assert side(shares.to_csv(), by="date and asset").values.max().tolist() == [1.5, 2.5, 3.5]
