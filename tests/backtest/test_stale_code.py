"""No fit of older code is served or stored under the key of newer code."""

import importlib
import os
import re
import shutil
import sys
import time
import zipfile
from pathlib import Path

import pytest

import covrank
from covrank._store.fingerprint import fingerprint

PLUGIN = """{top}
import numpy as np

class Mine:
    def fit(self, X):
        {inside}
        self.covariance_, self.share_ = np.cov(X.T), helper.SHARE
"""


def plugin(top="import helper", inside="pass"):
    return PLUGIN.format(top=top, inside=inside)


@pytest.fixture
def run(backtest, market, capsys, tmp_path, monkeypatch):
    """Gives each estimator's `share_`, and the number of fits that had to be computed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def call(*estimators):
        labelled = dict(enumerate(estimators))
        result = backtest(market, labelled, refit_every="never", cache="cache", progress=True)
        call.said = capsys.readouterr().err
        return *result.fits["share"], int(re.search(r"(\d+) to compute", call.said)[1])

    return call


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


def edit(name, text):
    now = time.time()
    while Path(name).stat().st_ctime <= now:  # file times lag behind the clock
        write(name, text)


FORMS = {
    "backslash": ("import os, \\\n  helper", "pass", "helper.py", True),
    "umlaut": ("import schätzer as helper", "pass", "schätzer.py", True),
    "in fit": ("", "import helper", "helper.py", True),
    "constant": ("helper = __import__('helper')", "pass", "helper.py", True),
    "path on top": (
        "import sys; sys.path += ['lib']; import helper",
        "pass",
        "lib/helper.py",
        True,
    ),
    "path in fit": ("import sys", "sys.path += ['lib']; import helper", "lib/helper.py", False),
    "computed": (
        "from importlib import import_module as get; helper = get('HELPER'.lower())",
        "pass",
        "helper.py",
        False,
    ),
    "exec": ("class helper: exec(open('helper.py').read())", "pass", "helper.py", False),
    "by a library": ("import pydoc", "helper = pydoc.locate('helper')", "helper.py", False),
}


@pytest.mark.parametrize("use", ["mine.py:Mine", "mine:Mine"])
@pytest.mark.parametrize("form", FORMS)
def test_an_edited_helper_is_noticed_however_it_is_imported(run, restart, form, use):
    top, inside, helper, is_stored = FORMS[form]
    write("mine.py", f"# {use}\n{plugin(top, inside)}")
    write(helper, "SHARE = 1")
    assert run(use) == (1, 1)
    assert ("Not stored" in run.said) != is_stored
    restart()
    assert run(use) == (1, 0 if is_stored else 1)
    restart()
    write(helper, "SHARE = 20")
    assert run(use) == (20, 1)


@pytest.mark.parametrize("reloaded", [[], ["helper"]])
def test_a_fit_of_code_edited_after_its_import_is_not_served_for_the_new_code(
    run, restart, reloaded
):
    write("mine.py", plugin("from helper import SHARE\nclass helper: SHARE = SHARE"))
    write("helper.py", "SHARE = 1")
    estimator = importlib.import_module("mine").Mine()
    edit("helper.py", "SHARE = 20")
    for name in reloaded:
        importlib.reload(sys.modules[name])
    assert run(estimator) == (1, 1)
    restart()
    assert run("mine:Mine") == (20, 1)
    assert run(estimator) == (1, 1)  # an object of the older class


def test_a_fit_of_outdated_bytecode_is_not_served_for_its_source(run, restart, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    write("mine.py", plugin())
    write("helper.py", "SHARE = 1")
    run("mine:Mine")
    before = Path("helper.py").stat()
    edit("helper.py", "SHARE = 2")
    os.utime("helper.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    restart()
    assert run("mine:Mine") == (1, 1)
    restart()
    shutil.rmtree("__pycache__")
    assert run("mine:Mine") == (2, 1)


@pytest.mark.parametrize("use", ["mine.py:Mine", "mine:Mine"])
def test_a_fit_during_which_its_code_was_edited_is_not_stored(run, restart, use):
    inside = "os.path.exists('edit') and open('helper.py', 'w').write('SHARE = 20'); import helper"
    write("mine.py", plugin("import os", inside))
    write("helper.py", "SHARE = 1")
    write("edit", "")
    assert run(use) == (20, 1)
    assert "as helper.py was edited during the run" in run.said
    restart()
    Path("edit").unlink()
    write("helper.py", "SHARE = 1")
    assert run(use) == (1, 1)


@pytest.mark.parametrize(
    ("first", "second"),
    [("1", "2"), ("np.ones(3)", "np.arange(1.0, 4)"), ("{'a': [1]}", "{'a': [2]}")],
)
def test_a_value_that_the_program_sets_in_a_module_is_part_of_the_key(run, first, second):
    write("mine.py", plugin())
    write("helper.py", f"import numpy as np\nSHARE = 1\nSETTING = {first}")
    helper = importlib.import_module("helper")
    assert [run("mine:Mine"), run("mine:Mine")] == [(1, 1), (1, 0)]
    helper.SETTING = eval(second, vars(helper))
    assert run("mine:Mine") == (1, 1)
    helper.SETTING = eval(first, vars(helper))
    assert run("mine:Mine") == (1, 0)


def test_a_quick_edit_beside_a_plugin_file_gets_past_pythons_bytecode(run, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    write("mine.py", plugin())
    for share in (1, 2, 3):
        write("helper.py", f"SHARE = {share}")
        os.utime("helper.py", (0, 0))
        assert run("mine.py:Mine") == (share, 1)


@pytest.mark.parametrize(
    "files",
    [
        {"mine.py": plugin("", "import helper")},
        {"mine.py": "from inner import Mine", "inner.py": plugin()},
    ],
    ids=["imported in fit", "class in a neighbour"],
)
def test_two_plugins_keep_their_own_neighbours_of_one_name(run, files):
    for folder, share in (("a", 1), ("b", 2)):
        for name, text in (files | {"helper.py": f"SHARE = {share}"}).items():
            write(f"{folder}/{name}", text)
    assert run("a/mine.py:Mine", "b/mine.py:Mine") == (1, 2, 2)
    write("b/helper.py", "SHARE = 3")
    assert run("a/mine.py:Mine", "b/mine.py:Mine") == (1, 3, 1)


@pytest.mark.slow
def test_a_plugins_kept_kernel_follows_an_edit_to_its_helper(spawn, config, tmp_path):
    top = "import numba\nfrom .part import N\nkernel = numba.njit(cache=True)(lambda: N)"
    write(tmp_path / "kit/mine.py", plugin(top, "class helper: SHARE = kernel()"))
    write(tmp_path / "kit/__init__.py", "")
    path = config("equal", "kit/mine.py:Mine")
    for share, new_fits in ((1, 16), (20, 8), (1, 0)):
        write(tmp_path / "kit/part.py", f"N = {share}")
        said = spawn("-m", "covrank", "run", path, "--out", "out", "--jobs", 1).succeed().err
        assert f"{new_fits} to compute" in said
        assert covrank.load(tmp_path / "out").fits["share"].max() == share


def test_an_installed_library_counts_by_its_source_and_requirements(run, restart, monkeypatch):
    def install(name, version, more=""):
        write(
            f"site-packages/{name}-0.dist-info/METADATA", f"Name: {name}\nVersion: {version}{more}"
        )
        restart()

    write("mine.py", plugin())
    write("site-packages/helper.py", "SHARE = eval('1')")
    install("helper", 1, "\nRequires-Dist: needed>=1")
    install("needed", 1)
    monkeypatch.syspath_prepend(Path("site-packages").resolve())
    assert [run("mine:Mine"), run("mine:Mine")] == [(1, 1), (1, 0)]
    install("needed", 2)
    assert run("mine:Mine") == (1, 1)
    restart()
    write("site-packages/helper.py", "SHARE = 20")
    assert run("mine:Mine") == (20, 1)


def test_code_in_an_archive_is_not_stored(run, monkeypatch):
    write("mine.py", plugin())
    with zipfile.ZipFile("code.zip", "w") as archive:
        archive.writestr("helper.py", "SHARE = 1")
    monkeypatch.syspath_prepend(Path("code.zip").resolve())
    assert [run("mine:Mine"), run("mine:Mine")] == [(1, 1), (1, 1)]


def test_file_times_that_move_without_an_edit_cost_no_fit(run):
    top = """
