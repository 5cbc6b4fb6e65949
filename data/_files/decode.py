"""From bytes in any encoding to UTF-8 whose lines end in a line feed."""

import codecs
import re

from covrank.data._cells.words import ASSETS, DATES, key, role
from covrank.data._errors import DataError, counted, quoted
from covrank.data._log import Log

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_READABLE = "covrank reads delimited text, Excel, Parquet, Feather, Stata and MATLAB."
_NOT_TABLES = {
    rb"<(!doctype|html|head|body|table|meta|script|\?xml)\b": (
        "this is a web page or XML, not a table. If a download gave it, the download failed; "
        "if a spreadsheet opens it, save it from there as CSV or .xlsx."
    ),
    rb'\{\s*["\'}]|\[\s*[\[{\]]': (
        f"this is JSON. If a download gave it, it may be an error message. {_READABLE}"
    ),
    rb"%PDF-": f"this is a PDF. {_READABLE}",
    rb"version https://git-lfs": "this is a Git LFS pointer, not the data. Run `git lfs pull`.",
}
_OTHER_FORMATS = {
    rb"RD[ABX][23]\n|[ABX]\n(\0\0\0[\2\3]|[23]\n\d+\n)": "R data. Save it as CSV, with write.csv()",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS data set. Save it as CSV",
    rb"\$FL[23]@": "an SPSS file. Save it as CSV",
    rb"\x89HDF": "an HDF5 file. Save the table as CSV or Parquet",
    rb"\x80[\2-\5]": "a pickle, which could run code. Save the table as CSV or Parquet",
    rb"\x93NUMPY": "a NumPy array. Save it as CSV, or pass it to covrank.backtest",
    rb"SQLite format 3": "an SQLite database. Save the table as CSV",
    rb"FEA1|\xff{4}...\0": "an Arrow stream, or Feather version 1. Save it as Feather 2 or Parquet",
    rb"\(\xb5/\xfd|7z\xbc\xaf|Rar!\x1a": "a Zstandard, 7z or RAR archive. Unpack it first",
}
_CODE_PAGES = {
    "gb18030": "GBK",
    "cp932": "Shift JIS",
    "cp949": "EUC-KR",
    "cp950": "Big5",
    "cp1251": "Windows-1251",
}


def to_utf8(content: bytes, encoding: str | None, log: Log) -> bytes:
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, content, re.DOTALL):
            raise DataError(f"this is {what}.")
    text = _transcoded(content, encoding or _marked_encoding(content), log)
    text = text.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if not text or text.isspace():
        raise DataError("the file is empty.")
    for start, problem in _NOT_TABLES.items():
        if re.match(start, text[:1000].lstrip(), re.IGNORECASE):
            raise DataError(problem)
    if b"\0" in text or len(re.findall(rb"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise DataError(_describe_damage(text))
    if b"\r" in text and text.count(b"\r") != text.count(b"\r\n"):
        stray = re.search(rb"\r(?![\r\n])", text)
        if stray and (line := text.count(b"\n", 0, stray.start())) > 0:
            log.suspects.append(f"A stray carriage return cuts line {line + 1} in two: remove it.")
        text = re.sub(rb"\r+\n|\r", b"\n", text)
    return text if text.endswith(b"\n") else text + b"\n"


def _describe_damage(text: bytes) -> str:
    control = re.compile(rb"[\0-\x08\x0e-\x19]")
    first = control.search(text)
    start = text[:4096]
    if (
        first is None
        or b"\n" not in text[: first.start()]
        or 20 * len(control.findall(start)) > len(start)
    ):
        return f"this is binary data, or text that is damaged. {_READABLE}"
    line = text.count(b"\n", 0, first.start()) + 1
    near = text[text.rfind(b"\n", 0, first.start()) + 1 : first.end() + 10].splitlines()[0]
    return (
        f"the text is damaged: line {line} holds the stray control character "
        f"{quoted(first[0].decode())}, in {quoted(near.decode(errors='ignore'))}. Remove them all."
    )


def _marked_encoding(content: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even = content[0:2000:2]
    odd = content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def _transcoded(content: bytes, encoding: str | None, log: Log) -> bytes:
    if encoding is None and content.isascii():
        return content
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"it is not valid {encoding} ({error}). Set `encoding`.") from None
        text = _from_code_page(content, log)
    else:
        log.say("encoding", (encoding or "utf-8").upper())
    return text.replace("\ufeff", "").encode()  # also inside files that were joined


def _from_code_page(content: bytes, log: Log) -> str:
    """UTF-8 with a few stray bytes, which are replaced; else the code page in which the header
    has words that we know; else Windows-1252."""
    text = content.decode(errors="replace")
    strays = text.count("\ufffd")
    page = max(_CODE_PAGES, key=lambda page: _known_words(content, page))
    advice = "If names look wrong, set `encoding`"
    if _known_words(content, page) > _known_words(content, "utf-8"):
        read_as = _CODE_PAGES[page]
        text = content.decode(page, errors="replace")
    elif len(text) - len(text.encode("ascii", errors="ignore")) > 3 * strays:
        read_as = f"UTF-8 with {counted(strays, 'invalid byte')}"
    else:
        read_as = "Windows-1252"
        text = content.decode("cp1252", errors="replace")
        if re.search(rb"[\x80-\xff]{3}|([\x81-\x9f].){2}", content):  # no Western word
            advice = (
                'It seems to be in another `encoding`: try "gbk" or "big5" (Chinese), "cp932" '
                '(Japanese), "cp949" (Korean) or "cp1251" (Cyrillic)'
            )
    log.say("encoding", f"{read_as}, assumed")
    log.suspect(f"The text is read as {read_as}. {advice}.")
    return text


def _known_words(content: bytes, page: str) -> int:
    text = content[:4096].decode(page, errors="replace")
    words = set(re.findall(r"[^\W\x00-\u036f]{2,}", text))
    dated = re.search(r"\d[年년] ?\d\d?[月월]", text) is not None
    return dated + sum(role(word) is not None or key(word) in DATES + ASSETS for word in words)
