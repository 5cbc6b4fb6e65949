"""Finds an estimator's class by the name that a config gives it."""

import difflib
import functools
import importlib
import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import numpy as np

from covrank.estimators._plugins.file import PluginFile

GROUP = "covrank.estimators"


class UnknownEstimatorError(ValueError):
    """A name that leads to no estimator."""


class BrokenPluginError(RuntimeError):
    """A plugin exists, but importing it raised an error."""


def installed_estimators() -> dict[str, str]:
    """The name and the ``module:Class`` of every registered estimator, without importing any.

    Returns
    -------
    dict of str to str
        By the name that a config's ``use`` takes.

    Examples
    --------
    >>> from covrank.estimators import installed_estimators
    >>> installed_estimators()["qis"]
    'covrank.estimators:QIS'
    """
    return {name: " or ".join(targets) for name, targets in _entry_points().items()}


def estimator_class(use: str) -> type:
    """Import the class of an estimator, which runs a plugin's code.

    Parameters
    ----------
    use : str
        The name of an entry point, ``module:Class`` or ``file.py:Class``.

    Returns
    -------
    type
        The class, not an instance of it.

    Raises
    ------
    UnknownEstimatorError
        If there is none.
    BrokenPluginError
        If importing it raises an error.
    """
    return Reference.find(use).load()


def classes_named(use: str) -> list[type]:
    """As `estimator_class`, but a bare ``file.py`` names every estimator that it defines."""
    if not use.endswith(".py"):
        return [estimator_class(use)]
    module = Reference.find(f"{use}:").import_module()
    classes = [c for c in vars(module).values() if _can_fit(c) and c.__module__ == module.__name__]
    if not classes:
        raise UnknownEstimatorError(f"{use} defines no class with a fit method")
    return classes


def describe_error(error: BaseException) -> str:
    """An exception in one line, with the innermost place in code that is the user's own."""
    text = f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")[:500]
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module = frame.f_globals.get("__name__", "")
        file = Path(frame.f_code.co_filename)
        top = module.partition(".")[0]
        if top not in {"covrank", *sys.stdlib_module_names} and "site-packages" not in file.parts:
            return f"{text} ({file.name}, line {line})"
    return text


@dataclass(frozen=True)
class Reference:
    """Where a class is, in a form that can be sent to another process."""

    module: str | PluginFile
    attribute: str

    @classmethod
    def find(cls, use: str, locate: Callable[[str], Path] = Path) -> Self:
        """Resolve `use`; `locate` turns the name of a file into its path."""
        if use.endswith(".py"):
            raise UnknownEstimatorError(f'name the class too: "{use}:MyEstimator"')
        module, _, attribute = (use if ":" in use else _registered(use)).rpartition(":")
        if not module.endswith(".py"):
            if not all(part.isidentifier() for part in module.split(".")):
                raise UnknownEstimatorError(f"{use!r} is neither module:Class nor file.py:Class")
            return cls(module, attribute)
        try:
            return cls(PluginFile.read(locate(module)), attribute)
        except OSError as error:
            raise UnknownEstimatorError(f"{error.filename}: {error.strerror}") from None

    def load(self) -> type:
        """Import the class."""
        found = module = self.import_module()
        with self._importing():  # a package may import its names on first use
            for part in self.attribute.split("."):
                found = getattr(found, part, None)
        if _can_fit(found):
            return found
        message = f"{self._name} has no class {self.attribute!r} with a fit method."
        if self._is_registered:
            raise BrokenPluginError(message)
        classes = [key for key, value in vars(module).items() if _can_fit(value)]
        raise UnknownEstimatorError(f"{message} {suggestion(self.attribute, classes)}")

    def import_module(self) -> Any:
        """Import the module that holds the class."""
        with self._importing():
            if isinstance(self.module, str):
                return importlib.import_module(self.module)
            return self.module.load()

    @property
    def _name(self) -> str:
        return self.module if isinstance(self.module, str) else self.module.path.name

    @property
    def _is_registered(self) -> bool:
        return f"{self._name}:{self.attribute}" in installed_estimators().values()

    @contextmanager
    def _importing(self) -> Iterator[None]:
        """A plugin that mutes warnings, or sets numpy to raise, does not do so for the run."""
        try:
            with redirect_stdout(sys.stderr), warnings.catch_warnings(), np.errstate():
                yield
        except (Exception, SystemExit) as error:
            absent = error.name if isinstance(error, ModuleNotFoundError) else None
            mistyped = isinstance(self.module, str) and f"{self.module}.".startswith(f"{absent}.")
            if mistyped and not self._is_registered:
                raise UnknownEstimatorError(
                    f"there is no module {self._name!r}: install its package, or name a file, as "
                    f'in "{self._name.replace(".", "/")}.py:{self.attribute}"'
                ) from None
            cause = describe_error(error)
            raise BrokenPluginError(f"{self._name} cannot be imported: {cause}") from error


def _can_fit(value: object) -> bool:
    return inspect.isclass(value) and hasattr(value, "fit")


@functools.cache
def _entry_points() -> dict[str, list[str]]:
    targets: dict[str, set[str]] = {}
    for point in metadata.entry_points(group=GROUP):
        targets.setdefault(point.name, set()).add(f"{point.module}:{point.attr}")
    return {name: sorted(targets[name]) for name in sorted(targets)}


def _registered(name: str) -> str:
    targets = _entry_points().get(name)
    if targets is None:
        raise UnknownEstimatorError(
            f"unknown estimator {name!r}. {suggestion(name, list(_entry_points()))} "
            'A plugin is named as "module:Class" or "file.py:Class".'
        )
    if len(targets) > 1:
        raise UnknownEstimatorError(
            f"several packages register {name!r}: name one of {', '.join(targets)}"
        )
    return targets[0]


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them."""
    by_fold = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_fold, n=1)
    if near:
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"The choices are: {', '.join(by_fold.values())}." if by_fold else "There is none."
