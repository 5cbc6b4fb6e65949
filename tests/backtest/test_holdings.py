"""Holdings as a statement or a spreadsheet gives them."""

import io

import numpy as np
import pandas as pd
import pytest

from covrank import ConfigError, DataError
from covrank._portfolio.holdings import Quotes, read_holdings, read_weights
from covrank.data import SideSource
from covrank.data._internal import read_fund

ASSETS = pd.Index(["A", "B", "C", "TOTAL"])


@pytest.fixture
def read(tmp_path):
    def read(rows):
        path = tmp_path / "held.csv"
        path.write_text("asset,weight\n" + rows.replace(";", "\n"), encoding="utf-8")
        weights, warnings = read_holdings(path, ASSETS, ["qis"])
        return weights["qis"].tolist(), " ".join(warnings)

    return read


@pytest.mark.parametrize(
    "rows",
    [
        "A,0.5;B,0.2;C,0.2;Total,0.9",
        "Portfolio total,0.9;A,0.5;B,0.2;C,0.2",
        "A,50%;B,20%;C,20%;Cash,10%;Grand Total:,100%",
        "A,0.5;B,0.2;Subtotal,0.7;C,0.2;Summe,0.9",
        "A,0.5;B,0.2;C,0.2;Total,",
    ],
)
def test_a_row_of_totals_is_left_out(rows, read):
    weights, said = read(rows)
    assert weights == [0.5, 0.2, 0.2, 0]
    assert "as a total" in said


def test_a_last_row_without_a_name_must_be_the_sum(read):
    assert read("A,0.5;B,0.5;,1")[0] == [0.5, 0.5, 0, 0]
    with pytest.raises(DataError, match="line 4 names no asset"):
        read("A,0.5;B,0.3;,0.2")


def test_a_series_may_have_a_total_too():
    held = pd.Series({"A": 0.5, "B": 0.5, "Total": 1})
    assert read_holdings(held, ASSETS, ["qis"])[0]["qis"].tolist() == [0.5, 0.5, 0, 0]


def test_a_company_named_total_is_no_sum(read):
    assert read("A,0.25;B,0.25;TOTAL,0.5") == ([0.25, 0.25, 0, 0.5], "")
    with pytest.raises(ConfigError, match="Total SA, which the data lacks"):
        read("A,0.4;B,0.4;Total SA,0.2")


# Issuers' and custodians' layouts, with invented funds. Each holds the same portfolio.
STOCKS = pd.Index(["KAA", "KBB", "BRK-B", "NA", "CASH"])
RIGHT = [0.4, 0.25, 0.2, 0.1, 0.03]
LEGAL = "Holdings are subject to change, and are no advice to buy, sell or hold any security."


def ishares(day="Mar 15, 2024"):
    def line(ticker, name, weight, sector="Energy", kind="Equity", price=50.0):
        value = f"{1e5 * weight:,.2f}"
        cells = [ticker, name, sector, kind, value, f"{weight:.2f}", value]
        cells += [f"{1e5 * weight / price:,.2f}", f"{price:,.2f}", "NYSE", "USD", "1.00", "-"]
        return ",".join(f'"{cell}"' for cell in cells)

    other = "Cash and/or Derivatives"
    lines = ["\ufeffInvented Core ETF", f'Fund Holdings as of,"{day}"']
    lines += ['Inception Date,"May 15, 2000"', 'Shares Outstanding,"9,100,000.00"']
    lines += ['Stock,"-"', 'Bond,"-"', 'Cash,"-"', 'Other,"-"', "\u00a0"]
    lines += [
        "Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Price,"
        "Exchange,Currency,FX Rate,Accrual Date",
        *(line("KAA", "KAA INC", 30), line("KBB", "KBB PLC", 25), line("BRKB", "BRK CLASS B", 20)),
        *(line("KAA", "KAA INC", 10), line("NA", "NA BANK", 10), line("CASH", "PW FINANCIAL", 3)),
        line("XMMF", "CSH FND TREASURY", 1.5, other, "Money Market", 1.0),
        line("USD", "USD CASH", 0.5, other, "Cash", 100.0),
        line("-", "OLDCO CVR", 0),
        line("ESH4", "INDEX EMINI MAR 24", 0, other, "Futures", 5100.0),
        *("\u00a0", f'"{LEGAL}\n\nA second paragraph, of 2024."'),
    ]
    return "\r\n".join(lines) + "\r\n"


def ark(day="03/15/2024"):
    tickers = ["KAA", "KBB UW", "BRK/B", "NA", "CASH", ""]
    names = [*(f"{ticker} INC" for ticker in tickers[:5]), "GOVT OBLIG INST 468"]
    lines = ['date,fund,company,ticker,cusip,shares,"market value ($)","weight (%)"']
    for n, (name, ticker, w) in enumerate(zip(names, tickers, [*RIGHT, 0.02], strict=True)):
        lines.append(f'{day},KFND,"{name}",{ticker},0{n}R101,"1,200","${w * 5e7:,.2f}",{w:.2%}')
    return "\n".join([*lines, f'"{LEGAL}"']) + "\n"


