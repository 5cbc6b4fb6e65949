"""Binary formats, code pages, frames of other libraries, and bars without a header."""

import datetime
import gzip
import io
import pickle
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io

from covrank.data import DataError, guess_source, panel_from_returns, read_panel, simulate_market
from covrank.data._internal import read_guessed


def saved(save, *arguments, **keys):
    save(*arguments, buffer := io.BytesIO(), **keys)
    return buffer.getvalue()


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version, prices, returns, read, same):
    same(read(saved(prices.to_stata, version=version, convert_dates={"date": "td"})), returns)


def test_statas_labels_name_assets_and_may_repeat(prices, returns, read, same):
    long = prices.rename_axis(columns="tic").stack().rename("close").reset_index()
    long = long.assign(tic=long.tic.map({"AAA": 1, "BBB": 2, "CCC": 3}), sic=long.index % 2)
    labels = {"tic": {1: "AAA", 2: "BBB"}, "sic": {0: "Other", 1: "Other"}}
    content = saved(long.to_stata, value_labels=labels, write_index=False)
    same(read(content), returns.rename(columns={"CCC": "3"}))


def test_statas_months_are_dated_at_their_end(prices, read):
    monthly = prices.set_axis(pd.date_range("2020-01-31", periods=30, freq="ME", name="date"))
    panel = read(saved(monthly.to_stata, convert_dates={"date": "tm"}))
    assert list(panel.returns.index) == list(monthly.index[1:])


@pytest.mark.parametrize("save", [pyarrow.feather.write_feather, pyarrow.parquet.write_table])
def test_arrow_files_with_string_views_and_fixed_offsets(save, prices, returns, read, same):
    east = prices.tz_localize(datetime.timezone(datetime.timedelta(hours=9)))
    same(read(saved(save, pa.Table.from_pandas(east))), returns)
    long = pa.Table.from_pandas(prices.rename_axis(columns="tic").stack().to_frame("close"))
    views = long.set_column(2, "tic", pa.array(long["tic"].to_pylist(), pa.string_view()))
    same(read(saved(save, views)), returns)


@pytest.mark.parametrize("save", [pyarrow.feather.write_feather, pyarrow.parquet.write_table])
def test_too_many_rows_are_refused_before_they_are_read(save, refusal, monkeypatch):
    content = saved(save, pa.table({"a": np.ones(1_000_001), "b": np.ones(1_000_001)}))
    monkeypatch.setattr("covrank.data._files.columnar._as_grid", None)
    assert "the limit is 1,000,000" in refusal(content)


def test_matlab_objects_are_passed_over_and_version_4_is_read(prices, returns, read, notes):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matlab(**keys):
        scipy.io.savemat(buffer := io.BytesIO(), {"prices": prices.to_numpy()}, **keys)
        return buffer.getvalue()

    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    panel = read(matlab() + element(14, element(6, struct.pack("<II", 17, 0)) + names))
    assert np.allclose(panel.returns, returns)
    assert "objects: 'when'" in notes(panel)
    assert np.allclose(read(matlab(format="4")).returns, returns)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "R data"),
        (b"X\n\0\0\0\3\0\4", "R data"),
        (pickle.dumps([1.5]), "pickle"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
    ],
    ids=["rda", "rds", "pickle", "hdf5"],
)
def test_other_formats_are_named(content, name, refusal):
    assert name in refusal(content)


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "日期,平安银行,万科,茅台"),
        ("big5", "日期,台積電,鴻海,聯發科"),
        ("cp932", "日付,トヨタ,ソニー,任天堂"),
        ("cp949", "날짜,삼성,현대,기아"),
        ("cp1251", "Дата,Газпром,Сбер,Лукойл"),
    ],
)
def test_a_code_page_is_told_by_the_words_of_the_header(encoding, header, prices, read, notes):
    panel = read(f"{header}\n{prices.to_csv(header=False)}".encode(encoding))
    assert list(panel.returns) == header.split(",")[1:]
    assert "`encoding`" in notes(panel)


def test_an_error_after_a_guessed_encoding_names_the_key(prices, refusal):
    text = "date,甲乙,丙丁,戊己\n" + prices.to_csv(header=False) + "2021-04-05,停牌,1,1\n"
    assert 'another `encoding`: try "gbk"' in refusal(text.encode("gbk"))


@pytest.mark.parametrize("n_flat", [0, 560, 600])
def test_bars_are_no_assets_however_long_they_are_flat(n_flat, read, refusal):
    close = 100 * (1 + simulate_market(600, 1).iloc[:, 0]).cumprod()
    opening = close.shift().bfill()
    high, low = np.maximum(opening, close) + 0.2, np.minimum(opening, close) - 0.2
    bars = pd.concat([opening, high, low, close], axis=1, ignore_index=True)
    bars.iloc[:n_flat] = np.tile(close.to_numpy()[:n_flat, None], 4)
    text = bars.assign(volume=1).to_csv(header=False)
    assert "open, high, low and close" in refusal(text)
    assert np.allclose(read(text, field="A04").returns.iloc[:, 0], close.pct_change()[1:])


def test_frames_of_other_libraries_keep_their_names_and_dates(returns, same):
    polars = pytest.importorskip("polars")
    dated = polars.from_pandas(returns.reset_index())
    days = dated.with_columns(polars.col("date").dt.date())
    for frame in (dated, days, days.to_arrow(), days.to_arrow().to_batches()[0]):
        same(panel_from_returns(frame), returns)
    assert list(panel_from_returns(dated.drop("date")).returns) == list(returns)


def test_names_that_become_text_get_one_warning(returns, notes):
    numbered = returns.set_axis([10107, 14593, 93436], axis=1)
    assert notes(panel_from_returns(numbered)).count("named as text") == 1
    assert "as text" not in notes(panel_from_returns(returns.to_numpy()))


def test_guessing_and_reading_at_once_gives_what_the_two_steps_do(data_dir):
    for path in sorted((data_dir / "formats").iterdir()):
        if not path.name.startswith("fred"):
            source, panel = read_guessed(path)
            expected = read_panel(guess_source(path))
            assert source == guess_source(path)
            assert panel.returns.equals(expected.returns)
            assert panel.reading == expected.reading
            assert panel.findings.equals(expected.findings)


@pytest.mark.parametrize(
    ("stored", "shown", "frequency"),
    [
        ("td", "%-td", "B"),
        ("td", "%d", "B"),
        ("tc", "%tC", "B"),
        ("tm", "%-tmCCYY", "ME"),
        ("tq", "%-tq", "QE"),
        ("ty", "%ty", "YE"),
        ("td", "%tbnyse", "B"),
    ],
)
def test_stata_dates_are_read_by_their_display_format(stored, shown, frequency, prices, read):
    prices.index = pd.date_range("1955-03-01", periods=30, freq=frequency, name="when")
    prices.to_stata(stream := io.BytesIO(), convert_dates={"when": stored}, version=118)
    old, new = (text.encode().ljust(20, b"\0") for text in (f"%{stored}", shown))
    content = stream.getvalue().replace(old, new)
    if shown == "%tbnyse":
        with pytest.raises(DataError, match="%tb, which counts the days of a business calendar"):
            read(content)
    else:
        assert list(read(content).returns.index) == list(prices.index[1:])


def test_an_array_of_matrices_is_refused_as_what_it_is(refusal):
    scipy.io.savemat(stream := io.BytesIO(), {"H": np.ones((3, 3, 8)), "t": np.arange(8.0)})
    assert "'H' has 3 dimensions (3 × 3 × 8)" in refusal(stream.getvalue())
