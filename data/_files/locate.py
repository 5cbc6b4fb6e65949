"""The files that a path stands for, unpacked."""

import bz2
import contextlib
import fnmatch
import functools
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from covrank.data._cells.stamps import read_stamp
from covrank.data._errors import DataError, not_among, parsing
from covrank.data._limits import check_bytes, check_packing

DATE_FIELD = "{date}"

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|dat|tab|prn|xls[xmb]?|ods|parquet|pq|feather|arrow|ipc|dta|mat|gz|bz2|xz|zip))+$",
    re.IGNORECASE,
)
_PACKINGS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_BLOCK = 2**24
_DEEPEST = 6  # subfolders, which may be links to their own parents


class Document(NamedTuple):
    name: str
    load: Callable[[], bytes]

    @property
    def stem(self) -> str:
        """The name without folder and suffixes: "BRK.B" of "us/BRK.B.csv.gz"."""
        name = PurePath(self.name).name
        return _SUFFIXES.sub("", name) or name


def find_documents(path: Path, but: Path | None = None) -> list[Document]:
    """The file itself, or the data files in the folder, glob or zip archive."""
    if path.is_file():
        check_bytes(path.stat().st_size)
        return _zip_members(path) or [Document(path.name, functools.partial(load_file, path))]
    if path.is_dir():
        folder = path
        files = _data_files(path)
        if not files:
            raise DataError("this folder holds no data file.")
    else:
        folder, files = _glob(path)
    files = [file for file in files if but is None or file.resolve() != but.resolve()]
    return [
        Document(str(file.relative_to(folder)), functools.partial(load_file, file))
        for file in sorted(files)
    ]


class DatedPattern:
    """A path in which {date} stands for a date, and * for any text."""

    def __init__(self, path: Path) -> None:
        self.folder = next(p for p in path.parents if not re.search(r"\{date}|\*", str(p)))
        tail = path.relative_to(self.folder).as_posix()
        self._search = "*".join(map(glob.escape, re.split(r"(?:\{date}|\*)+", tail)))
        expression = re.escape(tail).replace(r"\*", "[^/]*")
        expression = expression.replace(re.escape(DATE_FIELD), "(?P<date>[^/]+)", 1)
        self._expression = expression.replace(re.escape(DATE_FIELD), "(?P=date)")

    def date_text(self, name: PurePath) -> str:
        """What stands in place of {date} in a name below `folder`; "" if it does not match."""
        found = re.fullmatch(self._expression, name.as_posix(), re.IGNORECASE)
        return found["date"] if found and not _is_hidden(name) else ""

    def files(self) -> dict[Path, str]:
        """The `date_text` of each file that matches."""
        files = sorted(file for file in self.folder.glob(self._search) if not file.is_dir())
        return {f: text for f in files if (text := self.date_text(f.relative_to(self.folder)))}


def files_meant(path: Path, files: list[Path]) -> list[Path]:
    """Those of the `files` that a path stands for, or will stand for once they are written."""
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # reading it will say why
        folder, found, fits = _reach(path)
        read = {_identity(file) for file in found}
        folder = folder.resolve()
        places = (file.parent.resolve() / file.name for file in files)
        return [
            file
            for file, place in zip(files, places, strict=True)
            if _identity(file) in read
            or (place.is_relative_to(folder) and fits(place.relative_to(folder)))
        ]
    return []


def _reach(path: Path) -> tuple[Path, list[Path], Callable[[Path], bool]]:
    """A path's folder, its files so far, and a test of the names that a new one could have."""
    if path.is_dir():
        found = _data_files(path)
        depths = {len(file.relative_to(path).parts) for file in found}
        return path, found, lambda name: _is_data(name) and len(name.parts) <= max(depths)
    if DATE_FIELD in str(path):
        dated = DatedPattern(path)

        def is_date(text: str) -> bool:
            return text.isdecimal() or read_stamp(text) is not None

        found = [file for file, text in dated.files().items() if re.search(r"\d", text)]
        return dated.folder, found, lambda name: is_date(dated.date_text(name))
    if path.exists():
        return path.parent, [path], lambda _: False
    folder, found = _glob(path)
    pattern = path.relative_to(folder)

    def fits(name: Path) -> bool:
        deep_enough = "**" in pattern.parts or len(name.parts) == len(pattern.parts)
        return deep_enough and fnmatch.fnmatch(
            name.as_posix(), pattern.as_posix().replace("**/", "*")
        )

    return folder, found, fits


