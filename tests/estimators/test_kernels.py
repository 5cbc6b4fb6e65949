"""Machine code on disk is reused, but never when it is stale or damaged."""

import importlib
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from covrank.estimators._internal import compilation, compile_seconds

INNER = """
from typing import NamedTuple
from covrank.estimators._compile import kernel
class Pair(NamedTuple):
    a: float
    b: float
SHIFT = 10.0
@kernel
def inner(x):
    return 2.0 * x
"""
OUTER = """
from covrank.estimators._compile import kernel
from inner_kernel import SHIFT, inner
@kernel
def outer(pair):
    return inner(pair.a) + SHIFT
"""


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Imports two files of kernels anew; gives the outer one's result, and whether it compiled."""

    def call(inner=INNER):
        (tmp_path / "inner_kernel.py").write_text(inner)
        misses = compilation.cache_misses
        try:
            outer = call.kernel = importlib.import_module("outer_kernel").outer
            value = outer(sys.modules["inner_kernel"].Pair(a=1.0, b=5.0))
            return value, compilation.cache_misses > misses
        finally:
            del sys.modules["inner_kernel"], sys.modules["outer_kernel"]

    (tmp_path / "outer_kernel.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return call


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("2.0 * x", "3.0 * x", 13),
        ("10.0", "20.0", 22),
        ("a: float\n    b: float", "b: float\n    a: float", 12),
    ],
    ids=["kernel", "constant", "fields"],
)
def test_a_change_in_another_file_compiles_a_kernel_again(call, old, new, result):
    assert [call(), call()] == [(12, True), (12, False)]
    assert call(INNER.replace(old, new)) == (result, True)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-9]),
        ("*.nbc", lambda content: content[:99]),
        ("*.nbc", flipped),
    ],
)
def test_a_damaged_file_heals(call, files, damage, tmp_path):
    call()
    for file in tmp_path.rglob(files):
        file.write_bytes(damage(file.read_bytes()))
    assert [call(), call()] == [(12, True), (12, False)]


def test_the_time_of_compiling_is_counted_and_that_of_running_is_not(call):
    call()
    inner, before = call.kernel.py_func.__globals__["inner"], compile_seconds()
    inner(1)
    compiled = compile_seconds()
    inner(2)
    assert before < compiled == compile_seconds()


@pytest.mark.slow
def test_each_kind_of_argument_gets_its_own_machine_code(call):
    call()
    inner = call.kernel.py_func.__globals__["inner"]
    matrix = np.arange(6.0).reshape(2, 3)
    for given in (matrix, matrix.T, matrix.astype(int)):
        np.testing.assert_array_equal(inner(x=given), 2 * given)


def test_numba_is_imported_only_to_run_a_kernel():
    script = "import sys, covrank.estimators._dynamic.garch; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_process_that_compiles_gets_the_same_bits_as_later_ones(data_dir, tmp_path):
    code = (
        "from covrank.data import read_panel; from covrank.estimators import SGF\n"
        f"X = read_panel({str(data_dir / 'msci.csv')!r}, kind='prices').returns\n"
        "print(SGF(2, gamma=0.0).fit(X[:500]).loadings_.tolist())"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output([sys.executable, "-c", code], env=env) for _ in "ab")
    assert first == second
