"""Containers, encodings and separators do not change the panel; damage gets a message."""

import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from covrank.data import DataError, _limits, read_panel


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)
    return buffer.getvalue()


def matlab(variables):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, do_compression=True)
    return buffer.getvalue()


SAVED = {
    "gzip": lambda p: gzip.compress(p.to_csv().encode()),
    "bzip2": lambda p: bz2.compress(p.to_csv().encode()),
    "xz": lambda p: lzma.compress(p.to_csv().encode()),
    "zip": lambda p: zipped({"a.CSV": p.to_csv(), "README.txt": "", "__MACOSX/._a.CSV": "\0"}),
    "zipped workbook": lambda p: zipped({"a.xlsx": workbook({"Prices": p})}),
    "workbook": lambda p: workbook({"Prices": p}),
    "cover sheet": lambda p: workbook({"About": pd.DataFrame({"v": [2, 3]}), "Prices": p}),
    "parquet": lambda p: p.to_parquet(),
    "parquet with zone": lambda p: p.tz_localize("Asia/Tokyo").to_parquet(),
    "parquet with periods": lambda p: p.to_period("D").to_parquet(),
    "parquet with levels": lambda p: pd.concat({"Open": p + 1, "Close": p}, axis=1).to_parquet(),
    "parquet, long": lambda p: p.rename_axis(columns="id").stack().to_frame("px").to_parquet(),
    "parquet, transposed": lambda p: p.set_axis(p.index.astype(str)).T.to_parquet(),
    "matlab": lambda p: matlab(
        {
            "P": p.to_numpy(),
            "t": np.array([day.toordinal() + 366.0 for day in p.index]),
            "names": p.columns.to_numpy(object),
        }
    ),
    "bom": lambda p: p.to_csv().encode("utf-8-sig"),
    "utf-16": lambda p: p.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda p: p.to_csv().encode("utf-16-be"),
    "utf-32": lambda p: p.to_csv().encode("utf-32"),
    "crlf": lambda p: p.to_csv(lineterminator="\r\n"),
    "cr": lambda p: p.to_csv(lineterminator="\r"),
    "cr cr lf": lambda p: p.to_csv(lineterminator="\r\r\n"),
    "no last newline": lambda p: p.to_csv().rstrip(),
    "semicolons": lambda p: p.to_csv(sep=";"),
    "bars": lambda p: p.to_csv(sep="|"),
    "declared separator": lambda p: "sep=~\n" + p.to_csv(sep="~"),
    "aligned with spaces": lambda p: p.reset_index().to_string(index=False),
    "printed by pandas": lambda p: p.to_string(),
    "markdown": lambda p: "".join(f"| {line} |\n" for line in p.to_csv(sep="|").splitlines()),
    "padded": lambda p: p.to_csv().replace(",", " , "),
    "all quoted": lambda p: p.to_csv(quoting=1),
    "lines quoted whole": lambda p: "".join(f'"{line}"\n' for line in p.to_csv().splitlines()),
    "stray quote": lambda p: 'From a 3.5" disk\n' + p.to_csv(quoting=1),
    "trailing separators": lambda p: p.to_csv().replace("\n", ",,\n"),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_does_not_change_the_panel(way, prices, returns, read, same):
    same(read(SAVED[way](prices)), returns)


def test_floats_are_read_exactly(read):
    values = np.random.default_rng(1).normal(0, 0.01, (200, 4))
    text = pd.DataFrame(values, columns=list("abcd")).to_csv(index=False)
    assert np.array_equal(read(text, kind="returns").returns, values)


def test_a_code_page_is_assumed_aloud_and_can_be_set(prices, read, notes):
    text = prices.set_axis(["Nestlé", "B", "C"], axis=1).to_csv()
    assumed = read(text.encode("cp1252"))
    assert assumed.returns.columns[0] == "Nestlé"
    assert "`encoding`" in notes(assumed)
    russian = text.replace("Nestlé", "Газпром").encode("cp1251")
    assert read(russian, encoding="cp1251").returns.columns[0] == "Газпром"


def test_quoted_names_keep_their_commas_and_quotes(prices, read):
    names = ["Acme, Inc.", 'The "B" share', "Two\nlines"]
    panel = read(prices.set_axis(names, axis=1).to_csv())
    assert list(panel.returns) == ["Acme, Inc.", 'The "B" share', "Two lines"]


def test_the_first_sheet_is_read_aloud_and_others_on_request(prices, returns, read, same, notes):
    book = workbook({"Old": prices[::-1].set_axis(prices.index), "New": prices})
    assert "`sheet`" in notes(read(book))
    same(read(book, sheet="new"), returns)
    same(read(book, sheet=2), returns)
    by_asset = workbook({name: prices[name].to_frame("Close") for name in prices})
    same(read(by_asset, sheet="*"), returns)


def test_a_matrix_among_several_must_be_named(prices, returns, read, refusal):
    file = matlab({"close": prices.to_numpy(), "volume": np.ones((30, 3))})
    assert "`variable`" in refusal(file)
    panel = read(file, variable="close")
    assert np.allclose(panel.returns, returns, rtol=0, atol=1e-15)
    assert list(panel.returns.index) == list(range(29))


@pytest.mark.parametrize("pattern", ["", "*.csv*", "**/*.csv*"])
def test_one_asset_files_are_joined_by_date(pattern, prices, returns, write, same):
    folder = write("notes", "a [2021]/README.txt").parent
    for name in prices:
        bars = pd.DataFrame({"Open": prices[name] + 1, "Close": prices[name]})
        bars = bars.iloc[5:] if name == "BBB" else bars
        write(gzip.compress(bars[::-1].to_csv().encode()), f"a [2021]/{name}.csv.gz")
    returns.iloc[:5, 1] = np.nan
    same(read_panel(folder / pattern, kind="prices"), returns)


def test_an_archive_is_read_as_a_folder(prices, returns, read, same):
    files = {f"us/{name}.txt": prices[name].rename("Kursblatt").to_csv() for name in prices}
    same(read(zipped(files)), returns)


def test_pieces_of_one_panel_are_put_together(prices, returns, read, refusal, same):
    same(read(zipped({"1.csv": prices[:12].to_csv(), "2.csv": prices[11:].to_csv()})), returns)
    assert "`field`" in refusal(zipped({"1.csv": prices.to_csv(), "2.csv": (prices * 2).to_csv()}))


def test_monthly_files_are_joined_by_month_whatever_day_ends_it(prices, read, refusal, same, notes):
    ends = prices.set_axis(pd.date_range("2019", periods=30, freq="ME", name="date", unit="us"))

    def archive(days):
        other = ends[["CCC"]].set_axis(pd.date_range("2019", periods=30, freq=days, name="date"))
        return zipped({"AB.csv": ends[["AAA", "BBB"]].to_csv(), "CCC.csv": other.to_csv()})

    panel = read(archive("BME"))
    same(panel, (ends / ends.shift() - 1).iloc[1:])
    assert "joined by month" in notes(panel)
    assert "CCC.csv and AB.csv date the same month differently" in refusal(archive("MS"))


def test_a_bad_file_in_a_folder_is_named_and_can_be_excluded(prices, write):
    write(prices["AAA"].to_csv(), "all/AAA.csv")
    folder = write("", "all/DEAD.csv").parent
    with pytest.raises(DataError, match=r"DEAD\.csv: the file is empty"):
        read_panel(folder, kind="prices")
    assert list(read_panel(folder, kind="prices", exclude=["DEAD"]).returns) == ["AAA"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \n\n", "empty"),
        (b",,,\n,,,\n", "empty"),
        (b"date,A,B\n", "no rows"),
        (b"Exceeded the daily hits limit", "no rows"),
        (b"<!DOCTYPE html><html>404</html>", "web page"),
        (b'{"error": "rate limit"}', "JSON"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (bytes(range(256)) * 4, "binary"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
    ],
)
def test_what_is_no_table_is_called_by_its_name(content, cause, refusal):
    message = refusal(content)
    assert cause in message
    assert "data.csv" in message


@pytest.mark.parametrize("way", ["gzip", "xz", "zip", "workbook", "parquet", "matlab"])
def test_a_file_cut_short_is_refused(way, prices, refusal):
    content = SAVED[way](prices)
    assert "damaged" in refusal(content[: len(content) * 2 // 3])


def test_paths_that_lead_to_no_data_are_refused(tmp_path, write):
    write("", "closes.csv")
    (tmp_path / "none").mkdir()
    os.mkfifo(tmp_path / "pipe")
    causes = {"close.csv": "mean 'closes.csv'", "none": "no data file", "*.xls": "no file matches"}
    for name, cause in (causes | {"pipe": "regular file"}).items():
        with pytest.raises(DataError, match=cause):
            read_panel(tmp_path / name, kind="prices")


@pytest.mark.parametrize("pack", [gzip.compress, lambda zeros: zipped({"a.csv": zeros})])
def test_a_bomb_is_refused(pack, refusal):
    assert "times its size" in refusal(pack(bytes(2**26 + 1)))


def test_one_far_cell_does_not_fill_the_memory(refusal):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(buffer)
    assert "limit" in refusal(buffer.getvalue())
    parts = zipfile.ZipFile(buffer)
    unstated = {n: parts.read(n).replace(b"A1:XFD1000000", b"A1") for n in parts.namelist()}
    assert "limit" in refusal(zipped(unstated))


@pytest.mark.parametrize(
    "limit", ["MAX_BYTES", "MAX_ASSETS", "MAX_COLUMNS", "MAX_ROWS", "MAX_CELLS"]
)
def test_each_limit_is_enforced(limit, prices, refusal, monkeypatch):
    monkeypatch.setattr(_limits, limit, 2)
    assert "limit" in refusal(prices.to_csv())


@pytest.mark.parametrize("way", ["semicolons", "all quoted", "gzip", "workbook", "parquet"])
def test_random_damage_gives_a_panel_or_a_foreseen_message(way, prices, read):
    rng, content = np.random.default_rng(2), SAVED[way](prices)
    content = content if isinstance(content, bytes) else content.encode()
    errors = []
    for _ in range(25):
        damaged = bytearray(content)
        for at in rng.integers(0, len(content), 3):
            damaged[at] = rng.choice(list(b',;"\n-.9x\xff'))
        try:
            read(bytes(damaged))
        except DataError as error:
            errors.append(error)
    assert errors
    assert [error for error in errors if error.__cause__] == []


def test_importing_loads_no_reader_of_a_rare_format():
    code = "import sys, covrank.data; print({'scipy.io', 'python_calamine'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("block", [7, 64])
def test_the_size_of_the_blocks_changes_nothing(
    block, prices, returns, read, refusal, same, monkeypatch
):
    monkeypatch.setattr("covrank.data._files.delimited._BLOCK", block)
    monkeypatch.setattr("covrank.data._files.grid._BLOCK_ROWS", block)
    long = prices.rename_axis(columns="ticker").stack().to_frame("close").assign(name="a,\nb")
    text = "\r\n" + long.to_csv(lineterminator="\r\n\r\n")
    same(read(text), returns)
    wrong = text.replace(str(prices.iloc[-1, -1]), "oops")
    assert f"line {wrong.count(chr(10)) - 1}," in refusal(wrong)
