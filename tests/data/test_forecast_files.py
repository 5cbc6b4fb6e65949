"""The layouts in which risk models come, and what may be wrong with them."""

import csv

import numpy as np
import pandas as pd
import pytest
import scipy.io

from covrank.data import DataError, SideSource
from covrank.data._internal import DatedFiles

DATE = pd.Timestamp("2024-01-31")
NAMES = {
    "tickers": ["NA", "BRK-B", "LOW", "T", "ID"],
    "codes": ["10107", "14593", "20240101", "93436", "11850"],
    "numbered": ["0", "1", "2"],  # as many columns as a long table has
}


def matrix(names):
    root = np.random.default_rng(0).normal(size=(len(names), 9))
    return pd.DataFrame(root @ root.T, names, names)


def long(frame, columns=("a", "b", "value")):
    cells = [(a, b, frame.loc[a, b]) for a in frame.index for b in frame]
    return pd.DataFrame(cells, columns=columns).dropna().sample(frac=1, random_state=0)


def lower(frame):
    return frame.where(np.tri(len(frame), dtype=bool))


def barra(frame, header):
    rows = frame.assign(date=20240131).to_csv(sep="|", header=False, index=False)
    return f"!Model: Global, long horizon\n!Version|4\n!{header}|DataDate\n{rows}[End of File]\n"


def files(tmp_path, content, name="m_20240131.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return DatedFiles(SideSource(path=tmp_path / name.replace("20240131", "{date}")), "days")


MATRICES = {
    "pandas": lambda m: m.to_csv(),
    "corner": lambda m: m.to_csv(index_label="permno"),
    "rows in another order": lambda m: m.iloc[::-1].to_csv(),
    "R's write.table": lambda m: m.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "R's write.csv2": lambda m: m.to_csv(sep=";", decimal=",").encode("utf-16"),
    "R's names": lambda m: m.rename(
        columns=lambda n: f"X{n}" if n.isdigit() else n.replace("-", ".")
    ).to_csv(),
    "MATLAB's writetable": lambda m: m.to_csv(index_label="Row", sep="\t"),
    "header alone": lambda m: m.to_csv(index=False),
    "lower": lambda m: lower(m).to_csv(),
    "upper": lambda m: lower(m).T.to_csv(na_rep="NA"),
    "ragged": lambda m: "\n".join(line.rstrip(",") for line in lower(m).to_csv().split("\n")),
    "title": lambda m: f"Covariances\n\n{m.to_csv()}Source: our desk\n",
    "Parquet": lambda m: m.to_parquet(),
    "long": lambda m: long(m).to_csv(index=False),
    "long, value first": lambda m: long(m).iloc[:, ::-1].to_csv(index=False).replace("\n", "\n \n"),
    "long, numbered": lambda m: long(m).to_csv(),
    "long, no header": lambda m: long(lower(m)).to_csv(index=False, header=False),
    "long, stacked": lambda m: m.stack().to_csv(),
    "long, with a model": lambda m: (
        long(m).assign(model="US4", day="31/01/2024").to_csv(index=False)
    ),
    "long, Parquet": lambda m: long(m).assign(date=DATE).to_parquet(index=False),
    "Barra": lambda m: barra(long(lower(m)), "Factor1|Factor2|VarCovar"),
}


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("layout", MATRICES)
def test_a_matrix_reads_in_any_layout(tmp_path, layout, names):
    expected = matrix(NAMES[names])
    source = files(tmp_path, MATRICES[layout](expected))
    found = source.matrix(DATE)
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_array_equal(found.loc[expected.index, expected.index], expected)
    assert source.cautions == []


def test_a_matrix_reads_from_matlab_and_from_a_workbook(tmp_path):
    expected = matrix(NAMES["tickers"])
    names = np.array(expected.index, dtype=object)
    scipy.io.savemat(tmp_path / "20240131.mat", {"Sigma": expected.to_numpy(), "names": names})
    expected.to_excel(tmp_path / "20240131.xlsx")
    for suffix in ("mat", "xlsx"):
        found = DatedFiles(SideSource(path=tmp_path / f"{{date}}.{suffix}"), "days").matrix(DATE)
        assert list(found.index) == NAMES["tickers"]
        np.testing.assert_allclose(found, expected, rtol=1e-14)


EXPOSURES = {
    "wide": lambda b: b.to_csv(),
    "wide, numbered": lambda b: b.rename_axis("instrument").reset_index().to_csv(),
    "wide, dated": lambda b: b.assign(date="2024-01-31").to_csv(index_label="asset"),
    "transposed": lambda b: b.T.to_csv(),
    "long": lambda b: long(b[b != 0]).to_csv(index=False, header=False),
    "long, factor first": lambda b: long(b.T, ["factor", "asset", "beta"]).to_csv(),
    "Barra": lambda b: barra(long(b[b != 0]), "Barrid|Factor|Exposure"),
}


@pytest.mark.parametrize("factors", [["market", "size", "banks"], ["0", "1"], ["market"]])
@pytest.mark.parametrize("names", ["tickers", "codes"])
@pytest.mark.parametrize("layout", EXPOSURES)
def test_exposures_read_in_any_layout(tmp_path, layout, names, factors):
    values = np.array([[1, 0.5, 0], [1, -1.25, 1], [1, 0, 0], [1, 2, 1], [1, 0.75, 0]])
    expected = pd.DataFrame(values[:, : len(factors)], NAMES[names], factors)
    source = files(tmp_path, EXPOSURES[layout](expected))
    found = source.exposures(DATE, factors, NAMES[names])
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found.loc[expected.index, factors], expected)
    assert source.cautions == []