def spdr(day="15-Mar-2024"):
    rows = [["Fund Name:", "Invented Trust"], ["Ticker Symbol:", "KFND"]]
    rows += [["Holdings:", f"As of {day}"], []]
    rows += [["Name", "Ticker", "Identifier", "Weight", "Sector", "Shares Held", "Local Currency"]]
    for ticker, w in zip(["KAA", "KBB", "BRK.B", "NA", "CASH"], RIGHT, strict=True):
        rows.append([f"{ticker} CORP", ticker, "037833100", 100 * w, "-", 5000.0, "USD"])
    rows += [["US GOV MONEY MARKET CLASS", "-", "924QSGII3", 1.25, "-", 90000.5, "USD"]]
    rows += [["US DOLLAR", "CASH_USD", "CASH_USD", 0.75, "-", 54000.1, "USD"]]
    rows += [[], [LEGAL], [], ["Distributor:", "Invented LLC"], ["Not insured"]]
    rows = [row + [None] * (7 - len(row)) for row in rows]
    pd.DataFrame(rows).to_excel(stream := io.BytesIO(), header=False, index=False)
    return stream.getvalue()


def custodian(day="15.03.2024"):
    return (
        f"Depot;123456\nStand;{day}\n\nSymbol;Bezeichnung;Stück;Kurs;Kurswert\nAktien;;;;\n"
        "KAA;KAA AG;1.000;40,00;40.000,00\nKBB;KBB SE;2.000;12,50;25.000,00\n"
        "BRK B;BRK;50;400,00;20.000,00\nNA;NA AG;100;100,00;10.000,00\n"
        "CASH;PW;60;50,00;3.000,00\n;Kasse;;;2.000,00\n;Summe;;;100.000,00\n"
    )


DAYS = {ishares: "%b %d, %Y", ark: "%m/%d/%Y", spdr: "%d-%b-%Y", custodian: "%d.%m.%Y"}


@pytest.fixture
def write(tmp_path):
    def write(content, name="held.csv"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def held(given, **keys):
    weights, notes = read_holdings(given, STOCKS, ["qis"], **keys)
    return weights["qis"], " ".join(notes)


@pytest.mark.parametrize("layout", DAYS)
def test_an_issuers_file_gives_its_weights(layout, write):
    weights, said = held(write(layout()))
    np.testing.assert_allclose(weights, RIGHT)
    assert "as BRK-B" in said


@pytest.mark.parametrize("dated_names", [True, False])
@pytest.mark.parametrize("layout", DAYS)
def test_a_folder_of_such_files_is_a_funds_history(layout, dated_names, write):
    days = pd.to_datetime(["2024-01-31", "2024-02-29", "2024-03-28"])
    for n, day in enumerate(days):
        name = f"KFND_{day:%Y%m%d}" if dated_names else f"holdings ({n})"
        path = write(layout(day.strftime(DAYS[layout])), f"fund/{name}.csv")
    table = read_fund(SideSource(path=path.parent), STOCKS)
    assert (list(table.values.index), set(table.values)) == (list(days), set(STOCKS))
    np.testing.assert_allclose(table.values[STOCKS], [RIGHT] * 3)
    if dated_names:
        assert "KFND_20240328" in held(path.parent)[1]


def test_a_second_table_of_the_funds_within_is_not_added(write):
    lines = ishares().split("\r\n")
    weights, said = held(write("\n".join(2 * [lines[1], *lines[8:]])))
    np.testing.assert_allclose(weights, RIGHT)
    assert "2 tables" in said


def test_of_a_history_the_last_date_is_held(write):
    earlier = ark("03/14/2024").replace("40.00%", "39.00%").splitlines()[1:-1]
    weights, said = held(write(ark().replace("\n", "\n" + "\n".join(earlier) + "\n", 1)))
    np.testing.assert_allclose(weights, RIGHT)
    assert "2024-03-15" in said


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("asset,weight\nKAA,0.3\nKBB,0.4\nKAA,0.3", [0.6, 0.4]),  # two lots of one size
        ("asset,weight\nKAA,0.6\nKBB,0.4\nKAA,0.6", [0.6, 0.4]),  # a row that was pasted twice
        ("asset,Weight (%)\nKAA,0.6\nKBB,0.4", [0.6, 0.4]),  # as a spreadsheet stores 60%
        ("asset,Weight (%)\nKAA,0.6\nKBB,4", [0.006, 0.04]),
        ("asset,% of Net Assets,Price\nKAA,60,1.5\nKBB,30,2", [0.6, 0.3]),
        ("asset,value\nKAA,0.6\nKBB,0.3", [0.6, 0.3]),
        ("asset,market value\nKAA,600\nKBB,300\nUSD,100", [0.6, 0.3]),
        (
            "Symbol,Acquired,Qty,Price\nKAA,2020-01-02,4,10\nKAA,2021-01-04,2,10\nKBB,,8,5",
            [0.6, 0.4],
        ),
        ("Symbol,Qty,Price\nKAA,12,10\nKBB,-8,5\nUS Dollar,20,", [1.2, -0.4]),
        ("KAA,0.6\nKBB,0.4", [0.6, 0.4]),
        ("asset,Long/Short,value\nKAA,Long,120\nKBB,Short,40\nCash,,20", [1.2, -0.4]),
    ],
)
def test_weights_come_from_whatever_columns_there_are(text, right, write):
    np.testing.assert_allclose(held(write(text))[0], [*right, 0, 0, 0])


