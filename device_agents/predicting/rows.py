"""Reads and prepares new rows for a saved model, by the rules of its training."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from device_agents.predicting.saved import SavedModel
from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.preparation import Values
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.preparing.summary import unit_checksums
from device_agents.shards.readers import GAP_FIX, DataError, cells, some, units
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.readers.names import clean, column_positions, spelling
from device_agents.shards.series.clock import are_far_apart
from device_agents.shards.series.table import Series
from device_agents.shards.series.windows import Marker

_GAP_FIX = 'fill it in, or train with missing = "previous", "mean" or "skip"'
_NO_COLUMN = re.compile(r"features: the table has no column (.*?); (did you mean.*|use one of.*)")


class Stretch(NamedTuple):
    """Consecutive rows as the model's inputs, with their `lines` and the texts of their `times`."""

    x: Array
    ends_window: Array
    lines: Array
    times: Array


class NewRows:
    """Turns a file, or rows in memory, into stretches of a saved model's inputs."""

    def __init__(self, saved: SavedModel) -> None:
        self._about, self._reading = saved.description, saved.reading
        self._preparation = own = saved.preparation
        shape = tuple(self._about["input_shape"])
        self._row_shape = (
            (len(own.columns),) if own.columns else shape[:-1] if own.window else shape
        )

    def in_file(self, path: Path, tell: Callable[[str], None]) -> Iterator[Stretch]:
        """Yield the rows of a table or an `.npz`, and `tell` what the user should know of them."""
        if path.is_dir():
            raise DataError(f"{path}: this is a folder; name one file in it")
        try:
            yield from self._read(path, tell)
        except OSError as error:
            raise DataError(f"{error.filename or path}: {error.strerror}; check the path") from None
        except Rotated:
            raise DataError(f"{path}: it was replaced while it was read; try again") from None
        except DataError as error:  # The reader's advice is for a fleet file.
            needed = f"the model needs {some(self._preparation.columns or (), 30)}"
            text = _NO_COLUMN.sub(
                lambda found: f"it has no column {found[1]}; {needed}", str(error)
            )
            raise DataError(text.replace(GAP_FIX, _GAP_FIX)) from None

    def in_memory(self, rows: Sequence[Any] | Array) -> Stretch:
        """Return rows that are mappings, sequences or arrays, as one stretch without a break."""
        x, values = self._table_of(rows) if self._preparation.columns else (np.asarray(rows), {})
        x = x[:, None] if x.ndim == 1 else x
        self._require_shape("the rows", x)
        if x.dtype.kind == "f":
            declared = cells.Gaps(self._reading.missing_as or ()).numbers
            is_number = [c not in values for c in self._preparation.columns or ()] or True
            x = np.where(np.isinf(x) | (np.isin(x, declared) & is_number), np.nan, x)
            if self._reading.missing == "refuse" and np.isnan(x).any():
                row = np.argwhere(np.isnan(x))[0][0] + 1
                raise DataError(f"row {row} has a missing value; {_GAP_FIX}")
        marker, everywhere = Marker(self._reading), np.ones(len(x), bool)
        x, is_usable = marker.filled(x)
        ends_window = marker.samples(is_usable, everywhere, ~everywhere)
        prepared = self._prepared(x, values)
        return Stretch(prepared, ends_window, np.arange(1, len(x) + 1), np.zeros(len(x), str))

    def _read(self, path: Path, tell: Callable[[str], None]) -> Iterator[Stretch]:
        samples = Samples(FilePrefix.of(path), self._reading, is_live_log=True)
        table = samples.table
        if bool(table) != bool(self._preparation.columns):
            kind = "a table" if self._preparation.columns else "an .npz"
            raise DataError(f"{path}: the model was trained on {kind}; give it such a file")
        self._require_same_units(path, table.units if table else {})
        if len(samples.parts) > 1:
            samples.parts = samples.parts[-1:]
            tell(f"{path}: predicting for its test part")
        with Series(self._reading, keeps_times=True) as series:
            series.add(samples)
            for block in series.blocks(0.0):
                self._require_shape(path, block.x)
                # The reader has put the columns in the model's order, however they are spelt.
                named = zip(self._preparation.columns or (), table.columns if table else ())
                values = {own: series.values[name] for own, name in named if name in series.values}
                prepared = self._prepared(block.x, values)
                yield Stretch(prepared, block.is_sample, block.lines, block.times)
        if table:
            table.left_out = {}  # The model has chosen its columns.
        for note in (*map(str, samples.notes()), *series.notes, *self._doubts(series)):
            tell(f"{path}: {note.partition(', and a sample without a label')[0]}")

    def _prepared(self, x: Array, values: Values) -> Array:
        """Return rows as the model's inputs. A number that is too large for it becomes infinite."""
        with np.errstate(over="ignore"):
            return self._preparation.inputs(x, None, values)

    def _doubts(self, series: Series) -> Iterator[str]:
        """Yield a note for each way in which a file that was read is unlike the training data."""
        trained_s = self._about.get("step_s", 0.0)
        if are_far_apart(trained_s, series.step_s):
            yield (
                f"its rows are {series.step_s:g} s apart, and those of training were {trained_s:g} "
                "s apart; resample it, or the predictions will be poor"
            )
        known = {spelling(c): set(own) for c, own in (self._preparation.categories or {}).items()}
        for column, found in series.values.items():
            if new := sorted(set(found) - known.get(spelling(column), set(found))):
                yield f"the model has no input for {some(new, 8)} in the column {column!r}"

    def _require_shape(self, source: object, x: Array) -> None:
        if x.shape[1:] != self._row_shape or x.dtype.kind not in "biuf":
            raise DataError(
                f"{source}: a row is {x.dtype} of the shape {x.shape[1:]}, and the model needs "
                f"numbers of the shape {self._row_shape}; give rows like those of training"
            )

    def _require_same_units(self, path: Path, found: Mapping[str, str]) -> None:
        trained, own = self._about.get("units", {}), unit_checksums(found)
        for column in self._preparation.columns or ():
            if units.differ(trained.get(spelling(column), ""), own.get(spelling(column), "")):
                raise DataError(
                    f"{path}: the column {column!r} is in another unit than in training; write it "
                    "in the same"
                )

    def _table_of(self, rows: Sequence[Any] | Array) -> tuple[Array, Values]:
        """Return a table's rows as numbers, and the values that its categories' codes stand for."""
        columns, gaps = self._preparation.columns or (), cells.Gaps(self._reading.missing_as or ())
        values: dict[str, list[str]] = {column: [] for column in self._preparation.categories or ()}
        x = np.full((len(rows), len(columns)), np.nan)
        for r, row in enumerate(rows):
            for c, (column, cell) in enumerate(zip(columns, _cells_of(row, columns, r + 1))):
                if cell is None or str(cell) in gaps:
                    continue
                if column in values:
                    known, word = values[column], clean(str(cell))
                    known += [] if word in known else [word]
                    x[r, c] = known.index(word)
                elif (number := _number_in(cell, self._reading.decimal or ".")) is not None:
                    x[r, c] = number
                else:
                    raise DataError(f"row {r + 1}: {column!r} is {cell!r:.40}; give a number")
        return x, values


def _number_in(cell: Any, decimal: str) -> float | None:
    """Return the number that a value is or spells, or None if there is none."""
    try:
        return cells.number(cell, decimal) if isinstance(cell, str) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _cells_of(row: Any, columns: tuple[str, ...], number: int) -> list[Any]:
    """Return the values of the `columns` in a mapping or a sequence, which is row `number`."""
    needed = f"the model needs {some(columns, 30)}"
    if not isinstance(row, Mapping):
        found = list(row) if np.ndim(row) else [row]
        if len(found) != len(columns):
            raise DataError(f"row {number} has {len(found)} values; {needed}")
        return found
    places, found = column_positions(columns, tuple(map(str, row))), list(row.values())
    if -1 in places:
        raise DataError(f"row {number} has no {columns[places.index(-1)]!r}; {needed}")
    return [found[place] for place in places]
