"""What Windows and macOS do otherwise, imitated on any system."""

import errno
import os
import sys
import types
from pathlib import Path

import pytest
import typer.core

import covrank
from covrank._cli import main
from covrank._store import folder

_rules = []
sys.addaudithook(lambda event, arguments: _rules and _rules[0](event, arguments))


@pytest.fixture
def imitate(monkeypatch):
    """Lets a rule refuse calls of the operating system, until the test ends."""
    monkeypatch.setattr(folder, "_RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(covrank.reports, "html_report", lambda run: repr(run))
    yield _rules.append
    _rules.clear()


def open_in_excel(file, times=float("inf")):
    """Windows neither replaces nor renames such a file."""

    def rule(event, arguments):
        nonlocal times
        if event == "os.rename" and file in (Path(name).absolute() for name in arguments[:2]):
            times -= 1
            if times >= 0:
                raise PermissionError(13, "Access is denied", arguments[0], None, arguments[1])

    return rule


def contents(out):
    files = [file for file in out.rglob("*") if file.is_file() and "cache" not in file.parts]
    return {file: file.read_bytes() for file in files}


@pytest.mark.parametrize(
    ("command", "locked"),
    [
        ("run config.toml --jobs 1 --out out", "summary.csv"),
        ("weights config.toml --jobs 1 --out out/weights.csv", "weights.csv"),
        ("covariance config.toml --jobs 1 --out out", "qis/*.csv"),
        ("robustness config.toml --jobs 1 --out out", "universes.csv"),
        ("init market.csv --force --out out/new.toml", "new.toml"),
    ],
)
def test_an_output_that_is_open_in_excel_is_named_and_nothing_changes(
    command, locked, cli, config, market, imitate, tmp_path
):
    once = "[robustness]\nwindows = [100]\ndraws = 1"
    config("sample", "qis", more=once)
    assert cli(*command.split()).status == 0
    before = contents(tmp_path / "out")
    (file,) = (tmp_path / "out").glob(locked)
    imitate(open_in_excel(file))
    config("sample", "qis", more=once, returns=market.iloc[:, :5] * 2)
    outcome = cli(*command.split())
    assert outcome.status in (1, 2)
    assert f"{file.name} is read-only, or open in another program" in outcome.err
    assert contents(tmp_path / "out") == before


def test_a_file_that_a_scanner_holds_for_a_moment_is_replaced(imitate, tmp_path):
    folder.write_texts(tmp_path, {"a.csv": "old"})
    imitate(open_in_excel(tmp_path / "a.csv", times=2))
    folder.write_texts(tmp_path, {"a.csv": "new"})
    assert (tmp_path / "a.csv").read_text() == "new"


def max_path(event, arguments):
    if event in ("open", "os.mkdir") and isinstance(arguments[0], str | Path):
        path = str(Path(arguments[0]).absolute())
        if len(path) > 259:
            raise FileNotFoundError(2, "No such file or directory", path)


@pytest.mark.parametrize(("length", "fits"), [(210, True), (240, False), (258, False)])
def test_a_long_folder_works_or_is_called_too_long(cli, config, imitate, tmp_path, length, fits):
    out = tmp_path / ("x" * (length - len(str(tmp_path)) - 1))
    imitate(max_path)
    for more in ((), ("--cache", "cache")):
        outcome = cli("run", config(), "--jobs", 1, "--out", out, *more)
        assert (outcome.status == 0, "too long" not in outcome.err) == (fits, fits)


def test_a_name_too_long_for_any_system_is_refused(cli, config):
    for option in ("--out", "--cache"):
        outcome = cli("run", config(), "--jobs", 1, option, "x" * 300)
        assert outcome.status == 2
        assert "too long" in outcome.err


@pytest.mark.parametrize("command", ["init", "inspect"])
def test_a_glob_reaches_the_commands_that_take_one(command, market, monkeypatch, tmp_path, capsys):
    (tmp_path / "prices").mkdir()
    for asset, returns in market.items():
        (1 + returns).cumprod().rename("Close").to_csv(tmp_path / f"prices/{asset}.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(typer.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["covrank", command, "~/prices/*.csv"])
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 0
    assert "6 assets" in "".join(capsys.readouterr())


CHATTY = """
import os, sys
import numpy as np

class Chatty:
    def fit(self, X):
        print("fitting", flush=True)
        sys.stderr.write("still fitting\\n")
        self.covariance_ = np.cov(X.T)
"""


@pytest.mark.slow
@pytest.mark.parametrize("streams", ["closed", "unread"])
def test_a_run_needs_no_standard_output_or_error(streams, spawn, config, tmp_path):
    def without_console():
        if streams == "closed":
            os.closerange(0, 3)
        else:
            reading, writing = os.pipe()
            os.close(reading)
            os.dup2(writing, 2)

    (tmp_path / "chatty.py").write_text(CHATTY)
    (tmp_path / "signal.py").write_text("raise RuntimeError('a trading signal')")
    command = "-P", "-m", "covrank", "run", config("equal", "chatty.py:Chatty"), "--out", "out"
    spawn(*command, preexec_fn=without_console).succeed()
    assert covrank.load(tmp_path / "out").summary["failures"].sum() == 0


def test_a_plugin_prints_in_this_process_without_a_console(backtest, market, monkeypatch, tmp_path):
    (tmp_path / "chatty.py").write_text(CHATTY)
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    result = backtest(market, ["equal", f"{tmp_path}/chatty.py:Chatty"], progress=True)
    assert result.summary["failures"].sum() == 0


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_is_written_and_read_on_a_file_system_without_locks(code, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    folder.write_texts(tmp_path, {"a.csv": "old"})
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(folder, "_SOFT_LOCK_SECONDS", 0)
    folder.write_texts(tmp_path, {"a.csv": "new"})
    with folder.reading(tmp_path) as locate:
        assert locate("a.csv").read_text() == "new"
        with pytest.raises(covrank.RunError, match="another run is writing there"):
            folder.write_texts(tmp_path, {"a.csv": "newer"})


@pytest.mark.slow
def test_a_notebooks_backend_that_is_not_installed_does_no_harm(spawn, config):
    program = f"import covrank; covrank.run({str(config())!r}, 'out', jobs=1)"
    backend = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    spawn("-c", program, env=backend).succeed()
