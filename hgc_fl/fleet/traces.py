"""Reads a trace: a table of a device's timings as they change during a run."""

import math
import re
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from device_agents.shards.readers import DataError
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.text import Row, Text
from device_agents.wording import plural
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import TraceRow, field_of, key_of, suggest
from hgc_fl.fleet.wording import describe

_AXES = ("round", "seconds")
_LATEST_FIRST_ROW = 1e6
"""A trace that begins later than this has the times of a calendar, and would never act."""

_HEADER = re.compile(r'(?i)"?(?:round|seconds)"? *([,;|\t])')
"""The start of a header that was read as one cell, up to its delimiter."""
_COMMENT = re.compile(r"#(\s|$)")
"""Without the space it may be a spreadsheet's error, such as #N/A."""

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")


class Moment(NamedTuple):
    """How far a run has come: its round, and the seconds since round 1 began."""

    round: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Trace:
    """Timings by field name: `rows[i]` holds from `starts[i]` on, in the unit that `axis` names."""

    axis: str = "round"
    starts: tuple[float, ...] = ()
    rows: tuple[Mapping[str, float], ...] = ()

    @property
    def fields(self) -> frozenset[str]:
        """The timings that it sets at some time."""
        return frozenset(self.rows[-1] if self.rows else ())

    def at(self, moment: Moment) -> Mapping[str, float]:
        """Return the timings that hold at `moment`, which are none before the first row."""
        passed = bisect_right(self.starts, getattr(moment, self.axis))
        return self.rows[passed - 1] if passed else {}


def read_trace(path: Path) -> Trace:
    """Return the trace in a file, or raise `InputError` with the row and the column of a fault."""
    rows = _rows_of(path)
    if len(rows) < 2:
        raise InputError(f"{path}: it has no timings; write a header, and a row for each change")
    axis, *fields = columns = _columns_of(path, rows[0])
    has_commas = any("," in cell for _, cells in rows[1:] for cell in cells)
    starts: list[float] = []
    timings: list[dict[str, float]] = [{}]
    for number, cells in rows[1:]:
        where = f"{path}: row {number}"
        if len(cells) < len(columns) or any(cells[len(columns) :]):
            raise InputError(
                f"{where} has {plural(len(cells), 'cell')}, and the header {len(columns)}; give "
                "each column a cell, and write decimals with a point"
            )
        places = {name: f"{where}, column {key_of(name)!r}" for name in columns}
        values = {
            name: _number(cell, name, places[name], has_commas)
            for name, cell in zip(columns, cells, strict=False)
            if cell or name == axis
        }
        starts.append(_checked_start(values.pop(axis), axis, starts, places[axis]))
        try:
            TraceRow.model_validate(values)
        except ValidationError as error:
            place = places[str(error.errors()[0]["loc"][0])]
            raise InputError(f"{place}: {describe(error, values)}") from None
        timings.append(timings[-1] | values)  # An empty cell keeps the value above it.
    for name in (name for name in fields if name not in timings[-1]):
        raise InputError(f"{path}: column {key_of(name)!r} is empty; fill it, or delete it")
    return Trace(axis, tuple(starts), tuple(timings[1:]))


def _rows_of(path: Path) -> list[Row]:
    """Return a table's numbered rows, without comments and without spaces around the cells."""
    try:
        text = Text(FilePrefix.of(path))
        for _, cells in islice(text.rows(), 1):  # A few rows can mislead, and the header cannot.
            if found := _HEADER.match(cells[0]):
                text.separator = found[1]
        rows = [(max(number, 1), [cell.strip() for cell in cells]) for number, cells in text.rows()]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; correct the path in `trace`") from None
    except DataError as error:
        raise InputError(str(error)) from None
    if unread := text.damaged | text.skipped:
        raise InputError(f"{path}: row {min(unread)} is damaged; correct or delete it")
    for _, cells in rows[:1]:  # `numpy.savetxt` writes its header as a comment.
        if cells[0] == "#" and field_of("".join(cells[1:2])) in _AXES:
            del cells[0]
        elif field_of(cells[0].removeprefix("#")) in _AXES:
            cells[0] = cells[0].removeprefix("#")
    return [(number, cells) for number, cells in rows if not _COMMENT.match(cells[0])]


def _columns_of(path: Path, header: Row) -> list[str]:
    """Return the field that each column gives, or raise `InputError` for one that is not known."""
    number, cells = header
    while not cells[-1]:
        cells = cells[:-1]
    columns = [field_of(cell) for cell in cells]
    if not columns[0]:
        raise InputError(
            f"{path}: row {number}, column 1 has no name; delete it, in pandas with index=False"
        )
    if columns[0] not in _AXES:
        raise InputError(
            f"{path}: row {number}, column 1: {cells[0][:40]!r} is neither round nor seconds; "
            "begin with a header such as round,shard-ms"
        )
    known = [key_of(name) for name in TraceRow.model_fields]
    for place, name in enumerate(columns[1:], 1):
        where = f"{path}: row {number}, column {place + 1}: {cells[place][:40]!r}"
        if name not in TraceRow.model_fields:
            raise InputError(f"{where} is not a timing; {suggest(key_of(name), known)}")
        if name in columns[:place]:
            raise InputError(f"{where} is there twice; delete one")
    if len(columns) < 2:
        raise InputError(f"{path}: row {number} names no timing; add a column such as shard-ms")
    return columns


def _number(cell: str, field: str, place: str, has_commas: bool) -> float:
    """Return the number in a cell. In a table that `has_commas`, 1,234 and 1.234 are ambiguous."""
    in_percent = field == "failure_rate" and cell.endswith("%")
    digits = cell.removesuffix("%").rstrip() if in_percent else cell
    if not _NUMBER.fullmatch(digits) or math.isinf(value := float(digits.replace(",", "."))):
        raise InputError(
            f"{place}: {cell[:40]!r} is not a number; write one with no unit, or nothing"
        )
    if has_commas and _MAYBE_THOUSANDS.fullmatch(digits):
        raise InputError(
            f"{place}: {cell!r} may have decimals or thousands; write every decimal with a point, "
            "and no mark for thousands"
        )
    return value / 100 if in_percent else value


def _checked_start(start: float, axis: str, earlier: list[float], place: str) -> float:
    """Return when a row begins to hold, if that is a time of the run after the `earlier` ones."""
    if start < 0 or (axis == "round" and not start.is_integer()):
        kind = "a whole number" if axis == "round" else "a number"
        raise InputError(f"{place}: {start:g} is not in a run; write {kind} from 0 on")
    if earlier and start <= earlier[-1]:
        raise InputError(
            f"{place}: {start:g} is not after {earlier[-1]:g} in the row above; sort the rows, "
            "and give each time once"
        )
    if not earlier and start > _LATEST_FIRST_ROW:
        raise InputError(f"{place}: {start:.0f} is too late to act; count from the run's start")
    return start
