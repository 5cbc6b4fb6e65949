"""The code behind a fit, so that a fit of older code is never served.

A user's module counts by its source on disk and by what this process holds of it in memory. An
edit changes the first. A value that a program sets, or an edit that Python has not yet read, shows
in the second.
"""

import functools
import hashlib
import importlib
import os
import pickletools
import re
import sys
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata, util
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from covrank._store.fingerprint import fingerprint
from covrank._store.keys import digest
from covrank.estimators._internal import PluginFile, imports_of, plugin_of

# The parts of covrank that can change a fit. The rest only chooses its inputs, which are in its
# key, or uses its result.
FITTING_CODE = (
    "estimators",
    "_config.recipes",
    "_execution.supervision",
    "_forecast.cache",
    "_forecast.fitting",
    "_store.fit_cache",
    "_studies",
)
# These libraries are large, and never edited in place, so their version stands for their source.
_LIBRARIES = {name: name for name in ("numpy", "scipy", "pandas", "numba")} | {
    "sklearn": "scikit-learn"
}
_COMPILED = (".so", ".pyd")
_STANDARD_LIBRARY = f"{Path(os.__file__).parent}{os.sep}"


@dataclass
class Code:
    """A plugin's code as the run's own process sees it.

    Attributes
    ----------
    sources : dict
        For each top-level module or package, the hash of each of its modules' files.
    held : dict
        The `fingerprint` of each of those modules that is imported and may differ from its file.
    values : dict
        For each of those, its pickled values by name. `pack_values` fills it.
    stamps : dict
        The time and the size of each of the user's files, by its path.
    doubt : str
        Why this may not be all the code that runs. Then no fit is stored.
    """

    sources: dict[str, dict[str, str]] = field(default_factory=dict)
    held: dict[str, dict[str, str]] = field(default_factory=dict)
    values: dict[str, dict[str, bytes]] = field(default_factory=dict)
    stamps: dict[str, object] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    plugins: list[PluginFile] = field(default_factory=list)
    doubt: str = ""

    @functools.cached_property
    def digest(self) -> str:
        parts = self.sources, self.held, self.versions
        return digest(*(sorted(part.items()) for part in parts))

    def edited(self) -> str:
        """The name of a file that has changed since this code was read, or ""."""
        return next((Path(f).name for f, stamp in self.stamps.items() if _stamp(f) != stamp), "")

    def lacks(self, imported: Iterable[str]) -> bool:
        """Whether some of these modules are the user's, and no part of this code."""
        return any(_top(name) not in self.sources for name in filter(_is_users, imported))

    def pack_values(self) -> None:
        """Pickle the values in the modules, which a program may have set after their import."""
        for module in self.held.keys() & sys.modules.keys():
            self.values[module] = {}
            for name in self.held[module]:
                value = getattr(sys.modules[module], name, None)
                if not isinstance(value, FunctionType | ModuleType | type):
                    with suppress(Exception):
                        self.values[module][name] = cloudpickle.dumps(value)

    def adopt(self) -> str:
        """In a worker, import the code and set its values. Say what still differs, if anything."""
        for plugin in self.plugins:
            with suppress(Exception, SystemExit):  # The fit will fail too, and name the cause.
                plugin.load()
        for module in self.held:
            with suppress(Exception, SystemExit):
                importlib.import_module(module)
        for module in sorted(self.held.keys() & sys.modules.keys()):
            for name in self._differences(module) & self.values.get(module, {}).keys():
                with suppress(Exception):
                    setattr(sys.modules[module], name, cloudpickle.loads(self.values[module][name]))
        for module in sorted(self.held.keys() & sys.modules.keys()):
            if names := self._differences(module):
                return f"{min(names)} in {_file_of(module)} is not as this process has it"
        for top, expected in self.sources.items():
            for module, file in _files_of(top).items():
                if module not in self.held and expected.get(module) not in (None, _hash(file)):
                    return f"{file} is not as this process has it"
        for name, version in self.versions.items():
            if (here := _version(name)) not in ("", version):
                return f"{name} has version {here}, not {version}"
        return ""

    def _differences(self, module: str) -> set[str]:
        return {name for name, _ in self.held[module].items() - fingerprint(module).items()}


def own_digest(*parts: str) -> str:
    """A hash of these parts of covrank and of its libraries' versions; "" if one was just edited.

    This process may have imported a file before an edit, so its code is then in doubt.
    """
    files = {name: file for part in parts for name, file in _files_of(f"covrank.{part}").items()}
    libraries = filter(None, map(_file_of, _LIBRARIES))
    if any(map(_is_recent, [*files.values(), *libraries])):
        return ""
    return digest(sorted((name, _hash(file)) for name, file in files.items()), _versions())


def environment() -> dict[str, str]:
    """What a machine of a cluster must have in common with this one."""
    packages = "covrank", "covrank.data", "covrank.estimators", "covrank.reports"
    hashes = {name: _hash(file) for each in packages for name, file in _files_of(each).items()}
    return _versions() | {"covrank": f"with source {digest(sorted(hashes.items()))[:12]}"}