import dataclasses, functools, logging, helper
import numpy as np
LOG = logging.getLogger(__name__)
GRID = {"a": np.logspace(-3, 0, 4), "b": {"x", "y", "z"}}
@dataclasses.dataclass
class Options:
    ridge: float = np.sqrt(2)
    @functools.cached_property
    def twice(self): return 2 * self.ridge
"""
    write("mine.py", plugin(top))
    write("helper.py", "SHARE = 1")
    estimator = importlib.import_module("mine").Mine()
    os.link("mine.py", "link")
    os.utime("helper.py", (time.time() + 3600,) * 2)  # as from a file server whose clock is ahead
    assert run(estimator) == (1, 1)
    edit("mine.py", plugin(top))
    assert run(estimator) == (1, 0)


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return {} * x",
        "def f(x={}): return x",
        "import math\nX = math.sqrt({})",
        "class A:\n  @property\n  def f(self): return {}",
        "class A:\n  @staticmethod\n  def f(): return {}",
        "import functools\n@functools.cache\ndef f(): return {}",
        "import types\nX = types.SimpleNamespace(a=[{}])",
    ],
)
def test_a_fingerprint_is_the_same_for_the_same_source_alone(source, tmp_path, restart):
    def imported(number):
        restart()
        write(tmp_path / "part.py", source.format(number))
        importlib.import_module("part")
        return fingerprint("part")

    sys.path.append(str(tmp_path))
    assert imported(2) == imported(2) != imported(30)


OWN_EDITS = """
import os, pathlib, sys, builtins
before = list(sys.meta_path), builtins.__import__
import covrank
assert (sys.meta_path, builtins.__import__) == before
from covrank._store.code import FITTING_CODE, own_digest
covrank.backtest(covrank.data.simulate_market(200, 5), ["qis", "ewma"], 100, replications=100)

def after_edit(name):
    with open(f"covrank/{name}.py", "a") as file:
        file.write("#")
    return own_digest(*FITTING_CODE)

before = own_digest(*FITTING_CODE)
for name in ["reports/__init__", "_portfolio/ledger", "_evaluation/__init__", "_execution/pool"]:
    assert after_edit(name) == before != "", name
assert after_edit("_forecast/fitting") == ""  # This process has the older code.
os.utime("covrank/_forecast/fitting.py", (0, 0))
assert own_digest(*FITTING_CODE) not in ("", before)
"""


@pytest.mark.slow
def test_the_key_holds_our_code_that_fits_and_no_other(spawn, tmp_path):
    no_bytecode = shutil.ignore_patterns("__pycache__")
    shutil.copytree(covrank.__path__[0], tmp_path / "covrank", ignore=no_bytecode)
    spawn("-c", OWN_EDITS).succeed()
