"""What each column of a table is for, and how its cells are written. The first rows decide."""

from __future__ import annotations

import re
from itertools import takewhile
from statistics import median
from typing import Sequence

from device_agents.shards.readers import DataError, ReadOptions, Remark, cells, some, units
from device_agents.shards.readers.layout import numeric_fraction
from device_agents.shards.readers.names import find_column, spelling, words_of

_ENDS_IN_SECONDS = re.compile(r"\d:\d\d:\d\d$")
_ID_WORDS = frozenset(("id", "uuid", "guid"))
_ID_NAMES = frozenset(("index", "idx", "row", "no", "nr", "unnamed 0", "serial", "seq", "record"))
_STAMP_WORDS = frozenset(("timestamp", "datetime"))
_TIME_WORDS = frozenset(("time", "date", "epoch", "unix", "zeit", "datum", "millis"))
_TIME_SYMBOLS = frozenset(("t", "ts"))
"""They stand for a temperature as often as for a time."""

_LONG_TABLES = ({"entity_id", "state", "last_changed"}, {"_field", "_value", "_time"})
"""The columns of Home Assistant's and InfluxDB's exports, which have a row for each reading."""

_SENSOR_WORDS = frozenset(("sensor", "entity", "topic", "field", "variable", "parameter", "metric"))
_VALUE_NAMES = frozenset(("value", "reading", "payload"))
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_FEW_CLASSES = 10

Surveyed = Sequence[Sequence[str]]
"""The first cells of each column."""


