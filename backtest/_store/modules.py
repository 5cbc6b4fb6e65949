"""A module's files on disk, and whether the code in memory is still theirs."""

import hashlib
import marshal
import os
import sys
from contextlib import suppress
from importlib import util
from pathlib import Path

from covrank._store.import_times import imported_at

_COMPILED = (".so", ".pyd")
_STANDARD = os.path.dirname(os.__file__) + os.sep  # noqa: PTH120
_loaded: dict[tuple[str, str, float], str] = {}


def files_of(name: str) -> dict[str, str]:
    """The file of a module, or of each module in a package, by name. Nothing is imported.

    A module that is not a plain file on disk has a path that cannot be read.
    """
    if module := sys.modules.get(name):
        origin, folders = file_of(name), getattr(module, "__path__", None)
    else:
        try:
            spec = util.find_spec(name)
        except (ImportError, ValueError):
            return {}
        if spec is None:
            return {}
        origin, folders = spec.origin, spec.submodule_search_locations
    if folders is None:
        return {name: origin or f"<{name}>"}
    files: dict[str, str] = {}
    for root in reversed(list(folders)):
        for folder, inner, names in os.walk(root, followlinks=True):
            inner[:] = [n for n in inner if n.isidentifier() and n != "__pycache__"]
            package = name + folder.removeprefix(root).replace(os.sep, ".")
            # As in an import, a package goes before compiled code, and that before source.
            sources = [n for n in names if is_source(n) and n.count(".") == 1]
            for file in [*sources, *sorted(n for n in names if n.endswith(_COMPILED))]:
                inner_name = f"{package}.{file.partition('.')[0]}".removesuffix(".__init__")
                files[inner_name] = f"{folder}{os.sep}{file}"
    return files or ({name: origin} if origin else {})


def file_of(name: str) -> str | None:
    """The file that a module of this process came from, unless `name` is only an alias."""
    found = getattr(sys.modules.get(name), "__dict__", {})
    file = found.get("__file__")
    return file if isinstance(file, str) and found.get("__name__") == name else None


def is_source(file: str) -> bool:
    return file.endswith(".py")


def is_installed(file: str) -> bool:
    """Whether a file is where Python and installers put theirs, and not where people edit."""
    return "site-packages" in file or "dist-packages" in file or file.startswith(_STANDARD)


def users_modules(names: set[str]) -> set[str]:
    """Those of these imported modules that are neither installed nor ours."""
    apart = {"covrank", "__main__", "__mp_main__", "sitecustomize", "usercustomize"}
    files = {name: file_of(name) for name in names if name.partition(".")[0] not in apart}
    return {n for n, f in files.items() if f and not is_installed(f) and Path(f).is_file()}


def source_digest(source: bytes) -> str:
    """A hash that is the same on systems with other line ends."""
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


def source_as_read(name: str) -> bytes | None:
    """The source of an imported module that a plugin file brought with it."""
    return getattr(getattr(sys.modules[name], "__loader__", None), "source_as_read", None)


def loaded_digest(name: str) -> str | None:
    """A hash of the file of an imported module as it was then, or None if that cannot be known."""
    if (source := source_as_read(name)) is not None:
        return source_digest(source)
    file, imported = file_of(name) or "", imported_at(name)
    if (name, file, imported) not in _loaded:
        try:
            source, status = Path(file).read_bytes(), Path(file).stat()
        except OSError:
            return None
        # Copying a file can keep its mtime, but not its ctime, which Windows lacks.
        changed = status.st_mtime if os.name == "nt" else status.st_ctime
        if changed > imported or (not name.startswith("covrank.") and _is_outrun(file, source)):
            return None
        _loaded[name, file, imported] = source_digest(source)
    return _loaded[name, file, imported]


def drop_stale_bytecode(file: str, source: bytes) -> bool:
    """Delete a bytecode file that Python would wrongly run, and say whether there was one."""
    if outrun := _is_outrun(file, source):
        with suppress(OSError):
            Path(util.cache_from_source(file)).unlink()
    return outrun


def _is_outrun(file: str, source: bytes) -> bool:
    """Python judges bytecode by the source's size and whole seconds, and misses a quick edit."""
    if is_installed(file) or not is_source(file):
        return False
    try:
        bytecode, status = Path(util.cache_from_source(file)), Path(file).stat()
        if bytecode.stat().st_mtime > status.st_ctime:
            return False
        content = bytecode.read_bytes()
        stamp = [int.from_bytes(content[at : at + 4], "little") for at in (4, 8, 12)]
        if stamp != [0, int(status.st_mtime) & 0xFFFFFFFF, status.st_size]:
            return False
        return marshal.loads(content[16:]) != compile(source, file, "exec", dont_inherit=True)
    except (OSError, EOFError, ValueError, SyntaxError):
        return False
