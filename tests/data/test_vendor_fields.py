"""The vendors' fields that make a total return, and those that are no asset."""

import numpy as np
import pandas as pd
import pytest

from covrank.data import DataError, guess_source, read_panel


@pytest.fixture
def guess(write):
    return lambda content, **keys: read_panel(guess_source(write(content), **keys))


def by_field(**fields):
    return pd.concat(fields, axis=1, names=["field", "ticker"])


def as_long(frame):
    return frame.stack().to_csv()


def steps(prices, asset, row, before, after):
    factors = pd.DataFrame(1.0, prices.index, prices.columns)
    factors[asset] = np.where(np.arange(len(prices)) < row, before, after)
    return factors


@pytest.fixture
def compustat(prices):
    splits = steps(prices, "AAA", 10, 1.1, 1)
    dividends = steps(prices, "BBB", 20, 1, 1.08)
    dividends["CCC"] = 1.4
    return by_field(prccd=prices * splits / dividends, ajexdi=splits, trfd=dividends)


LAYOUTS = {
    "long": as_long,
    "upper case": lambda frame: as_long(frame.rename(columns=str.upper, level=0)),
    "monthly names": lambda frame: as_long(frame).replace("prccd,ajexdi,trfd", "prccm,ajexm,trfm"),
    "by field": lambda frame: frame.stack().stack().rename("value").to_csv(),
    "wide": lambda frame: frame.to_csv(),
    "compound names": lambda f: f.set_axis([f"{b}_{a}" for a, b in f.columns], axis=1).to_csv(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_compustats_factors_are_applied(layout, compustat, returns, guess, notes, same):
    panel = guess(LAYOUTS[layout](compustat))
    same(panel, returns)
    assert "ajex" in notes(panel).lower()


def test_blank_factors_hold_across_files(compustat, returns, write, tmp_path, same):
    compustat.loc[compustat.index[:20], ("trfd", "BBB")] = np.nan  # until the first dividend
    compustat.loc[compustat.index[[0, 1, *range(15, 30)]], ("trfd", "CCC")] = np.nan
    compustat["trfd", "AAA"] = np.nan
    for asset in returns:
        for part, rows in enumerate([slice(15), slice(15, None)]):
            write(compustat.xs(asset, axis=1, level=1)[rows].to_csv(), f"{asset}/{part}.csv")
    same(read_panel(tmp_path, kind="prices"), returns)


def test_factors_can_be_left_out(compustat, read):
    panel = read(as_long(compustat), adjust=False)
    assert np.allclose(panel.returns, compustat["prccd"].pct_change()[1:])


def test_crsps_price_factor_is_applied_to_signed_prices(prices, returns, read, same):
    splits = steps(prices, "AAA", 10, 2, 1)
    same(read(as_long(by_field(PRC=-prices * splits, CFACPR=splits))), returns)


def test_an_adjustment_of_unknown_direction_is_named(prices, read, notes):
    splits = steps(prices, "AAA", 10, 2, 1)
    assert "'adj_factor' is not applied" in notes(
        read(as_long(by_field(close=prices, adj_factor=splits)))
    )


CRSP = """\
PERMNO,date,PRC,RET,DLRET
1,20200131,10,0.01,
1,20200228,11,0.1,-0.5
2,20200131,20,0.02,
2,20200228,22,0.1,
2,20200313,,,-1
3,20200131,30,0.03,
3,20200228,33,0.1,S
4,20200131,40,0.04,
4,20200228,44,0.1,
4,20200331,55,0.25,-55
"""


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_delisting_returns_are_compounded_into_the_last_return(kind, read, notes):
    panel = read(CRSP, kind=kind)
    expected = [[-0.45, 0.1, 0.1, 0.1], [np.nan, -1, np.nan, 0.25]]
    assert np.allclose(panel.returns[-2:], expected, equal_nan=True)
    assert "2 delisting returns" in notes(panel)
    assert read(CRSP, kind=kind, end="2020-02").returns.iloc[-1, 1] == pytest.approx(0.1)


def test_a_delisting_return_is_never_counted_twice(read):
    assert read(CRSP.replace("0.1,-0.5", "-0.5,-0.5"), kind="returns").returns.iloc[1, 0] == -0.5
    assert read(CRSP.replace(",RET,", ",MthRet,"), kind="returns").returns.iloc[1, 0] == 0.1


@pytest.mark.parametrize(
    "name",
    [
        *("total_returns", "Total Return (%)", "TotRet", "tot_ret_1m", "ret_total", "TOT_RTN"),
        *(
            "Daily Total Return",
            "gross_total_return_usd",
            "return_incl_dividends",
            "rets",
            "1 Day Total Return",
        ),
    ],
)
def test_a_total_return_is_preferred_however_it_is_spelt(name, prices, returns, guess, same):
    worse = {
        "price": prices + 9,
        "price_return": returns - 0.001,
        "Return (ex dividends)": returns * 0.9,
    }
    same(guess(as_long(by_field(**worse, **{name: returns})[1:])), returns)


@pytest.mark.parametrize(
    "name",
    ["total_return_idx", "Gross Return Index", "adj_closing_price", "PriceAdj", "TotalReturn"],
)
def test_a_total_return_index_is_preferred_to_a_price(name, prices, returns, guess, same):
    same(guess(as_long(by_field(price=prices + 9, **{name: prices}))), returns)


@pytest.mark.parametrize("name", ["total_return", "TR", "my_perf"])
def test_a_return_that_is_passed_over_is_named(name, prices, returns, read, notes):
    assert f"If '{name}' is a total return" in notes(
        read(as_long(by_field(close=prices, **{name: returns})))
    )


DATASTREAM = {
    "names": ["{}", "{} - TOT RETURN IND", "{} - MARKET VALUE", "{} - MRKT VALUE TO BOOK"],
    "codes": ["{}(P)", "{}(RI)", "{}(MV)", "{}(WC02001)"],
    "codes in dollars": ["{}(P)~U$", "{}(RI)~U$", "{}(MV)~U$"],
    "words": ["{}", "{} Tot Return Ind"],
    "no index": ["{} - MARKET VALUE", "{}", "{} - TURNOVER BY VOLUME"],
}


@pytest.mark.parametrize("header", DATASTREAM)
def test_datastreams_data_types_are_fields(header, prices, returns, guess, same):
    firms = ["A PLC", "B - CLASS C", "C DEAD - DELIST.01/04/21"]
    columns = {
        pattern.format(firm): prices[asset] + 9 * (place - 1)
        for firm, asset in zip(firms, prices, strict=True)
        for place, pattern in enumerate(DATASTREAM[header])
    }
    same(guess(pd.DataFrame(columns).to_csv()), returns.set_axis(firms, axis=1))


def test_datastreams_data_types_in_a_row_of_their_own(prices, returns, guess, same):
    same(
        guess(by_field(P=prices + 9, RI=prices, MV=prices * 7).swaplevel(axis=1).to_csv()), returns
    )


def test_a_data_type_in_each_file_is_not_taken_for_more_assets(prices, write, tmp_path, same):
    write(prices.add_suffix(" - TOT RETURN IND").to_csv(), "index.csv")
    sizes = write((prices + 9).add_suffix(" - MARKET VALUE").to_csv(), "size.csv")
    for path in tmp_path, sizes:
        with pytest.raises(DataError, match="'MARKET VALUE'"):
            read_panel(path, kind="prices")


@pytest.mark.parametrize(
    ("field", "kind"),
    [
        ("RET", "jump"),
        ("total_returns", "jump"),
        ("Adj Close", "jump"),
        ("Close", "split"),
        ("return", "split"),
    ],
)
@pytest.mark.parametrize("factor", [1 / 2, 2 / 3])
def test_a_fall_in_a_total_return_is_no_split(factor, field, kind, prices, guess):
    prices.iloc[15:, 0] *= factor * prices.iloc[14, 0] / prices.iloc[15, 0]
    values = prices if "Close" in field else prices.pct_change()[1:]
    text = as_long(by_field(**{field: values}))
    assert guess(text).findings.kind.tolist() == [kind]
    assert guess(text, mask="split").returns["AAA"].isna().any() == (kind == "split")


def test_a_fall_in_a_sheet_of_return_indices_is_no_split(prices, read):
    prices.iloc[15:, 0] /= 2
    assert read(prices.add_suffix(" - TOT RETURN IND").to_csv()).findings.kind.tolist() == ["jump"]


@pytest.mark.parametrize("name", ["currency", "curcdd", "CRNCY"])
@pytest.mark.parametrize("layout", ["long", "files", "header"])
def test_different_currencies_are_reported(layout, name, prices, write, tmp_path, notes):
    currencies = {"AAA": "GBP", "BBB": "GBp", "CCC": "JPY"}
    rows = prices.rename_axis(columns="ticker").stack().rename("close").reset_index(level=1)
    rows[name] = rows["ticker"].map(currencies)
    if layout == "long":
        write(rows.to_csv())
    elif layout == "files":
        for asset, own in rows.groupby("ticker"):
            write(own.drop(columns="ticker").to_csv(), f"{asset}.csv")
    else:
        write(f"date,AAA,BBB,CCC\n{name},GBP,GBp,JPY\n" + prices.to_csv(header=False))
    assert "currencies ('GBP', 'JPY')" in notes(read_panel(tmp_path, kind="prices"))
    assert not notes(read_panel(tmp_path, kind="prices", exclude="CCC"))


def test_a_column_of_totals_is_no_asset_but_the_oil_company_is(prices, returns, read, same):
    same(read(prices.assign(Total=prices.sum(axis=1)).to_csv()), returns)
    assert "TOTAL" in read(prices.rename(columns={"CCC": "TOTAL"}).to_csv()).returns


@pytest.mark.parametrize("field", ["mret", "dret"])
def test_crsp_fund_returns_are_known_and_a_first_period_has_none(field, returns, read, same):
    long = returns.rename_axis(index="caldt", columns="ticker").stack().astype(str).to_frame(field)
    long.iloc[0, 0] = "R"
    returns.iloc[0, 0] = np.nan
    same(read(long.assign(crsp_fundno=9901, mtna=12.5).to_csv(), kind="returns"), returns)


def test_the_last_prices_are_kept_as_they_were_written(prices, read):
    prices.iloc[-3:, 1] = np.nan
    last = read(prices.to_csv(), end=prices.index[-2]).last_prices
    assert last["price"].tolist() == prices[:-1].ffill().iloc[-1].tolist()
    assert last["date"].tolist() == prices.index[[-2, -4, -2]].tolist()
