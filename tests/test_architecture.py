"""The direction of imports between the four folders, and the names that are promised."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import covrank
from covrank._config.config import ConfigFile

ROOT = Path(__file__).parents[1]
FOLDERS = {"backtest", "data", "estimators", "reports"}
LAYERS = [
    *("_errors", "_config", "_store", "_execution"),
    *("_market", "_forecast", "_portfolio", "_evaluation"),
    *(
        "_preparation",
        "_result",
        "_rolling",
        "_pipeline _live",
        "_export _next_weights _studies _starters",
    ),
    *("_validation _orders", "_api", "_cli", "__init__ __main__"),
]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file}: imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", sorted(FOLDERS))
def test_only_backtest_imports_the_other_folders(folder):
    ours = [
        (file, name)
        for file in (ROOT / folder).rglob("*.py")
        for name in imports(file)
        if name.partition(".")[0] in {"covrank", *FOLDERS}
    ]
    assert ours
    allowed = "covrank." if folder == "backtest" else f"covrank.{folder}."
    assert [(file, name) for file, name in ours if not name.startswith(allowed)] == []


def test_packages_are_entered_by_their_public_names_or_their_front_door():
    for file in (ROOT / "backtest").rglob("*.py"):
        for name in imports(file):
            parts = name.split(".")
            if parts[0] == "covrank" and parts[1:2] and parts[1] in FOLDERS:
                door = parts[2:3] == ["_internal"]
                assert not any(part.startswith("_") for part in parts[2 + door :]), (file, name)


@pytest.mark.parametrize("package", ["data", "estimators", "reports"])
def test_a_front_door_says_that_it_is_not_for_users_and_offers_only_what_is_used(package):
    door = importlib.import_module(f"covrank.{package}._internal")
    assert "Not for users" in door.__doc__
    used = {name for file in (ROOT / "backtest").rglob("*.py") for name in imports(file)}
    assert [name for name in door.__all__ if f"{door.__name__}.{name}" not in used] == []


def test_imports_inside_backtest_follow_the_data():
    level = {name: place for place, names in enumerate(LAYERS) for name in names.split()}
    for file in (ROOT / "backtest").rglob("*.py"):
        own = file.relative_to(ROOT / "backtest").parts[0].removesuffix(".py")
        for name in imports(file):
            parts = name.split(".")
            if parts[0] == "covrank" and parts[1:2] and parts[1] not in (own, *FOLDERS):
                assert level[parts[1]] < level[own], (file, name)


def test_backtest_takes_every_key_of_the_three_tables():
    parameters = inspect.signature(covrank.backtest).parameters
    for table in ("backtest", "portfolio", "ranking"):
        for key, field in ConfigFile.model_fields[table].annotation.model_fields.items():
            assert key == "window" or parameters[key].default == field.default
    with pytest.raises(TypeError, match="Did you mean 'long_only'"):
        covrank.backtest([[0.0]], ["qis"], 10, longonly=True)


@pytest.mark.parametrize("folder", sorted(FOLDERS))
def test_every_module_is_private(folder):
    names = [path.name for path in (ROOT / folder).iterdir() if path.name != "py.typed"]
    assert [name for name in names if not name.startswith("_")] == []


@pytest.mark.parametrize("package", [covrank, covrank.data, covrank.estimators, covrank.reports])
def test_every_public_name_resolves_and_is_documented(package):
    for name in package.__all__:
        value = getattr(package, name)
        assert not callable(value) or value.__doc__, name
