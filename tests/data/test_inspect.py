"""What `covrank inspect` loads and prints."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from covrank._cli import app
from covrank.reports import csv_text


def test_inspecting_a_file_loads_nothing_heavy(prices, write):
    heavy = ("covrank._market", "covrank.estimators", "scipy", "sklearn", "matplotlib", "numba")
    code = (
        "import sys; from covrank._cli import app; app(sys.argv[1:], standalone_mode=False); "
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    command = [sys.executable, "-c", code, "inspect", write(prices.to_csv())]
    assert subprocess.check_output(command, text=True).endswith("\n[]\n")


def test_redirected_output_is_utf8_under_any_code_page():
    code = "from covrank._cli.console import *; set_encodings(); print('\\u30c8\\u017b')"
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env).decode().strip() == "トŻ"


def test_a_config_shows_its_mask_and_side_tables(prices, write, capsys):
    prices.iloc[10, 0] *= 100
    write(prices.to_csv())
    write("asset,sector\nAAA,Oil\nBBB,Banks\n", "sectors.csv")
    config = write(
        'data = {path = "data.csv", kind = "prices", mask = ["spike"]}\n'
        'side.groups.path = "sectors.csv"\nbacktest.window = 10\nestimator = [{use = "sample"}]\n',
        "run.toml",
    )
    app(["inspect", str(config)], standalone_mode=False)
    shown = capsys.readouterr().out
    assert "masked: 1, treated as missing" in shown
    assert "[side.groups]" in shown
    assert "2 of the data's 3; no value for CCC" in shown


def test_cells_that_a_spreadsheet_might_split_are_quoted():
    assert csv_text(pd.DataFrame({"a;=1": ["b\tc"]})) == ',"a;=1"\n0,"b\tc"\n'


MATRICES = {
    "square": lambda m: m.to_csv(),
    "lower": lambda m: m.where(np.tri(len(m), dtype=bool)).to_csv(),
    "header alone": lambda m: m.to_csv(index=False),
    "long": lambda m: m.stack().to_csv(header=["cov"]),
    "codes": lambda m: m.set_axis(range(101, 106)).set_axis(range(101, 106), axis=1).to_csv(),
}


@pytest.mark.parametrize("name", ["sigma.csv", "sigma_2023-02-24.csv"])
@pytest.mark.parametrize("layout", MATRICES)
def test_a_covariance_matrix_is_shown_as_one(layout, name, write, capsys):
    root = np.random.default_rng(0).uniform(0.005, 0.01, (5, 9))
    matrix = pd.DataFrame(root @ root.T, list("VWXYZ"), list("VWXYZ"))
    app(["inspect", str(write(MATRICES[layout](matrix), name))], standalone_mode=False)
    assert "a covariance matrix, 5 × 5" in capsys.readouterr().out


def test_a_covariance_matrix_is_no_panel(refusal):
    assert "a covariance matrix" in refusal("2.0,0.5,0.1\n0.5,2.0,0.3\n0.1,0.3,2.5\n")


def test_escaped_names_are_read_back(returns, read, same):
    returns = returns.set_axis(["@ES", "=A", "'-x"], axis=1)
    same(read(csv_text(returns), kind="returns"), returns)
    long = returns.rename_axis(columns="asset").stack().to_frame("ret")
    same(read(csv_text(long), kind="returns"), returns)
