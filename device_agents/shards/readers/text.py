"""From the bytes of a table to rows of cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, List, Tuple, cast

from device_agents.shards.readers import DataError, Unreadable, cells, json_lines, units
from device_agents.shards.readers.file_prefix import FilePrefix

Row = Tuple[int, List[str]]
"""A row's line in the file, from 1, and its cells."""

Line = Tuple[int, str]

_SEPARATORS = ("\t", ";", "|", ",", " ")
_ROW_TERMINATORS = (";", "|", ",")
_SNIFFED_LINES = 60
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\0]")
_FILLER = re.compile("\0\0|[^\0]\0[^\0\n]|\udcff{3}")
"""What an SD card has where nothing was written. A lone NUL at a line's edge is not that."""

_SERIAL_MONITOR = re.compile(r"^\d\d:\d\d:\d\d\.\d{3} -> ")
"""What the Arduino IDE puts before each line."""

_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_SEPARATOR_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)


class Text:
    """Reads a table's file as rows of cells, and detects its encoding and separator.

    With `like`, the separator is that of another file. In a device's log (`is_live_log`), a quote
    that is not closed marks a row that was cut short, and is no error.

    Attributes
    ----------
    legacy
        Whether any byte so far had to be read as Windows-1252.
    damaged
        The lines so far that a power cut has left with filler, or in a quote. They give no row.
    keys, rare_keys, skipped
        For JSON lines: the columns' names, which are also the first row; how many other keys there
        are; and the lines so far that hold no record.
    unended
        The number of the last line, once it has been read, if it has no line end. Else 0.
    """

    def __init__(
        self, file: FilePrefix, is_live_log: bool = False, like: Text | None = None
    ) -> None:
        self.path, self._file, self._is_live_log = file.path, file, is_live_log
        self.legacy, self.unended = False, 0
        self.damaged: set[int] = set()
        self.skipped: set[int] = set()
        head = list(islice((line for _, line in self._lines() if line.strip()), _SNIFFED_LINES))
        self.keys: list[str] = []
        self.rare_keys = 0
        if json_lines.are_json_lines(head):
            records = (json_lines.record_of(line) for _, line in self._lines())
            self.keys, self.rare_keys = json_lines.names_of(filter(None, records))
            if like and set(self.keys) <= set(like.keys):
                self.keys = like.keys
        elif head and json_lines.is_document(head[0]):
            raise Unreadable(
                f"{self.path}: this is one JSON document; write one object in each line, as "
                "`jq -c '.[]'` does"
            )
        marks = (like.separator, like._ending) if like else self._sniff(head)
        self.separator: str = marks[0]
        self._ending: str = marks[1]

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not empty."""
        return self._json_rows() if self.keys else self._separated_rows()

    def _json_rows(self) -> Iterator[Row]:
        yield -1, self.keys
        for number, line in self._lines():
            record = json_lines.record_of(line)
            row = [record.get(key, "") for key in self.keys] if record else []
            if record is not None and self.unended == number:
                self.unended = 0
            if any(row):
                yield number, row
            elif record is not None or not json_lines.is_broken(line):
                self.skipped.update([number] if line.strip() else [])
            elif self._is_live_log or self.unended == number:
                self.damaged.add(number)
            else:
                raise DataError(
                    f"{self.path}: row {number} is not valid JSON; correct or delete it"
                )

    def _separated_rows(self) -> Iterator[Row]:
        taken: list[Line] = []
        again: deque[Line] = deque()
        source = self._records() if self._ending else self._lines()

        def lines() -> Iterator[str]:
            """Yield the lines to parse, first those in `again`, and note them in `taken`."""
            while again:
                taken.append(again.popleft())
                yield taken[-1][1]
            for line in source:
                taken.append(line)
                yield line[1]

        while True:
            try:
                for row in csv.reader(lines(), delimiter=self.separator, skipinitialspace=True):
                    if row and (row[0].strip() or "".join(row).strip()):
                        if len(taken) > 1:
                            self._require_one_row(row, taken)
                        if taken[0][0] > 1 or not row[0].lower().startswith("sep="):
                            yield taken[0][0], row
                    taken.clear()
                return
            except csv.Error:
                if not self._is_live_log:
                    text = f"row {taken[0][0]}: a quote is not closed; check its quotes"
                    raise DataError(f"{self.path}: {text}") from None
                self.damaged.add(taken[0][0])
                again.extendleft(reversed(taken[1:]))
                taken.clear()

    def _sniff(self, head: list[str]) -> tuple[str, str]:
        """Return the separator in the first lines, and any other mark that ends each, or ""."""
        if self.keys:
            return ",", ""
        if head and (declared := _SEPARATOR_DECLARATION.fullmatch(head[0])):
            return declared[1], ""
        last = [line.rstrip() for line in head[len(head) // 2 :]]
        for ending in _ROW_TERMINATORS:
            if 2 * sum(line.endswith(ending) for line in last) > len(last):
                bare = [line.rstrip().rstrip(ending) for line in head]
                separator = _best_separator(bare)
                if separator != ending and _separator_score(bare, separator)[0]:
                    return separator, ending
        return _best_separator(head), ""

    def _records(self) -> Iterator[Line]:
        """Yield the numbered lines as `_lines` does, without the character that ends each row."""
        for number, line in self._lines():
            for record in self._without_ending(number, line):
                yield number, record

    def _without_ending(self, number: int, line: str) -> list[str]:
        """Return the one or more rows in a line, without the character that ends each."""
        if not line.rstrip().endswith(self._ending):
            return [line]
        if self.unended == number:
            self.unended = 0
        bare = line.rstrip().rstrip(self._ending)
        parts = bare.split(self._ending)
        widths = {part.count(self.separator) for part in parts}
        return parts if len(widths) == 1 and min(widths) > 1 and '"' not in bare else [bare]

    def _require_one_row(self, row: list[str], lines: list[Line]) -> None:
        """Raise `csv.Error` unless a quote that spans these lines holds the text of one cell."""
        spanning = (cell for cell in row if "\n" in cell or "\r" in cell)
        if any(cell.count(self.separator) >= max(2, len(row) - 1) for cell in spanning):
            raise csv.Error
        if self._is_live_log:  # A quote that is followed by more text is the start of the next row.
            texts = (text for _, text in lines)
            next(csv.reader(texts, delimiter=self.separator, skipinitialspace=True, strict=True))

    def _lines(self) -> Iterator[Line]:
        """Yield the decoded lines that are not damaged, with their numbers."""
        try:
            with self._file.open() as stored:
                file = _decompressed(stored)
                encoding = self._encoding(file.read(512))
                file.seek(0)
                errors = "surrogateescape" if encoding == "utf-8" else "replace"
                for number, line in enumerate(io.TextIOWrapper(file, encoding, errors), 1):
                    if line[-1] != "\n":
                        self.unended = number
                    if not line.isascii() or "\0" in line or "\x1a" in line:
                        if _FILLER.search(line):
                            self.damaged.add(number)
                            continue
                        line = _UNDECODED_BYTE.sub(self._from_legacy, _INVISIBLE.sub("", line))
                    yield number, _SERIAL_MONITOR.sub("", line) if " -> " in line else line
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise Unreadable(f"{self.path}: it is truncated or damaged; check the file") from None

    def _encoding(self, start: bytes) -> str:
        """Return the encoding that a file's first bytes show, or refuse a binary file."""
        if start.startswith(_BINARY_SIGNATURES):
            raise DataError(
                f"{self.path}: this is a workbook, an archive or a Parquet file, not a text "
                "table; export it as CSV"
            )
        for mark, encoding in _BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _from_legacy(self, stray: re.Match[str]) -> str:
        """Decode a byte that is not UTF-8 as Windows-1252, and note that in `legacy`."""
        self.legacy = True
        byte = stray[0].encode(errors="surrogateescape")
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _decompressed(file: IO[bytes]) -> IO[bytes]:
    """Return a reader of the file's content, through gzip if the file is compressed."""
    packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    return cast("IO[bytes]", gzip.GzipFile(fileobj=file)) if packed else file


def _best_separator(lines: list[str]) -> str:
    return max(_SEPARATORS, key=lambda separator: _separator_score(lines, separator))


def usual_width(rows: Iterable[list[str]]) -> int:
    """Return the commonest number of cells in a row. In a tie, the larger wins."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _separator_score(lines: list[str], separator: str) -> tuple[bool, float, int]:
    """Return a key that sorts better separators higher, judged on the later half of `lines`.

    Its parts are: whether there are several columns, the fraction of the text that is in numeric
    cells, and whether the separator is not a space.
    """
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return False, 0.0, 0
    rows = rows[len(rows) // 2 :]
    width = usual_width(rows)
    found = [cell for row in rows if len(row) == width for cell in row if cell.strip()]
    if separator == " " and 2 * sum(cell[-1] in ",;" for cell in found) >= len(found):
        return False, 0.0, 0  # The spaces only follow the separator.
    # A last cell such as "5 on" may be the end of "1,5 on", so its unit does not count.
    bare = {cell: units.split(cell)[0] for row in rows for cell in row[:-1]}
    whole = sum(len(cell) + 1 for cell in found if cells.number(bare.get(cell, cell)) is not None)
    return width > 1, whole / max(1, sum(len(cell) + 1 for cell in found)), separator != " "