def _identity(file: Path) -> object:
    """The same for all the names and links of one file."""
    if not os.path.exists(file):  # noqa: PTH110  never raises
        return file.absolute()
    status = file.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else file.resolve()


def load_file(path: Path) -> bytes:
    if not path.is_file():
        raise DataError("there is no such file.")
    check_bytes(path.stat().st_size)
    return path.read_bytes()


def unpack(content: bytes) -> tuple[bytes, list[str]]:
    """The content without its layers of compression, and their names."""
    layers: list[str] = []
    packed = len(content)
    while len(layers) < 3:
        layer = next((n for n, (magic, _) in _PACKINGS.items() if re.match(magic, content)), None)
        if layer is not None:
            with parsing(f"{layer} file"), _PACKINGS[layer][1](io.BytesIO(content)) as stream:
                content = _read_bounded(stream, packed)
        elif content.startswith(b"PK\x03\x04") and (members := _zip_members(io.BytesIO(content))):
            if len(members) > 1:
                raise DataError("this archive of several files lies inside another. Unpack it.")
            layer = "zip"
            content = members[0].load()
            check_packing(len(content), packed)
        else:
            break
        layers.append(layer)
    return content, layers


def _read_bounded(stream: Any, packed: int) -> bytes:
    unpacked = io.BytesIO()
    while block := stream.read(_BLOCK):
        unpacked.write(block)
        check_packing(unpacked.tell(), packed)
    return unpacked.getvalue()


def _glob(path: Path) -> tuple[Path, list[Path]]:
    """The part of the path that exists is taken literally, whatever characters it has."""
    if path.exists():
        raise DataError("it is neither a regular file nor a folder.")
    folder = next(parent for parent in path.parents if parent.is_dir())
    pattern = path.relative_to(folder)
    if not re.search(r"[*?\[]", str(pattern)):
        near = not_among(pattern.parts[0], sorted(entry.name for entry in folder.iterdir()))
        raise DataError(f"there is no such file. {near if near.endswith('?') else 'Check `path`.'}")
    files = [file for file in folder.glob(str(pattern)) if file.is_file() and not _is_hidden(file)]
    if not files:
        raise DataError("no file matches this pattern. Check `path`.")
    return folder, files


def _data_files(folder: Path, depth: int = 0) -> list[Path]:
    """A folder's data files; or its subfolders', if it has none or they are partitions."""
    entries = list(folder.iterdir())
    files = [entry for entry in entries if _is_data(entry) and not entry.is_dir()]
    inner = [each for each in entries if not each.name.startswith((".", "_")) and each.is_dir()]
    partitions = [each for each in inner if "=" in each.name]
    if (files and not partitions) or depth == _DEEPEST:
        return files
    return [file for each in partitions or inner for file in _data_files(each, depth + 1)] or files


def _is_hidden(file: PurePath) -> bool:
    return file.name.startswith((".", "~$"))


def _is_data(file: PurePath) -> bool:
    manual = file.stem.lower() in ("readme", "license", "licence")
    return bool(_SUFFIXES.search(file.name)) and not _is_hidden(file) and not manual


def _zip_members(file: Path | io.BytesIO) -> list[Document]:
    """The data files of a zip archive; none if the file is a workbook, or no archive."""
    if isinstance(file, Path):
        with file.open("rb") as stream:
            if stream.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                return []
        file = io.BytesIO(file.read_bytes())
    with parsing("zip archive or workbook"):
        archive = zipfile.ZipFile(file)
    members = [member for member in archive.infolist() if not member.is_dir()]
    check_packing(sum(member.file_size for member in members), len(file.getvalue()))
    if _WORKBOOK_PARTS & {member.filename for member in members}:
        return []
    visible = [member for member in members if not _is_hidden(PurePath(member.filename))]
    chosen = [member for member in visible if _is_data(PurePath(member.filename))]
    if not chosen and len(visible) != 1:
        raise DataError("this zip archive holds no data file.")

    def load(member: zipfile.ZipInfo) -> bytes:
        with parsing("zip archive"), archive.open(member) as stream:
            return _read_bounded(stream, member.compress_size)

    return [
        Document(member.filename, functools.partial(load, member))
        for member in sorted(chosen or visible, key=lambda member: member.filename)
    ]
