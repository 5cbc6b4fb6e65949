"""Replaces the files of an output folder all together or not at all.

New files are written to a draft beside the old ones. Renaming the draft to ``.commit`` is the one
step that makes them the folder's content; they are then moved into place. If a process dies in
between, readers prefer the files in ``.commit``, and the next writer finishes the move. Files
that are not ours are never touched.
"""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from covrank._errors import ConfigError, RunError

_LOCK = ".lock"
_DRAFT = ".draft"
_COMMIT = ".commit"
_SOFT_LOCK_SECONDS = 30
_WINDOWS_PATH_LENGTH = 259
# A virus scanner or an indexer holds a new file for a moment.
_RETRY_SECONDS = (0.02, 0.1, 0.4)


def check_destination(folder: Path, names: Collection[str], marks: Collection[str] = ()) -> None:
    """Refuse a folder that cannot be written, or that holds any of `names` but none of `marks`."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ConfigError(f"cannot write to {folder}: {nearest} is a file. Choose another folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ConfigError(f"cannot write to {folder}: no permission. Choose another folder.")
    try:
        folder.stat()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            raise ConfigError(f"cannot write to {folder}: {explain(error)}") from None
    # The questions are in the order in which files move, as a writer may be at work.
    taken = [name for name in sorted(names) if (folder / name).exists()]
    if taken and not any((folder / mark).exists() for mark in (_COMMIT, *marks)):
        raise ConfigError(
            f"{folder / taken[0]} is not covrank's output and would be overwritten: "
            "choose another folder"
        )


def holds(folder: Path, name: str) -> bool:
    """Whether this file is part of the folder's content. A writer may be at work."""
    return (folder / _COMMIT / name).is_file() or (folder / name).is_file()


@contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Give an empty folder to write to; on success its files replace those in `folder`."""
    draft = folder / _DRAFT
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _lock(folder):
            try:
                _finish(folder)
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()
                yield draft
                for file in _files(draft):
                    with file.open("r+b") as stream:
                        os.fsync(stream.fileno())
                    # Windows cannot replace a file that is open in Excel, nor rename it to itself.
                    if (old := folder / file.relative_to(draft)).exists():
                        _replace(old, old)
                _replace(draft, folder / _COMMIT)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
                _finish(folder)
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {explain(error)}") from None


def write_texts(folder: Path, texts: dict[str, str]) -> None:
    """Replace these text files in `folder`, all together."""
    with writing(folder) as draft:
        put_texts(draft, texts)


def put_texts(draft: Path, texts: dict[str, str]) -> None:
    """Write text files into a draft, with the same bytes on every system."""
    for name, text in texts.items():
        (draft / name).parent.mkdir(exist_ok=True)
        (draft / name).write_text(text, encoding="utf-8", newline="")


def replace_file(path: Path, *chunks: bytes | memoryview) -> None:
    """Write a single file whole, or raise an OSError and leave what was there."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as stream:
            stream.writelines(chunks)
        _replace(draft, path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def explain(error: OSError) -> str:
    """The cause of a failure to write, with the mend where the system's own words mislead."""
    cause = str(error.strerror or error)
    named = error.filename2 or error.filename
    if not isinstance(named, str | Path):
        return cause
    path = Path(named).absolute()
    if isinstance(error, PermissionError) and os.path.isfile(path):  # noqa: PTH113  never raises
        return f"{path.name} is read-only, or open in another program such as Excel ({cause})"
    is_too_long = isinstance(error, FileNotFoundError) and len(str(path)) > _WINDOWS_PATH_LENGTH
    if is_too_long or error.errno == errno.ENAMETOOLONG:
        return f"a path of {len(str(path))} characters is too long here; choose a shorter one"
    return cause


@contextmanager
def reading(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Give a function from a file's name to its path, while no writer changes the folder."""

    def locate(name: str) -> Path:
        pending = folder / _COMMIT / name
        return pending if pending.exists() else folder / name

    with ExitStack() as stack:
        with suppress(OSError):  # a folder that we cannot write to is read without the lock
            stack.enter_context(_lock(folder))
        yield locate


@contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. Where the file system has none, a file's existence stands for it."""
    with (folder / _LOCK).open("ab") as file:  # filelock waits for ever if the path is too long.
        has_locks = _can_lock(file.fileno())
    soft = folder / f"{_LOCK}-held"
    try:
        with FileLock(folder / _LOCK) if has_locks else SoftFileLock(soft, _SOFT_LOCK_SECONDS):
            yield
    except Timeout:
        raise OSError(f"another run is writing there, or was killed and left {soft}") from None


def _can_lock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, BlockingIOError, PermissionError):  # This is Windows, or it is held.
        pass
    except OSError:
        return False
    return True


def _replace(source: Path, destination: Path) -> None:
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            source.replace(destination)
            return
        time.sleep(seconds)
    source.replace(destination)


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _finish(folder: Path) -> None:
    commit = folder / _COMMIT
    if commit.is_dir():
        for file in _files(commit):
            destination = folder / file.relative_to(commit)
            destination.parent.mkdir(exist_ok=True)
            _replace(file, destination)
        shutil.rmtree(commit)