class Columns:
    """Decides from a table's first rows which columns are the inputs and the label.

    `inputs`, `label` and `categories` are positions in a row; a category is an input of text.
    `left_out` has the reason for each of the other columns, and `decimals` has the decimal mark of
    each numeric one. `units` has the unit of those that are written with one. In a series, `times`
    are the columns that together give a row's time. Without a label, `label` is -1.
    """

    def __init__(
        self, names: Sequence[str], surveyed: Surveyed, reading: ReadOptions, separator: str
    ) -> None:
        self.names = [name or f"column {c + 1}" for c, name in enumerate(names)]
        self.remarks: list[Remark] = []
        real = [c for c, name in enumerate(names) if name or "".join(surveyed[c]).strip()]
        if not real:
            raise DataError("all its columns are empty; check the file")
        self.label = -1 if reading.is_unlabelled else real[-1]
        if reading.label and not reading.is_unlabelled:
            self.label = find_column(reading.label, self.names, "label")
        found = {c: units.unit_of(surveyed[c]) for c in real}
        distinct = set(surveyed[self.label])
        are_few = len(distinct) <= _FEW_CLASSES and all(map(str.isalnum, distinct))
        if reading.label_type == "class" or (are_few and not reading.label_type):
            found[self.label] = ""  # They are names, such as 4G and 5G.
        surveyed = [units.without(found.get(c, ""), own) for c, own in enumerate(surveyed)]
        self._choose_inputs({c: names[c] for c in real}, surveyed, reading)
        self.units = {c: found[c] for c in (*self.inputs, self.label) if found.get(c)}
        self.times = (
            _time_columns({c: names[c] for c in real}, surveyed) if reading.is_series else []
        )
        if reading.categorical is None:
            self.categories = [
                c for c in self.inputs if reading.features and _is_categorical(surveyed[c])
            ]
        else:
            self.categories = [find_column(n, self.names, "features") for n in reading.categorical]
            self.units = {c: unit for c, unit in self.units.items() if c not in self.categories}
        self.numeric_labels = reading.is_unlabelled or (
            reading.label_type != "class" and are_numbers(surveyed[self.label])
        )
        numeric = [c for c in self.inputs if c not in self.categories]
        if self.numeric_labels and not reading.is_unlabelled:
            numeric.append(self.label)
        if reading.decimal:
            self.decimals = dict.fromkeys(numeric, reading.decimal)
        else:
            self.decimals = self._decimal_marks({c: surveyed[c] for c in numeric}, separator)

    @property
    def used(self) -> list[int]:
        """The inputs, and then any label."""
        return self.inputs if self.label < 0 else [*self.inputs, self.label]

    def _choose_inputs(
        self, names: dict[int, str], surveyed: Surveyed, reading: ReadOptions
    ) -> None:
        """Set `inputs` and `left_out`, from `features` or else by guessing.

        `names` has each column that is in use. By default the inputs are the numeric ones, without
        the label, ids and times.
        """
        others = [c for c in names if c != self.label]
        if reading.features:
            self.inputs = [find_column(name, self.names, "features") for name in reading.features]
            if self.label in self.inputs and not (reading.window and reading.horizon):
                raise DataError(
                    f"the label {self.names[self.label]!r} is in features too; remove it from "
                    "there, or forecast it with `window` and `horizon`"
                )
            reasons = {c: "not in features" for c in others if c not in self.inputs}
            why = _reason_to_leave_out(self.names[self.label], surveyed[self.label])
        else:
            reasons = _reasons_to_leave_out(names, surveyed)
            self._refuse_long_table(reasons, surveyed, reading)
            why = reasons.pop(self.label, "")
            self.inputs = [c for c in others if not reasons[c]]
            if reading.horizon and not why:  # What is forecast has a past, which tells most.
                self.inputs = sorted([*self.inputs, self.label])
        self.left_out = {self.names[c]: why for c, why in reasons.items() if why}
        if not self.inputs:
            listed = some([f"{name} is {why}" for name, why in self.left_out.items()], 8)
            raise DataError(f"no column can be an input ({listed}); name the inputs in `features`")
        unique = len(set(surveyed[self.label])) == len(surveyed[self.label]) > 10
        is_guess = not (reading.label or reading.is_unlabelled)
        if is_guess and (why in ("a time", "empty") or (why == "an id" and unique)):
            raise DataError(
                f"the last column, {self.names[self.label]!r}, is {why}, so it cannot be the "
                'label; name the one to predict, as in label = "activity"'
            )

    def _refuse_long_table(
        self, reasons: dict[int, str], surveyed: Surveyed, reading: ReadOptions
    ) -> None:
        """Raise `DataError` if a row holds one sensor's name and its reading, and nothing more.

        That shows in the names of the columns, or in a label that is the only column of numbers
        beside one of recurring names.
        """
        recurring = [c for c in reasons if 1 < len(set(surveyed[c])) <= len(surveyed[c]) / 2]
        values = [c for c in reasons if spelling(self.names[c]) in _VALUE_NAMES]
        is_named = any(known <= set(self.names) for known in _LONG_TABLES) or (
            any(_SENSOR_WORDS.intersection(words_of(self.names[c])) for c in recurring)
            and values
            and (self.label in values or not reading.label)
        )
        is_alone = [c for c, why in reasons.items() if not why] == [self.label]
        has_sensors = any(reasons[c] in ("text", "an id") for c in recurring)
        if is_named or (is_alone and has_sensors and not reading.horizon):
            raise DataError(
                "this table has one row for each sensor and time, and a sample needs all its "
                "readings in one row; pivot it so that each sensor has a column, or name the "
                "inputs in `features` if each row is a sample after all"
            )

    def _decimal_marks(self, numeric: dict[int, Sequence[str]], separator: str) -> dict[int, str]:
        """Return each numeric column's decimal mark, from its own cells or else the others'."""
        marks = {c: cells.decimal_mark(column[:200]) for c, column in numeric.items()}
        known = [mark for mark in marks.values() if mark]
        usual = max(".,", key=known.count) if known else ""
        if not usual:
            found = (cell for column in numeric.values() for cell in column)
            marked = [cell for cell in found if "," in cell or "." in cell]
            usual = cells.decimal_mark(marked) or self._guess_mark(marked, separator)
        return {c: mark or usual for c, mark in marks.items()}

    def _guess_mark(self, marked: Sequence[str], separator: str) -> str:
        """Guess the decimal mark where no cell settles it, and add a remark if it is in doubt.

        `marked` are the cells that have a point or a comma.
        """
        if not marked:
            return "," if separator == ";" else "."
        mark = "," if "," in marked[0] and separator != "," else "."
        if "," in marked[0] or separator == ";":
            fix = f'if not so, set decimal = "{".,".replace(mark, "")}"'
            quoting = f"read {marked[0]} as {cells.number(marked[0], mark)}; {fix}"
            self.remarks.append(Remark(f'took "{mark}" for the decimal mark; {fix}', quoting))
        return mark


def _reasons_to_leave_out(names: dict[int, str], surveyed: Surveyed) -> dict[int, str]:
    """Return why each of the named columns is no input, or "" for one that is."""
    reasons = {c: _reason_to_leave_out(name, surveyed[c], c == 0) for c, name in names.items()}
    if 1 in reasons and _are_milliseconds(surveyed[1], surveyed[0]):
        reasons[1] = "a time"
    if "a time" not in reasons.values():
        symbols = (c for c in names if _TIME_SYMBOLS.intersection(words_of(names[c])))
        for c in symbols:
            if not reasons[c] and _is_clock(_values(surveyed[c])):
                reasons[c] = "a time"
    return reasons


