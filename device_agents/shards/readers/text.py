"""From the bytes of a table to rows of cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, List, Tuple, cast

from device_agents.shards.readers import DataError, cells

Row = Tuple[int, List[str]]
"""A row's line in the file, from 1, and its cells."""

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 60
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\0]")
_STRAY = re.compile("[\udc80-\udcff]")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)


class Text:
    """A table's file. `legacy` says whether any byte so far had to be read as Windows-1252."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.legacy = False
        head = list(islice((line for line in self._lines() if line.strip()), _SNIFFED_LINES))
        declared = _DECLARATION.fullmatch(head[0]) if head else None
        self.separator = declared[1] if declared else max(_SEPARATORS, key=lambda s: _fit(head, s))

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not empty."""
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                if row and (row[0].strip() or "".join(row).strip()):
                    if reader.line_num > line and self._swallows_rows(row):
                        raise csv.Error("a quote is not closed")
                    if line > 1 or not row[0].lower().startswith("sep="):
                        yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            raise DataError(f"{self.path}: row {line}: {error}; check its quotes") from None

    def _swallows_rows(self, row: list[str]) -> bool:
        spanning = (cell for cell in row if "\n" in cell or "\r" in cell)
        return any(cell.count(self.separator) >= max(2, len(row) - 1) for cell in spanning)

    def _lines(self) -> Iterator[str]:
        try:
            with self._open() as file:
                encoding = self._encoding(file.read(512))
                file.seek(0)
                errors = "surrogateescape" if encoding == "utf-8" else "replace"
                for line in io.TextIOWrapper(file, encoding, errors):
                    if not line.isascii() or "\0" in line or "\x1a" in line:
                        line = _STRAY.sub(self._from_legacy, _INVISIBLE.sub("", line))
                    yield line
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            raise DataError(f"{self.path}: it cannot be read ({reason}); check the file") from None

    def _open(self) -> IO[bytes]:
        if self.path.suffix.lower() == ".gz":
            return cast("IO[bytes]", gzip.open(self.path))
        return self.path.open("rb")

    def _encoding(self, start: bytes) -> str:
        if start.startswith(_WORKBOOKS):
            raise DataError(f"{self.path}: this is a workbook or an archive; export it as CSV")
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _from_legacy(self, stray: re.Match[str]) -> str:
        self.legacy = True
        byte = stray[0].encode(errors="surrogateescape")
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def usual_width(rows: Iterable[list[str]]) -> int:
    """Return the commonest number of cells, and of two as common the larger."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fit(lines: list[str], separator: str) -> tuple[bool, float, int]:
    """A separator is the better, the more of what it cuts out of the last lines are numbers."""
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return False, 0.0, 0
    rows = rows[len(rows) // 2 :]
    width = usual_width(rows)
    found = [cell for row in rows if len(row) == width for cell in row if cell.strip()]
    whole = sum(len(cell) + 1 for cell in found if cells.number(cell) is not None)
    return width > 1, whole / max(1, sum(len(cell) + 1 for cell in found)), separator != " "
