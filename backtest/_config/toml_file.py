"""Reads a TOML file into a pydantic model, with errors that a user can act on."""

import codecs
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from covrank._errors import BacktestWarning, ConfigError
from covrank.estimators._internal import suggestion

_Model = TypeVar("_Model", bound=BaseModel)
_MAX_BYTES = 2**20


def parse_model(text: str, model: type[_Model], source: str) -> _Model:
    """TOML text, checked against `model`; `source` names it in errors."""
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{source} is not valid TOML: {error}{_hint(text, error)}") from None
    return check_model(content, model, f"{source}: ")


def check_model(content: dict[str, Any], model: type[_Model], prefix: str = "") -> _Model:
    """`content` as a `model`, or a ConfigError on its first fault."""
    try:
        return model.model_validate(
            {k: v.item() if isinstance(v, np.generic) else v for k, v in content.items()}
        )
    except ValidationError as error:
        raise ConfigError(prefix + _explain(error.errors(), model)) from None


def read_text(path: Path) -> str:
    """The text of a config, however an editor saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError(f"{path}: no such config file. `covrank init DATA` writes one.") from None
    except OSError as error:
        raise ConfigError(f"{path} cannot be read as a config: {error.strerror}") from None
    if len(raw) > _MAX_BYTES:
        raise ConfigError(
            f"{path} is over 1 MiB, too large for a config. If it is data, `covrank init` on it "
            "writes a config."
        )
    return re.sub(r"\r\n?", "\n", _decode(raw, path)).lstrip("\ufeff").rstrip("\x1a\x00")


def relative_to(folder: Path, path: str | Path) -> Path:
    """A config's path, from the config's folder; Windows' backslashes work everywhere."""
    full = folder / Path(path).expanduser()
    if "\\" in str(path) and not full.exists():
        return folder / str(path).replace("\\", "/")
    return full


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        pass
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not a text file in UTF-8: save it as UTF-8") from None
    message = f"{path} is not UTF-8 and was read as Windows-1252; save it as UTF-8 to be sure"
    warnings.warn(message, BacktestWarning, stacklevel=2)
    return text


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if "\\" in line:
        mend = "Write paths with forward slashes, or in 'single quotes'."
    elif re.search("[“”‘’„]", line):
        mend = "Use straight quotes."
    elif re.search("[\xa0\u200b\ufeff]", line):
        mend = "Retype the line: it holds an invisible character."
    elif line == "[estimator]":
        mend = "Write [[estimator]], with double brackets."
    elif "=" not in line and re.search("[,;\t]", line):
        mend = "If this is data, `covrank init` on it writes a config."
    elif "Invalid value" in str(error):
        mend = "Text needs quotes; true and false are lower case."
    else:
        mend = ""
    return f", in {line[:80]!r}. {mend}".rstrip() if line else ""


def _explain(errors: list[Any], model: type[BaseModel]) -> str:
    # A mistyped key is also a missing one: the typo is the cause.
    first = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    keys, table = _locate(first["loc"], model)
    place = "".join(f" {key + 1}" if isinstance(key, int) else f".{key}" for key in keys)[1:]
    if first["type"] == "extra_forbidden":
        return f"unknown key {place}. {_where_it_belongs(str(keys[-1]), table, model)}"
    if first["type"] == "missing":
        about = table.model_fields[str(keys[-1])].description
        return f"{place} is required" + (f": {about}" if about else "")
    if first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
        return f"{place}: {cause}" if place else cause
    if first["type"] == "list_type" and isinstance(first["input"], dict):
        if place == "limits":
            return "limits is a list of tables: write limits=[{...}]"
        return f"write [[{place}]], with double brackets, once for each {place}"
    wishes = [e["msg"] for e in errors if _locate(e["loc"], model)[0] == keys]
    wanted = " or ".join(dict.fromkeys(w.removeprefix("Input should be ") for w in wishes))
    return f"{place} = {first['input']!r} is not valid: use {wanted}"


def _locate(loc: tuple[Any, ...], model: type[BaseModel]) -> tuple[list[Any], type[BaseModel]]:
    """The keys in an error's location, without pydantic's names of types, and their table."""
    keys: list[Any] = []
    table, named = model, False
    inner: type[BaseModel] | None = model
    for key in loc:
        if isinstance(key, int) or named:  # a place in a list, or the user's name for a table
            keys.append(key)
            named = False
        elif inner is not None:
            keys.append(key)
            table, field = inner, _fields(inner).get(key)
            inner = _table_of(field.annotation) if field else None
            named = field is not None and inner is not None and get_origin(field.annotation) is dict
    return keys, table


def _fields(table: type[BaseModel]) -> dict[str, FieldInfo]:
    """A table's fields, under every spelling that they have."""
    return {
        key: field
        for name, field in table.model_fields.items()
        for key in getattr(field.validation_alias, "choices", [name])
    }


def _table_of(annotation: Any) -> type[BaseModel] | None:
    options = (annotation, *get_args(annotation))
    return next((o for o in options if isinstance(o, type) and issubclass(o, BaseModel)), None)


def _where_it_belongs(key: str, table: type[BaseModel], model: type[BaseModel]) -> str:
    if key.removesuffix("_weight") in table.model_fields:
        return f"Did you mean {key.removesuffix('_weight')!r}?"
    for name, field in model.model_fields.items():
        other = _table_of(field.annotation)
        if other is not None and key in _fields(other):
            if _table_of(_fields(other)[key].annotation):
                return f"Write [[{name}.{key}]]."
            if get_origin(field.annotation) is dict:
                return f"It belongs under a table such as [{name}.factors]."
            return f"It belongs under [{name}]."
    if key in model.model_fields:
        return "It belongs at the top of the file, before any table."
    return suggestion(key, _fields(table))