def _time_columns(names: dict[int, str], surveyed: Surveyed) -> list[int]:
    """Return the columns of a row's time: one, a date and a time of day, or a year and so on."""
    by_name = {spelling(name): c for c, name in names.items()}
    calendar = [by_name[name] for name in takewhile(by_name.__contains__, _CALENDAR)]
    if len(calendar) >= 3:
        return calendar
    found = [c for c, why in _reasons_to_leave_out(names, surveyed).items() if why == "a time"]
    firsts = {c: cells.present(surveyed[c])[0].strip() for c in found}
    clocks = [c for c in found if re.match(r"\d+:", firsts[c])]
    dates = [c for c in found if cells.is_time(firsts[c]) and c not in clocks]
    if dates and clocks and ":" not in firsts[dates[0]]:
        return [dates[0], clocks[0]]
    return (dates or found)[:1]


def _reason_to_leave_out(name: str, column: Sequence[str], first: bool = False) -> str:
    """Return why a column is no input: "empty", "an id", "a time" or "text", or else "".

    Numbers are an input unless both their name and their values say otherwise. `first` says whether
    it is the table's first column, which may count the rows. The reasons travel in summaries, and
    are compared there, so their words must not change.
    """
    present = cells.present(column[:200])
    if not present:
        return "" if cells.present(column) else "empty"
    words, values = words_of(name), _values(present)
    is_text = 2 * len(values) <= len(present)
    are_whole = all(value.is_integer() for value in values)
    if _ID_WORDS.intersection(words[:1] + words[-1:]) and (is_text or are_whole):
        return "an id"
    if is_text:
        return "a time" if cells.is_time(present[0]) else "text"
    if _STAMP_WORDS.intersection(words):
        return "a time"
    if _TIME_WORDS.intersection(words) and (_are_dates(values) or _is_sorted(_values(column))):
        return "a time"
    if _TIME_SYMBOLS.intersection(words) and _are_dates(values) and min(values) > 1e7:
        return "a time"
    is_numbering = " ".join(words) in _ID_NAMES and are_whole and len(set(values)) == len(values)
    counts = set(_steps(values)) == {1} and (not words or len(values) >= 20)
    return "an id" if is_numbering or (first and counts) else ""


def _values(column: Sequence[str]) -> list[float]:
    return [value for value in map(cells.number, column) if value is not None]


def _steps(values: Sequence[float]) -> list[float]:
    return [after - before for before, after in zip(values, values[1:])]


def _are_dates(values: Sequence[float]) -> bool:
    """Return whether numbers lie close together where a spreadsheet's or Unix's dates do."""
    low, high = min(values), max(values)
    return (25_000 < low <= high < 60_000 or low > 1e7) and high < 2 * low


def _is_sorted(values: Sequence[float]) -> bool:
    """Return whether numbers go one way only, but for the restarts of a logger's clock."""
    steps = _steps(values)
    rises, falls = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
    return bool(steps) and 100 * min(rises, falls) <= max(rises, falls)


def _is_clock(values: Sequence[float]) -> bool:
    """Return whether numbers advance in every row, by even steps or for long.

    A reading repeats itself, or turns round.
    """
    steps = _steps(values)
    if not steps or 0 in steps or not _is_sorted(values):
        return False
    usual = median(steps)
    return len(steps) > 200 or all(abs(step - usual) <= abs(usual) / 4 for step in steps)


def _are_milliseconds(column: Sequence[str], before: Sequence[str]) -> bool:
    """Return whether `column` holds the milliseconds of the times in the column `before`.

    Python's logging writes 12:00:00,042, which a CSV reader takes for two cells.
    """
    found = [(time, cell) for time, cell in zip(before, column) if _ENDS_IN_SECONDS.search(time)]
    three_digits = all(len(cell) == 3 and cell.isdecimal() for _, cell in found)
    return three_digits and any(cell[0] == "0" for _, cell in found)


def are_numbers(labels: Sequence[str]) -> bool:
    """Return whether a label column is numeric: over 90% of its distinct values are numbers.

    A few words among many different numbers are mistakes, but among few they are classes.
    """
    distinct = [label for label in set(labels) if not cells.is_missing(label)]
    if any(map(cells.is_boolean, distinct)):
        return False
    return not distinct or numeric_fraction(distinct) > 0.9


def _is_categorical(column: Sequence[str]) -> bool:
    """Return whether at least half of a column's cells are words, other than times.

    Yes and no count as numbers, unless the column has other words too.
    """
    present = cells.present(column)
    distinct = set(present)
    words = {cell for cell in distinct if cells.number(cell) is None}
    if not words or all(map(cells.is_time, words)):
        return False
    words.update(filter(cells.is_boolean, distinct))
    return 2 * sum(cell in words for cell in present) >= len(present)
