"""A plugin that is a Python file, with the neighbouring modules that it imports."""

import ast
import atexit
import functools
import glob
import hashlib
import importlib
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

_CACHE = "__pycache__"
_BY_NAME = {"import_module", "__import__"}
_BY_PATH = {"spec_from_file_location", "SourceFileLoader", "run_path", "run_module"}
_folders: dict[str, Path] = {}  # where the plugin of each name has its files
_owners: dict[str, "PluginFile"] = {}  # the plugin that each top-level name is imported from
_origins: WeakKeyDictionary[type, "PluginFile"] = WeakKeyDictionary()


@dataclass(frozen=True)
class PluginFile:
    """The source of a plugin as it was when the run began. It can be loaded on any machine."""

    path: Path
    root: Path  # the folder that its imports start from
    sources: dict[str, bytes]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the file, its package if it has one, and what they import from beside them."""
        path = path.resolve()
        folder = path.parent
        sources: dict[str, bytes] = {}
        waiting = [path]
        while (folder / "__init__.py").is_file() and folder.name.isidentifier():
            waiting += folder.rglob("*.py")
            folder = folder.parent
        while waiting:
            file = waiting.pop()
            name = file.relative_to(folder).as_posix()
            if name in sources or _CACHE in name:
                continue
            sources[name] = file.read_bytes()
            for module in imports_of(sources[name]).names - sys.stdlib_module_names:
                waiting += [*folder.glob(f"{module}.py"), *folder.glob(f"{module}/**/*.py")]
        return cls(path, folder, dict(sorted(sources.items())))

    @functools.cached_property
    def name(self) -> str:
        """The name of its module, which holds a hash of all the source."""
        digest = hashlib.sha256(repr((self.entry, self.sources)).encode()).hexdigest()
        return f"_covrank_plugin_{digest[:24]}"

    @functools.cached_property
    def entry(self) -> str:
        """The plugin's own file among the `sources`."""
        return self.path.relative_to(self.root).as_posix()

    @functools.cached_property
    def _modules(self) -> dict[str, dict[str, bytes]]:
        """The sources under each top-level name."""
        modules: dict[str, dict[str, bytes]] = {}
        for name, source in self.sources.items():
            modules.setdefault(Path(name).parts[0].removesuffix(".py"), {})[name] = source
        return modules

    def load(self) -> ModuleType:
        """Run the source, once in each process, and let it be the one whose neighbours import."""
        if self.name in sys.modules:
            if not all(self._agrees_with(_owners[top], top) for top in self._modules):
                self._claim_neighbours()
            return sys.modules[self.name]
        _folders[self.name] = self._find_folder()
        self._drop_old_compiled_code()
        self._claim_neighbours()
        module = sys.modules[self.name] = ModuleType(self.name)
        module.__file__ = str(_folders[self.name] / self.entry)
        module.__package__ = ".".join(Path(self.entry).parts[:-1])
        _owners[self.name] = self
        try:
            exec(self._compiled(Path(module.__file__)), vars(module))
        except BaseException:
            del sys.modules[self.name]
            raise
        for name in list(sys.modules):
            if name == self.name or name.partition(".")[0] in self._modules:
                for value in list(vars(sys.modules[name]).values()):
                    if isinstance(value, type) and value.__module__ == name and self._has(name):
                        _origins[value] = self
        return module

    def _compiled(self, file: Path) -> CodeType:
        """The plugin's own file as it was read, whatever the disk holds by now."""
        source = self.sources[self.entry]
        if "numba" in imports_of(source).names:
            # numba keeps machine code beside a function's file, and misses edits to other files.
            # So each version of the plugin gives it a file in a folder of its own.
            copy = file.parent / _CACHE / self.name / file.name
            with suppress(OSError):
                if not copy.exists():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_bytes(source)
                file = copy
        return compile(source, file, "exec", dont_inherit=True)

    def _has(self, module: str) -> bool:
        """Whether this imported module is one of the plugin's files."""
        file = getattr(sys.modules[module], "__file__", None)
        return bool(file) and Path(str(file)).is_relative_to(_folders[self.name])

    def _drop_old_compiled_code(self) -> None:
        """Python's bytecode can miss a quick edit, and numba's cache an edit to another file."""
        files = [_folders[self.name] / name for name in self.sources]
        with suppress(OSError):
            edited = max(max(file.stat().st_mtime, file.stat().st_ctime) for file in files)
            for file in files:
                for compiled in (file.parent / _CACHE).glob(f"{glob.escape(file.stem)}.*"):
                    if compiled.stat().st_mtime <= edited:
                        compiled.unlink()

    def _agrees_with(self, other: "PluginFile", top: str) -> bool:
        same_place = _folders[other.name] == _folders[self.name]
        return same_place and other._modules[top] == self._modules[top]

    def _find_folder(self) -> Path:
        """The plugin's own folder if it holds this source, else a temporary copy."""
        folder = self.root
        files = {folder / name: source for name, source in self.sources.items()}
        if not all(file.is_file() and file.read_bytes() == text for file, text in files.items()):
            folder = Path(tempfile.mkdtemp(prefix="covrank-plugin-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for name, source in self.sources.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(source)
        return folder

    def _claim_neighbours(self) -> None:
        """Unload older versions of the neighbours, and other plugins' of the same names."""
        folders = set(map(str, _folders.values()))
        for name, module in list(sys.modules.items()):
            if (top := name.partition(".")[0]) in self._modules:
                homes = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
                places = tuple(str(Path(folder, top)) for folder in folders)
                if any(home.startswith(places) for home in homes):
                    del sys.modules[name]
        _owners.update(dict.fromkeys(self._modules, self))
        # Its folder goes before other plugins' folders, but shadows no installed package.
        folder = str(_folders[self.name])
        sys.path[:] = [e for e in sys.path if not (isinstance(e, _Added) and e == folder)]
        others = [i for i, entry in enumerate(sys.path) if entry in folders]
        sys.path.insert(others[0] if others else len(sys.path), _Added(folder))
        importlib.invalidate_caches()


class _Added(str):
    """An entry of sys.path that is there for a plugin."""

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def plugin_of(cls: type) -> PluginFile | None:
    """The plugin file that a class came with, if any."""
    own_module = cls.__module__.startswith("_covrank_plugin_")
    return _owners.get(cls.__module__) if own_module else _origins.get(cls)


def search_path() -> list[str]:
    """sys.path for a new process, which adds the folders of the plugins that it loads."""
    return [str(entry) for entry in sys.path if not isinstance(entry, _Added)]


class Imports(NamedTuple):
    """The top-level `names` that are imported anywhere, and a call that may load `unseen` code."""

    names: frozenset[str]
    unseen: str = ""


@functools.lru_cache(maxsize=1024)
def imports_of(source: bytes) -> Imports:
    """Source that cannot be parsed cannot run either, and imports nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return Imports(frozenset())
    names: set[str] = set()
    unseen = ""
    aliases = {n.asname: n.name for n in nodes if isinstance(n, ast.alias) and n.asname}
    for node in nodes:
        match node:
            case ast.Import(names=modules):
                names.update(module.name for module in modules)
            case ast.ImportFrom(module=str(module), level=0):
                names.add(module)
            case ast.Call(func=ast.Name(id="exec" | "eval" as called)):
                unseen = f"calls {called}"
            case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called), args=arguments):
                called = aliases.get(called, called)
                first = next(iter(arguments), None)
                if called in _BY_NAME and isinstance(first, ast.Constant):
                    names.add(str(first.value))
                elif called in _BY_NAME | _BY_PATH:
                    unseen = f"calls {called}"
            case ast.FunctionDef() if any(map(_is_search_path, ast.walk(node))):
                unseen = "uses sys.path in a function"
    tops = (name.partition(".")[0] for name in names)
    return Imports(frozenset(filter(str.isidentifier, tops)), unseen)


def _is_search_path(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="sys"), attr="path"):
            return True
    return False
