"""What each column of a table is for, and how its cells are written. The first rows decide."""

from __future__ import annotations

from typing import Sequence

from device_agents.shards.readers import DataError, ReadOptions, Remark, cells, layout, some

Surveyed = Sequence[Sequence[str]]
"""The first cells of each column."""


class Columns:
    """Decides from a table's first rows which columns are the inputs and the label.

    `inputs`, `label` and `categories` are positions in a row; a category is an input of text.
    `left_out` has the reason for each of the other columns, and `decimals` has the decimal mark of
    each numeric one.
    """

    def __init__(
        self, names: Sequence[str], surveyed: Surveyed, reading: ReadOptions, separator: str
    ) -> None:
        self.names = [name or f"column {c + 1}" for c, name in enumerate(names)]
        self.remarks: list[Remark] = []
        self._choose_label_and_inputs(names, surveyed, reading.label, reading.features)
        self.categories = [
            c for c in self.inputs if reading.features and _is_categorical(surveyed[c])
        ]
        self.numeric_labels = reading.label_type != "class" and are_numbers(surveyed[self.label])
        numeric = [c for c in self.inputs if c not in self.categories]
        if self.numeric_labels:
            numeric.append(self.label)
        if reading.decimal:
            self.decimals = dict.fromkeys(numeric, reading.decimal)
        else:
            self.decimals = self._decimal_marks({c: surveyed[c] for c in numeric}, separator)

    def _choose_label_and_inputs(
        self,
        names: Sequence[str],
        surveyed: Surveyed,
        label: str | None,
        features: Sequence[str] | None,
    ) -> None:
        """Set `label`, `inputs` and `left_out`, from the user's keys or else by guessing.

        By default the label is the last column, and the inputs are the other numeric ones, without
        ids and times.
        """
        real = [c for c, name in enumerate(names) if name or "".join(surveyed[c]).strip()]
        self.label = layout.find_column(label, self.names, "label") if label else real[-1]
        others = [c for c in real if c != self.label]
        if features:
            self.inputs = [layout.find_column(name, self.names, "features") for name in features]
            if self.label in self.inputs:
                raise DataError(
                    f"the label {self.names[self.label]!r} is in features too; remove it from there"
                )
            reasons = {c: "not in features" for c in others if c not in self.inputs}
        else:
            reasons = {c: layout.reason_to_leave_out(names[c], surveyed[c], c == 0) for c in others}
            if 1 in reasons and layout.are_milliseconds(surveyed[1], surveyed[0]):
                reasons[1] = "a time"
            self.inputs = [c for c in others if not reasons[c]]
        self.left_out = {self.names[c]: why for c, why in reasons.items() if why}
        if not self.inputs:
            listed = some([f"{name} is {why}" for name, why in self.left_out.items()], 8)
            raise DataError(f"no column can be an input ({listed}); name the inputs in `features`")
        why = layout.reason_to_leave_out(names[self.label], surveyed[self.label], False)
        unique = len(set(surveyed[self.label])) == len(surveyed[self.label]) > 10
        if not label and (why in ("a time", "empty") or (why == "an id" and unique)):
            raise DataError(
                f"the last column, {self.names[self.label]!r}, is {why}, so it cannot be the "
                'label; name the one to predict, as in label = "activity"'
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


def are_numbers(labels: Sequence[str]) -> bool:
    """Return whether a label column is numeric: over 90% of its distinct values are numbers.

    A few words among many different numbers are mistakes, but among few they are classes.
    """
    distinct = [label for label in set(labels) if not cells.is_missing(label)]
    if any(map(cells.is_boolean, distinct)):
        return False
    return not distinct or layout.numeric_fraction(distinct) > 0.9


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