def test_keys_override_the_guesses(write):
    path = write("ticker,fund,old,new\nKAA,X,1,60\nKBB,X,1,30\nKBB,Y,1,100\nZZZ,X,1,10\n")
    with pytest.raises(DataError, match="Name the weights in `column`"):
        held(path)
    keys = {"column": "new", "unit": "percent", "where": {"fund": "X"}, "exclude": "ZZZ"}
    np.testing.assert_allclose(held(SideSource(path=path, **keys))[0], [0.6, 0.3, 0, 0, 0])


def test_a_frame_is_read_as_its_file_is():
    frame = pd.DataFrame({"ticker": ["KAA", "KBB", "KAA", None], "shares": [2, 6, 4, None]})
    frame = frame.assign(name=["a", "b", "a", "Cash"], value=[20, 30, 40, 10])
    np.testing.assert_allclose(held(frame)[0], [0.6, 0.3, 0, 0, 0])


def test_an_asset_that_the_data_lacks_is_kept_for_a_risk_and_refused_for_a_trade():
    given = {"KAA": 0.7, "ZZZ": 0.3}
    assert read_weights(given, STOCKS, ["qis"], Quotes())[0]["qis"].to_dict() == given
    with pytest.raises(ConfigError, match="ZZZ, which the data lacks"):
        held(given)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "date,fund,ticker,weight\n2024-01-31,X,KAA,1\n2024-01-31,Y,KAA,0.9",
            "keep one with `where`",
        ),
        ("date,ticker,weight,weight\n2024-01-31,KAA,1,0.9", "duplicate columns"),
        ("ticker,weight\nKAA,0.5\nKBB,0.5", "have no date"),
    ],
)
def test_a_funds_table_that_is_ambiguous_is_refused(text, words, write):
    with pytest.raises(DataError, match=words):
        read_fund(SideSource(path=write(text)), STOCKS)


def test_a_funds_first_file_is_dated_by_its_name(write):
    path = write("ticker,weight\nKAA,0.5\nKBB,0.5", "fund/held_2024-01-31.csv")
    assert list(read_fund(SideSource(path=path.parent), STOCKS).values.index.day) == [31]


def test_a_funds_column_of_cash_is_no_asset():
    frame = pd.DataFrame({"KAA": [0.8, None], "Cash": [0.2, 1.0]}, pd.date_range("2024", periods=2))
    assert read_fund(frame, ["KAA"]).values.to_dict("list") == {"KAA": [0.8, 0.0]}


@pytest.mark.parametrize(
    "text",
    [
        "asset,shares,price\nKAA,6,10\nKBB,3,1600\nCash JPY,1600,",
        "asset,shares,price\nKAA,6,10\nKBB,3,10\nCash,10,",  # converted already
        "asset,shares,price,market value\nKAA,6,10,60\nKBB,3,1600,30\nCash,,,10",
        "asset,shares,market value,currency\nKAA,6,60,EUR\nKBB,3,4800,JPY\nCash,,1600,JPY",
        "asset,shares,market value,currency\nKAA,6,60,EUR\nKBB,3,30,JPY\nCash,,10,JPY",
    ],
)
def test_shares_in_several_currencies_are_valued_in_the_base(text, write):
    rates = pd.Series({"KAA": 1, "KBB": 1 / 160}), pd.Series({"EUR": 1, "JPY": 1 / 160})
    quotes = Quotes(pd.Series({"KAA": 10.1, "KBB": 1580}), rates)
    np.testing.assert_allclose(held(write(text), quotes=quotes)[0], [0.6, 0.3, 0, 0, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("asset,shares,price\nKAA,60,10\nKBB,30,", "no price or market value for KBB"),
        ("asset,shares\nKAA,60\nKBB,30", "no price or market value for KAA, KBB"),
        ("asset,shares,price,ccy\nKAA,6,10,EUR\nKBB,3,1600,JPY", r"several.*\[currency\]"),
        ("asset,weight\nKAA,30\nKBB,15", "sum to 45"),
    ],
)
def test_holdings_that_cannot_be_valued_are_refused(text, words, write):
    with pytest.raises(ConfigError, match=words):
        held(write(text))
