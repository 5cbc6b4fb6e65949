"""Runs the examples of the README and of docs/, page by page, as a reader would.

Each page starts in a folder that holds a simulated prices.csv and a copy of examples/. A block
whose first line is a comment with a file's name is saved under it. In a guide, a text block is a
part of what the block before it printed. `make figures` keeps the figures that the pages draw.
"""

import os
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

from covrank._cli import app, main
from covrank._config.config import ConfigFile
from covrank._config.recipes import Supplied
from covrank._config.specs import expand
from covrank._studies.forecast.config import ForecastConfig
from covrank.data import simulate_market
from covrank.estimators._internal import preflight

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
NUMBER = re.compile(r"(-?\d+\.\d+)")
# These take minutes, a vendor's data or a cluster. Other tests run them; here they are parsed.
PARSED_ONLY = re.compile(r"examples/(paper|mandate)|runs/msci|--scheduler|covrank demo")


def run_command(line):
    arguments = shlex.split(line, comments=True)[1:]
    if PARSED_ONLY.search(line):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        command.make_context("covrank", list(arguments))
        assert all(Path(a).exists() for a in arguments if a.endswith(".toml"))
        return
    if arguments[:2] == ["study", "recovery"]:
        arguments += ["--draws", "2", "--p", "30"]
    if arguments[0] in ("run", "study", "robustness"):
        arguments += ["--jobs", "1"]
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 0, line


def check_fragment(text):
    content = tomllib.loads(text)
    if "skfolio" in text:
        pytest.importorskip("skfolio")
    if "forecast" in content:
        config = ForecastConfig.model_validate(content)
    else:
        least = {"data": {"path": "x", "kind": "prices"}, "backtest": {"window": 9}}
        tables = {name: keys | content.get(name, {}) for name, keys in least.items()}
        config = ConfigFile.model_validate({"estimator": [{"use": "qis"}]} | content | tables)
    for recipe in expand(config.estimator, Path()).values():
        if not isinstance(recipe, Supplied):
            preflight(recipe.build(), 500, 50)


def run_shell(code):
    for line in code.splitlines():
        if line.startswith("covrank "):
            run_command(line)
        elif line.startswith("python examples/"):
            runpy.run_path(line.split()[1], run_name="__main__")
        elif line.startswith("make "):
            assert f"\n{line.split()[1]}:" in (ROOT / "Makefile").read_text()


def is_shown(expected, printed):
    """Whether the text was printed, but for spacing and a unit in a number's last place."""
    parts = NUMBER.split(" ".join(expected.split()))
    found = re.search(NUMBER.pattern.join(map(re.escape, parts[::2])), " ".join(printed.split()))
    return found is not None and all(
        abs(float(shown) - float(number)) < 1.5 * 10 ** -len(shown.partition(".")[2])
        for shown, number in zip(parts[1::2], found.groups(), strict=True)
    )


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("data", "files"))
    (100 * (1 + simulate_market(520, 12)).cumprod()).to_csv("prices.csv")
    plt.switch_backend("agg")
    yield
    plt.close("all")
    for file in tmp_path.glob("*.py"):  # other tests have modules of these names
        sys.modules.pop(file.stem, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, readers_folder, capsys):
    text = page.read_text("utf-8")
    is_guide = page.parent.name == "guides"
    namespace = {}
    printed = ""
    wrong = []
    for language, code in BLOCK.findall(text):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", code):
            Path(named[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            check_fragment(code)
        elif language == "sh":
            run_shell(code)
        elif is_guide and not is_shown(code, printed):
            wrong.append(f"The guide shows\n{code}but its code printed\n{printed}")
        printed = capsys.readouterr().out
    for figure in FIGURE.findall(text):
        drawn = Path(Path(figure).name)
        assert drawn.exists() or not is_guide
        if drawn.exists() and os.environ.get("COVRANK_KEEP_FIGURES"):
            shutil.copy(drawn, page.parent / figure)
    if wrong:
        pytest.fail("\n".join(wrong), pytrace=False)


def test_a_guide_may_differ_from_its_output_only_by_rounding():
    printed = "title\nqis    10.36*\nequal  14.77\n"
    assert is_shown("qis 10.37*\nequal 14.77", printed)
    assert not is_shown("qis 10.38*\nequal 14.77", printed)
    assert not is_shown("qis 10.36\nequal 14.77", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_config_key_and_page_is_documented():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("config.md", "data.md"))
    for table in ("data", "backtest", "portfolio", "ranking"):
        for key in ConfigFile.model_fields[table].annotation.model_fields:
            assert f"`{key}`" in text
    navigation = (ROOT / "mkdocs.yml").read_text("utf-8")
    for page in PAGES[1:]:
        assert f"({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text("utf-8")
        assert f"- {page.relative_to(ROOT / 'docs').as_posix()}\n" in navigation
