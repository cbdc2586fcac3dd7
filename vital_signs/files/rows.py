"""The rows of a text table or a workbook, as cells of text, whatever program saved it."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TextIO

from vital_signs.files.source import FileError, Progress

MAX_LINE_CHARS = 1_000_000
SNIFFED_BYTES = 65536

Rows = Iterator[tuple[int, list[str]]]  # Each with its line number; empty rows are left out.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_QUOTED = re.compile(r'"[^"]*"')


def is_table(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise FileError("it is empty")
    if start.startswith(_OLD_EXCEL):
        raise FileError("it is an old Excel workbook; save it as .xlsx or .csv")
    text = start.decode(_encoding(start), "replace")
    return start.startswith((_GZIP, _ZIP)) or not (_CONTROL.search(text) or text[:9] == "YUV4MPEG2")


def read_rows(path: Path, progress: Progress) -> Rows:
    with path.open("rb") as file:
        size, start = max(1, path.stat().st_size), file.peek(4)[:4]
        rows = _workbook(file) if start == _ZIP else _text(file, start.startswith(_GZIP))
        try:
            for number, cells in rows:
                if number % 1024 == 0:
                    progress.share = file.tell() / size
                if any(cells):
                    yield number, cells
        except (gzip.BadGzipFile, EOFError, zlib.error, zipfile.BadZipFile) as error:
            raise FileError(f"its compressed data is damaged: {error}") from error


def _encoding(start: bytes) -> str:
    """Numbers and the column names that we know are ASCII, so no code page need be told apart."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start[1::2].count(0) > len(start) / 3:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 3:
        return "utf-16-be"
    with contextlib.suppress(UnicodeError):
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8"
    return "cp1252"


def _text(file: io.BufferedReader, compressed: bool) -> Rows:
    binary = io.BufferedReader(gzip.GzipFile(fileobj=file), SNIFFED_BYTES) if compressed else file
    text = io.TextIOWrapper(binary, _encoding(binary.peek(SNIFFED_BYTES)), "replace")
    lines = _lines(text)
    first = list(itertools.islice(lines, 200))
    separator, lines = _separator(first), itertools.chain(first, lines)
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip(" \t\xa0\ufeff\u200b\x1a") for cell in cells]
    except csv.Error as error:
        raise FileError(f"line {reader.line_num}: {error}; is a quotation mark open?") from error


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(MAX_LINE_CHARS + 1):
        if len(line) > MAX_LINE_CHARS:
            raise FileError(f"it has a line of over {MAX_LINE_CHARS:,} characters")
        yield line


def _separator(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    # With a point, so that two quoted cells do not look like one number with a decimal comma.
    bare = [_QUOTED.sub("0.0", line).strip("\r\n ") for line in lines]
    data = [line for line in bare if re.match(r"\W*\d", line)][-50:]
    for mark in "\t;|":
        if sum(mark in line for line in data) > len(data) / 2:
            return mark
    commas = Counter(line.count(",") for line in data).most_common(1)
    if not commas or not commas[0][0]:
        return " " if any(re.fullmatch(r"[-+\d.eE]+( +[-+\d.eE]+)+", x) for x in data) else ","
    if all(re.fullmatch(r"[-+\d,eE]*\d( +[-+]?\d[-+\d,eE]*)+", line) for line in data):
        return " "
    # One column with decimal commas looks like two, but its heading has no comma.
    headings = [line for line in bare if line and not re.match(r"\W*\d", line)]
    one_column = commas[0][0] == 1 and not any("," in line for line in headings[-1:])
    return ";" if one_column and all(re.fullmatch(r"[-+]?\d+(,\d+)?", x) for x in data) else ","


def _workbook(file: IO[bytes]) -> Rows:
    """The sheet with the most rows."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (KeyError, OSError, ValueError) as error:
        raise FileError("it is a zip, but no .xlsx; unpack it, or save it as .csv") from error
    with contextlib.closing(book):
        sheet = max(book.worksheets, key=lambda sheet: sheet.max_row or 0)
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, ["" if cell is None else str(cell).strip() for cell in row]
