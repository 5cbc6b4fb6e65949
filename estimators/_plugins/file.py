"""A plugin that is a Python file, with the neighbouring modules that it imports."""

import atexit
import hashlib
import importlib
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Self

_IMPORT = re.compile(rb"(?:^|[;:])[ \t]*(?:from[ \t]+(\w+)|import[ \t]+([\w., \t]+))", re.MULTILINE)
_plugin_folders: set[str] = set()
_loaded: dict[str, "PluginFile"] = {}


def imported_names(source: bytes) -> set[str]:
    """The top-level modules that Python source imports anywhere, perhaps with a few more."""
    names: set[str] = set()
    for origin, modules in _IMPORT.findall(source):
        for item in (origin or modules).decode().split(","):
            names.update(re.findall(r"\w+", item)[:1])
    return names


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
        folder, sources, waiting = path.parent, dict[str, bytes](), [path]
        while (folder / "__init__.py").is_file() and folder.name.isidentifier():
            waiting += folder.rglob("*.py")
            folder = folder.parent
        while waiting:
            file = waiting.pop()
            name = file.relative_to(folder).as_posix()
            if name in sources:
                continue
            sources[name] = file.read_bytes()
            for module in imported_names(sources[name]) - sys.stdlib_module_names:
                waiting += [*folder.glob(f"{module}.py"), *folder.glob(f"{module}/**/*.py")]
        return cls(path, folder, dict(sorted(sources.items())))

    @property
    def digest(self) -> str:
        """A hash of all the source."""
        return hashlib.sha256(repr((self._entry, self.sources)).encode()).hexdigest()

    @property
    def _entry(self) -> str:
        return self.path.relative_to(self.root).as_posix()

    @property
    def modules(self) -> set[str]:
        """The top-level names under which the files can be imported."""
        return {Path(name).parts[0].removesuffix(".py") for name in self.sources}

    def load(self) -> ModuleType:
        """Run the source, once in each process."""
        name = f"_covrank_plugin_{self.digest[:16]}"
        if name in sys.modules:
            return sys.modules[name]
        folder = self._folder()
        _search_for_modules_in(folder)
        self._forget_neighbours()
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(folder / self._entry)
        module.__package__ = ".".join(Path(self._entry).parts[:-1])
        _loaded.update(dict.fromkeys([name, *self.modules], self))
        # Bytecode files are judged by size and time, and may miss a quick edit: write none.
        wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            exec(compile(self.sources[self._entry], module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.dont_write_bytecode = wrote_bytecode
        return module

    def _folder(self) -> Path:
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

    def _forget_neighbours(self) -> None:
        """Unload older versions of the neighbours, and other plugins' of the same names."""
        neighbours = self.modules
        for name, module in list(sys.modules.items()):
            top = name.partition(".")[0]
            if top not in neighbours:
                continue
            origin = getattr(module, "__file__", None) or ""
            if any(origin.startswith(str(Path(folder, top))) for folder in _plugin_folders):
                del sys.modules[name]
        importlib.invalidate_caches()


def loaded_plugin(module: str) -> PluginFile | None:
    """The plugin file that a top-level module of this process came with, if any."""
    origin = getattr(sys.modules.get(module), "__file__", None) or ""
    return _loaded.get(module) if origin.startswith(tuple(_plugin_folders)) else None


def _search_for_modules_in(folder: Path) -> None:
    """Put `folder` before other plugins' folders, but let it shadow no installed package."""
    _plugin_folders.add(str(folder))
    others = [i for i, entry in enumerate(sys.path) if entry in _plugin_folders]
    sys.path.insert(others[0] if others else len(sys.path), str(folder))
