"""Keeps commands from writing over the files that a config reads."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from covrank._config.forecasts import PATH_KEYS
from covrank._config.toml_file import read_text, relative_to
from covrank._errors import ConfigError
from covrank.data._internal import files_meant


def refuse_overwriting(
    outputs: Iterable[Path], config: Path | Mapping[str, Any] | None, *others: Path | None
) -> None:
    """Raise if one of the `outputs` is an input, or would become one once it is written.

    The inputs are the config, the files, folders and patterns that it names, and the `others`.
    In place of its file, `config` may be the settings that a run has recorded.
    """
    outputs = list(outputs)
    inputs = [path for path in others if path is not None]
    if isinstance(config, Path):
        inputs.append(config)
        with suppress(tomllib.TOMLDecodeError, RecursionError):  # loading it will say what is wrong
            inputs += _named_paths(tomllib.loads(read_text(config)), config.parent)
    elif config is not None:
        inputs += _named_paths(config, Path())
    for path in dict.fromkeys(inputs):
        for output in files_meant(path, outputs):
            role = "is" if output.exists() else "would be read as"
            through = "" if path.is_file() else f", through {path}"
            raise ConfigError(f"{output} {role} an input{through}: name another place with --out")


def _named_paths(value: Any, folder: Path, key: str = "") -> Iterator[Path]:
    """What the keys for paths hold, and any file that another key names, as in "model.py:Model"."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _named_paths(item, folder, name)
    elif isinstance(value, list):
        for item in value:
            yield from _named_paths(item, folder, key)
    elif isinstance(value, str):
        with suppress(OSError, ValueError, RuntimeError):  # text that cannot be a path
            if key in (*PATH_KEYS, "membership"):
                yield relative_to(folder, value)
            elif key not in ("name", "label"):
                paths = (relative_to(folder, text) for text in (value, value.rpartition(":")[0]))
                yield from filter(Path.is_file, paths)