SPECIFIC = {
    "Series": lambda s: s.to_csv(),
    "named": lambda s: s.rename_axis("instrument").to_csv(),
    "no header": lambda s: s.to_csv(header=False),
    "numbered": lambda s: s.rename_axis("asset").rename("risk").reset_index().to_csv(),
    "one row": lambda s: s.to_frame(DATE).T.to_csv(index_label="date"),
    "Barra": lambda s: barra(
        pd.DataFrame({"a": s.index, "y": 2.5, "total": 2 * s, "spec": s, "beta": 1.1}),
        "Barrid|Yield%|TotalRisk%|SpecRisk%|PredBeta",
    ),
}


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("layout", SPECIFIC)
def test_specific_risk_reads_in_any_layout(tmp_path, layout, names):
    expected = pd.Series(20.5 + np.arange(len(NAMES[names])), NAMES[names])
    found = files(tmp_path, SPECIFIC[layout](expected)).specific(DATE, NAMES[names], "risk")
    assert found.to_dict() == expected.to_dict()


def test_one_table_holds_all_dates_and_each_is_parsed_alone(tmp_path):
    m = matrix(NAMES["codes"])
    dump = pd.concat([long(k * m).assign(date=f"2024-0{k}-28") for k in (1, 2, 3)]).sample(
        frac=1, random_state=1
    )
    text = dump[["date", "a", "b", "value"]].to_csv(index=False) + "2024-03-28,7,7,oops\n"
    source = files(tmp_path, text, "dump.csv")
    assert list(source.dates.month) == [1, 2, 3]
    np.testing.assert_array_equal(source.matrix(source.dates[1]).loc[m.index, m.index], 2 * m)
    with pytest.raises(DataError, match=r"dump.csv \(2024-03-28\): line 77.*'oops'"):
        source.matrix(source.dates[2])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (",A,B\nA,1.0,0.5\nB,0.4,1.0", "not symmetric.*'A' and 'B' is 0.5 on one side and 0.4"),
        ("A,A,1.5\nB,B,1.5\nA,B,0.5\nB,A,0.4", "not symmetric"),
        (",A,B\nA,1.0,\nB,,1.0", "entry for 'A' and 'B' is missing"),
        ("A,A,1.5\nB,B,1.5\nA,B,NULL", "entry for 'A' and 'B' is missing"),
        ("A,B,NULL\nA,A,1.5\nB,B,1.5", "entry for 'B' and 'A' is missing"),
        ("a,b,v\nA,B,oops\nA,A,1.5\nB,B,1.5", "line 2, 'v': 'oops' is no number"),
        ("A,A,1.5\nA,B,0.5", "variance of 'B' is missing"),
        (",A,B,C\nA,1.0,0.1,0.1\nB,0.1,1.0,0.1", "variance of 'C' is missing"),
        (",A,B\nA,1.0,0.5\nB,0.5,-1.0", "variance of 'B' is negative"),
        (",A,B\nA,1.0,0.5\nB,0.5,inf", "line 3, 'B'"),
        ("A,A,1.5\nB,B,1.5\nA,A,2.5", "'A, A' is repeated .* line 1 and line 3"),
        (",A,B\nA,1.0,0.5\nB,0.5,1.0\nB,0.5,2.0", "'B' is repeated .* line 3 and line 4"),
        (",A,B,A\nA,1.0,0.5,1.0\nB,0.5,1.0,0.5", "header repeats 'A'"),
        (",A,B\nA,1.0,0.5\nB,0.5,1.0,7.0", "line 3 has 4 cells"),
        ("1.0,0.5\n0.5,1.0", "has no names"),
        ("a,b,value,date\nA,A,1.5,2024-02-29", "rows are dated 2024-02-29"),
        (b"\x80\x04\x95cos\nsystem\n", "pickle.*read_pickle.*to_csv"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_file_and_date(tmp_path, text, problem):
    with pytest.raises(DataError, match=rf"m_20240131.csv \(2024-01-31\): .*{problem}"):
        files(tmp_path, text).matrix(DATE)


@pytest.mark.parametrize(
    ("text", "caution"),
    [
        ("A,A,2.0\nB,B,2.0\nC,C,2.0\nA,B,0.5", "taken as 0: 2 pairs"),
        (",A,B,C\nA,2,0,0\nB,0.5,2,0\nC,0,0,2", "triangle of zeros"),
        (",name,A,B,C\nA,x,2,0.5,0\nB,y,0.5,2,0\nC,z,0,0,2", "text are not read: 'name'"),
        (",A,B,C\nA,2,,0\nB,0.5,2,0\nC,0,0,2", "missing on one side"),
        (",A,B,C\nA,2,0.499999,0\nB,0.500001,2,0\nC,0,0,2", "averaged"),
        (",A,B,C\nA,2,0.5,0\nB,0.5,2,0\nC,0,0,2\nA,2,0.5,0", "read once"),
    ],
)
def test_what_is_completed_is_a_caution(tmp_path, text, caution):
    source = files(tmp_path, text)
    np.testing.assert_allclose(source.matrix(DATE), [[2, 0.5, 0], [0.5, 2, 0], [0, 0, 2]])
    [(place, told)] = source.cautions
    assert place.endswith("m_20240131.csv (2024-01-31)")
    assert caution in told


def test_an_asset_whose_row_and_column_are_blank_is_not_in_the_matrix(tmp_path):
    found = files(tmp_path, ",A,B,C\nA,,,\nB,,1.5,0.5\nC,,0.5,1.5").matrix(DATE)
    assert list(found.index) == ["B", "C"]


def test_dates_are_read_from_the_names_of_files_and_folders(tmp_path):
    def dates(pattern, *names, rows="days", **keys):
        for name in names:
            (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
            (tmp_path / name).touch()
        source = DatedFiles(SideSource(path=tmp_path / pattern, **keys), rows)
        return [str(date)[:10] for date in source.dates]

    both = ["2024-01-31", "2024-02-29"]
    assert dates("[q]/{date}/f.csv", "[q]/20240229/f.csv", "[q]/20240131/f.csv") == both
    assert dates("a/US4.{date}", "a/US4.2024-01", "a/US4.202402", "a/US4.latest") == both
    assert dates("b/*/{date}/{date}.*", "b/x/2024_01_31/2024_01_31.txt") == both[:1]
    assert dates("c/{date}", "c/9", "c/10", rows="numbers") == ["9", "10"]
    with pytest.raises(DataError, match=r"'240131' is no date.*date_format"):
        dates("d/{date}", "d/240131", "d/200106")
    assert dates("d/{date}", date_format="%y%m%d") == ["2020-01-06", "2024-01-31"]
    with pytest.raises(DataError, match="have the same date"):
        dates("e/{date}", "e/20240131", "e/2024-01-31")
    with pytest.raises(DataError, match=r"no file has this name.*holds 'US4\.2024-01'"):
        dates("a/US3.{date}")


def test_midnights_in_utc_are_not_dated_a_day_early_in_silence(tmp_path):
    def read(days, **keys):
        stamps = days.tz_localize("Asia/Tokyo").tz_convert("UTC")
        pd.DataFrame({"date": stamps, "a": "A", "b": "A", "v": 1.5}).to_parquet(tmp_path / "t")
        return DatedFiles(SideSource(path=tmp_path / "t", **keys), "days")

    daily = pd.bdate_range("2024-01-01", periods=30)
    with pytest.raises(DataError, match=r"Sunday to Thursday.*timezone"):
        read(daily)
    assert list(read(daily[3::20], timezone="Asia/Tokyo").dates) == list(daily[3::20])
    assert "may be dated a day early" in read(daily[3::20]).cautions[0][1]


@pytest.mark.parametrize("factors", [["market", "size"], ["market"]])
def test_comments_are_skipped_wherever_they_stand(tmp_path, factors):
    names = [f"S{n}" for n in range(150)]
    expected = pd.DataFrame(
        0.5 + np.arange(150.0)[:, None] + np.zeros(len(factors)), names, factors
    )
    rows = expected.to_csv(sep="|", header=False).splitlines()
    head = ["#DataDate: 2024-01-31", "#Columns: Code|" + "|".join(factors)]
    head += ["#Type: ID" + "|Style" * len(factors), "#Unit: ID" + "|Number" * len(factors)]
    text = "\n".join([*head, *rows[:75], "# the rest|follows", *rows[75:], "#End|of file"])
    assert files(tmp_path, text).exposures(DATE, factors, names).equals(expected)


def test_the_blank_matrices_of_a_warm_up_do_not_hide_the_others(tmp_path, returns):
    rolling = returns.rolling(25).cov()
    source = files(tmp_path, rolling.to_csv(), "rolling.csv")
    np.testing.assert_allclose(source.matrix(source.dates[-1]), returns[-25:].cov())
    with pytest.raises(DataError, match="holds no value"):
        source.matrix(source.dates[0])