def code_of(classes: Collection[type], estimator: Any, doubt: str) -> Code:
    """The modules of an estimator's classes and all that they import, but for covrank's own.

    The user's modules are followed through their imports. An installed library counts by its
    Python files, its version and the versions of what it requires. `doubt` is any that the
    estimator's parameters have raised.
    """
    code = Code(doubt=doubt)
    waiting: set[str] = set()
    for cls in classes:
        if plugin := plugin_of(cls):
            code.plugins += [] if plugin in code.plugins else [plugin]
        elif not _is_known(_top(cls.__module__)):
            if _is_importable(cls):
                waiting.add(_top(cls.__module__))
            else:
                code.doubt = f"the class {cls.__name__} is not in a module that can be imported"
    if code.doubt:  # What has no source to follow may still name modules, whose values matter.
        waiting |= _named_in(estimator) - {_top(cls.__module__) for cls in classes}
    for plugin in code.plugins:
        waiting |= _follow(code, plugin.path.name, plugin.sources[plugin.entry], runs=True)
        waiting.add(_top(plugin.load().__package__ or ""))
        code.sources[plugin.name] = {}
        code.held[plugin.name] = fingerprint(plugin.name)
    try:
        while waiting := {name for name in waiting - code.sources.keys() if not _is_known(name)}:
            waiting |= _add_package(code, min(waiting))
    except OSError as error:
        code.doubt = f"{error.filename} cannot be read"
    return code


def _add_package(code: Code, top: str) -> set[str]:
    """Add a top-level module or package, and give the names that it imports."""
    files = _files_of(top)
    code.sources[top] = {}
    imported: set[str] = set()
    library = _library(top) if any(map(_is_installed, files.values())) else None
    if library:
        needs = [re.split(r"[^\w.-]", r)[0] for r in library.requires or () if "extra" not in r]
        code.versions |= {name: _version(name) for name in {library.name, *needs} - {"covrank"}}
    for name, file in sorted(files.items()):
        is_source = file.endswith(".py")
        if is_source or not library:
            code.sources[top][name] = _hash(file)
        if is_source and _file_of(name) and (not library or _is_recent(file)):
            code.held[name] = fingerprint(name)
        if not library:
            code.stamps[file] = _stamp(file)
        if is_source and not library:
            runs = name == top or name in sys.modules
            imported |= _follow(code, Path(file).name, Path(file).read_bytes(), runs)
    return imported


def _follow(code: Code, file: str, source: bytes, runs: bool) -> frozenset[str]:
    imports = imports_of(source)
    if imports.unseen and runs:
        code.doubt = f"{file} {imports.unseen}, so the code that it loads cannot be seen"
    return imports.names


def _named_in(estimator: Any) -> set[str]:
    """The user's top-level modules whose names occur in the estimator's pickle."""
    try:
        steps = pickletools.genops(cloudpickle.dumps(estimator))
    except Exception:  # Then it is fitted in this process, which has all values.
        return set()
    return {_top(text) for _, text, _ in steps if isinstance(text, str) and _is_users(text)}


def _is_importable(cls: type) -> bool:
    """Whether the class is the one that its module's file defines."""
    file = _file_of(cls.__module__)
    found: object = sys.modules.get(cls.__module__)
    for part in cls.__qualname__.split("."):
        found = getattr(found, part, None)
    if not file or cls.__module__ == "__main__":
        return False
    return found is cls or (found is None and _is_installed(file))  # A library may hide a base.


def _files_of(name: str) -> dict[str, str]:
    """The file of a module, or of each module in a package, by name. Nothing is imported."""
    origin, folders = _file_of(name), getattr(sys.modules.get(name), "__path__", None)
    if name not in sys.modules:
        try:
            spec = util.find_spec(name)
        except (ImportError, ValueError):
            spec = None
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
            sources = [n for n in names if n.endswith(".py") and n.count(".") == 1]
            for file in [*sources, *sorted(n for n in names if n.endswith(_COMPILED))]:
                module = f"{package}.{file.partition('.')[0]}".removesuffix(".__init__")
                files[module] = f"{folder}{os.sep}{file}"
    return files or ({name: origin} if origin else {})


def _file_of(name: str) -> str | None:
    """The file that a module of this process came from, unless `name` is only an alias."""
    found = getattr(sys.modules.get(name), "__dict__", {})
    file = found.get("__file__")
    return file if isinstance(file, str) and found.get("__name__") == name else None


def _top(name: str) -> str:
    return name.partition(".")[0]


def _is_known(top: str) -> bool:
    return top in ("", "covrank", "__main__", *_LIBRARIES) or top in sys.stdlib_module_names


def _is_users(name: str) -> bool:
    file = _file_of(name)
    return file is not None and not (_is_known(_top(name)) or _is_installed(file))


def _is_installed(file: str) -> bool:
    """Whether a file is where Python and installers put theirs, and not where people edit."""
    return "site-packages" in file or "dist-packages" in file or file.startswith(_STANDARD_LIBRARY)


def _is_recent(file: str) -> bool:
    """Whether the file was written after covrank was imported. A later time is another clock's."""
    with suppress(OSError):
        return bool(sys.modules["covrank"]._imported_at < Path(file).stat().st_mtime <= time.time())
    return True


def _stamp(file: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = Path(file).stat()
        return status.st_mtime_ns, status.st_size
    return None


def _hash(file: str) -> str:
    """A hash of a file that is the same on systems with other line ends."""
    return hashlib.sha256(Path(file).read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def _library(top: str) -> metadata.Distribution | None:
    """The release that a module came with; None for one installed from the user's own files."""
    try:
        found = metadata.distribution(top)
    except metadata.PackageNotFoundError:
        if top not in _distributions():
            return None
        found = metadata.distribution(_distributions()[top][0])
    return None if '"dir_info"' in (found.read_text("direct_url.json") or "") else found


_distributions = functools.cache(metadata.packages_distributions)


def _versions() -> dict[str, str]:
    python = "{}.{}".format(*sys.version_info)
    return {"Python": python} | {name: _version(name) for name in _LIBRARIES.values()}


def _version(name: str) -> str:
    try:  # Parsing the whole file, as metadata.version does, takes ten times as long.
        header = metadata.distribution(name).read_text("METADATA") or ""
        found = re.search(r"^Version: (.+)", header, re.MULTILINE)
        return found[1].strip() if found else metadata.version(name)
    except metadata.PackageNotFoundError:
        return ""
