"""Describes a set of samples, so that the fleet can agree on how to preprocess them.

A summary holds counts, the names of columns, classes and categorical values, and sums for
standardization. It holds no row, so it may leave a device.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.readers import DataError, ReadOptions, units
from device_agents.shards.readers.names import column_positions, spelling

_REASONS_TO_DROP_EVERYWHERE = ("an id", "a time")
"""A column that one table leaves out for such a reason is left out of the others too."""

_COLUMNS_FIX = "name the inputs in `features` and the target in `label`"


class Table(Protocol):
    """What a summary needs to know of a table. `readers/table.py` explains these."""

    @property
    def columns(self) -> Sequence[str]: ...
    @property
    def label(self) -> str | None: ...
    @property
    def values(self) -> Mapping[str, Sequence[str]]: ...
    @property
    def left_out(self) -> dict[str, str]: ...
    @property
    def units(self) -> Mapping[str, str]: ...


@dataclass(frozen=True)
class Summary:
    """The form and statistics of some samples. Its fields travel as JSON, and summaries add up.

    `origin` names the file or device, for messages. `samples` is "uint8", "integers" or "floats",
    and `labels` is "text", "integers" or "floats". `names` are the distinct labels, if they may be
    classes, and `top` is the largest class index, or -1. `values` says for each categorical column
    how many rows have each value. `left_out` has the reason for each column that is no input, and
    `lacking` names, for an input, an origin at which it is empty.
    """

    origin: str
    rows: int
    shape: tuple[int, ...]
    samples: str
    label_shape: tuple[int, ...]
    labels: str
    columns: tuple[str, ...] | None = None
    label: str | None = None
    names: tuple[str, ...] | None = None
    top: int = -1
    moments: Moments | None = None
    values: dict[str, dict[str, int]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    lacking: dict[str, str] = field(default_factory=dict)
    ignores: bool = False
    """Whether a sample has several labels, of which some are to be ignored."""
    units: dict[str, str] = field(default_factory=dict)
    """A checksum of the unit of each column that has one, by the name's `spelling`."""
    label_moments: Moments | None = None

    @classmethod
    def of(
        cls, origin: str, x: Array, y: Array, reading: ReadOptions, table: Table | None
    ) -> Summary:
        """Summarise samples `x` and their raw labels `y`. The caller adds any moments."""
        kind, is_text = reading.label_type, y.dtype.kind in "US"
        if is_text and kind == "number":
            raise DataError(
                f'{origin}: the labels are text, but label-type is "number"; set label-type = '
                '"class"'
            )
        names, top = None, -1
        if is_text or kind == "class":
            names = labels.label_names(y)
        elif table and not kind:  # They may prove to be classes, when all devices' have been seen.
            names = labels.label_names(y)
            if not labels.are_classes(names, 1 << 30):
                names = None
        elif not kind and y.dtype.kind != "f":
            top = _largest_class_index(origin, y) if len(y) else 0
        classes = names is not None or top >= 0
        is_scaled = reading.standardize_label and not is_text and kind != "class" and top < 0
        return cls(
            origin,
            len(y),
            x.shape[1:],
            "uint8" if x.dtype == np.uint8 else "integers" if x.dtype.kind in "iu" else "floats",
            () if classes and y.shape[1:] == (1,) else y.shape[1:],
            "text" if is_text else "floats" if y.dtype.kind == "f" else "integers",
            tuple(table.columns) if table else None,
            table.label if table else None,
            None if names is None else tuple(sorted(names)),
            top,
            values=_category_counts(x, table) if table else {},
            left_out=table.left_out if table else {},
            units=unit_checksums(table.units) if table else {},
            ignores=classes and y.size > len(y) and not labels.counted(y.reshape(-1)).all(),
            label_moments=Moments.of(y.reshape(-1, 1)) if is_scaled else None,
        )

    def without_regression_targets(self, reading: ReadOptions) -> Summary:
        """Return this summary without `names`, if the labels are regression targets.

        Those are data, and must not be reported. Raises `DataError` for too many classes.
        """
        names = set(self.names or ())
        guessed = self.labels != "text" and not reading.label_type
        if guessed and not labels.are_classes(names, 1 << 30):
            return replace(self, names=None)
        if len(names) > labels.MAX_CLASSES:
            raise self._unique_labels_error()
        return self

    def require_repeated_values(self, reading: ReadOptions) -> None:
        """Raise `DataError` if text labels, or a category's values, are nearly all different.

        Such texts are data themselves, and must not be reported.
        """
        most = max(20, self.rows / 2)
        guessed = self.columns and self.labels == "text" and not reading.label_type
        if guessed and len(self.names or ()) > most:
            raise self._unique_labels_error()
        for column, counts in self.values.items():
            if len(counts) > most:
                raise DataError(
                    f"{self.origin}: most rows have their own {column!r}, so it cannot be a "
                    "categorical input; leave it out of features"
                )

    def for_testing(self) -> Summary:
        """Return this summary as a test set's, which adds nothing to moments or categories."""
        values: dict[str, dict[str, int]] = {column: {} for column in self.values}
        nothing, no_labels = Moments.of_nothing(self.shape[0]), Moments.of_nothing(1)
        return replace(self, moments=nothing, values=values, label_moments=no_labels)

    def __add__(self, other: Summary) -> Summary:
        """Unite two summaries, or raise `DataError` with both origins if they do not match."""
        if (self.columns is None) != (other.columns is None):
            raise DataError(
                f"only one of {self.origin} and {other.origin} is a table; use tables everywhere, "
                "or .npz files everywhere"
            )
        one, two = self, other
        if self.columns != other.columns:
            columns = (*self._merged_columns(other), *other._merged_columns(self, only_own=True))
            one, two = self._with_columns(columns), other._with_columns(columns)
        one._require_compatible(two)
        names = None
        if one.names is not None and two.names is not None:
            names = tuple(sorted({*one.names, *two.names}))
        values = {
            column: dict(Counter(one.values.get(column)) + Counter(two.values.get(column)))
            for column in {**one.values, **two.values}
        }
        return replace(
            one,
            rows=one.rows + two.rows,
            labels="text" if "text" in (one.labels, two.labels) else one.labels,
            names=names,
            top=max(one.top, two.top),
            moments=_sum_of(one.moments, two.moments),
            values=values,
            left_out={**two.left_out, **one.left_out},
            ignores=one.ignores or two.ignores,
            lacking={**two.lacking, **one.lacking},
            units={**two.units, **one.units},
            label_moments=_sum_of(one.label_moments, two.label_moments),
        )

    def _merged_columns(self, other: Summary, only_own: bool = False) -> list[str]:
        """Return this table's inputs that remain when it is merged with `other`.

        With `only_own`, return only those that `other` lacks. A column that is empty in `other`
        remains, and one that `other` takes for an id or a time is dropped, since a few rows may not
        show either. Any other difference raises `DataError`.
        """
        columns, shared = self.columns or (), []
        reasons = {spelling(name): why for name, why in other.left_out.items()}
        for name, place in zip(columns, column_positions(columns, other.columns or ())):
            reason = reasons.get(spelling(name))
            if place >= 0:
                if not only_own:
                    shared.append(name)
            elif reason == "empty":
                shared.append(name)
            elif reason not in _REASONS_TO_DROP_EVERYWHERE:
                found = f"has {reason} in it" if reason else ("does not")
                raise DataError(
                    f"{self.origin} has the input column {name!r}, and {other.origin} {found}; "
                    f"{_COLUMNS_FIX}"
                )
        return shared

    def _with_columns(self, columns: tuple[str, ...]) -> Summary:
        """Return this summary with its inputs renamed and ordered as `columns`.

        A column that it does not have is recorded in `lacking`.
        """
        own = self.columns or ()
        places = column_positions(columns, own)
        renamed = {own[place]: name for name, place in zip(columns, places) if place >= 0}
        lacking = {name: self.origin for name, place in zip(columns, places) if place < 0}
        lacking.update((renamed[name], at) for name, at in self.lacking.items() if name in renamed)
        return replace(
            self,
            shape=(len(columns),),
            columns=columns,
            moments=self.moments and self.moments.at(places),
            values={renamed[name]: own for name, own in self.values.items() if name in renamed},
            lacking=lacking,
        )

    def _require_compatible(self, other: Summary) -> None:
        """Raise `DataError` if the two summaries differ in shapes, types or the label column."""
        differences: dict[str, tuple[object, object]] = {
            "the shape of a sample": (self.shape, other.shape),
            "the type of the samples": (self.samples, other.samples),
            "the shape of a label": (self.label_shape, other.label_shape),
        }
        if spelling(self.label or "") != spelling(other.label or ""):
            differences["the column to predict"] = self.label, other.label
        if not self.columns or self.names is None or other.names is None:
            differences["the type of the labels"] = self.labels, other.labels
        for column in sorted(self.values.keys() ^ other.values.keys()):
            if self.has_numbers(column) or other.has_numbers(column):
                kinds = ("text", "numbers") if column in self.values else ("numbers", "text")
                differences[f"the column {column!r}"] = kinds
        for column in (*(self.columns or ()), self.label or ""):
            if units.differ(
                *(summary.units.get(spelling(column), "") for summary in (self, other))
            ):
                raise DataError(
                    f"the column {column!r} is in one unit on {self.origin} and in another on "
                    f"{other.origin}; write it in the same on both"
                )
        for what, (mine, theirs) in differences.items():
            if mine != theirs:
                raise DataError(
                    f"{what} is {mine} on {self.origin} and {theirs} on {other.origin}; save both "
                    "in the same form"
                )

    def has_numbers(self, column: str) -> bool:
        """Return whether an input is neither categorical nor known to be all gaps."""
        place, sums = (self.columns or ()).index(column), self.moments
        return column not in self.values and not (sums and sums.gaps[place] == sums.count > 0)

    def _unique_labels_error(self) -> DataError:
        return DataError(
            f"{self.origin}: most rows have their own label, so the labels cannot be classes; "
            'name the column to predict, as in label = "activity"'
        )

    def to_json(self) -> dict[str, Any]:
        """Return this as JSON, without the unused fields that earlier releases lack."""
        later = ("units", "label_moments")
        fields = {key: value for key, value in vars(self).items() if value or key not in later}
        return {k: v.to_json() if isinstance(v, Moments) else v for k, v in fields.items()}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Summary:
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in document.items()}
        for key in ("moments", "label_moments"):
            fields[key] = fields.get(key) and Moments.from_json(fields[key])
        return cls(**fields)


def unit_checksums(found: Mapping[str, str]) -> dict[str, str]:
    """Return columns' units as a summary has them. A unit is part of a cell, and is not quoted."""
    return {spelling(name): units.checksum(unit) for name, unit in found.items()}


def _sum_of(one: Moments | None, other: Moments | None) -> Moments | None:
    return one + other if one and other else None


def _category_counts(x: Array, table: Table) -> dict[str, dict[str, int]]:
    """Return, for each categorical column, how many rows of `x` have each value."""
    found = {}
    for column, values in table.values.items():
        codes = x[:, table.columns.index(column)]
        counts = np.bincount(codes[~np.isnan(codes)].astype(np.int64)).tolist()
        found[column] = {value: count for value, count in zip(values, counts) if count}
    return found


def _largest_class_index(origin: str, y: Array) -> int:
    """Return the largest label, or raise `DataError` if the labels are not class indices."""
    y = y.astype(np.int64)
    if ((y < 0) & (y != labels.IGNORED)).any() or not 0 <= y.max() < labels.MAX_CLASSES:
        raise DataError(
            f"{origin}: a label is negative or over {labels.MAX_CLASSES - 1:,}, or all are "
            f"{labels.IGNORED}, which marks a label to ignore; number the classes from 0, set "
            'label-type = "class" to have them numbered, or set label-type = "number" for '
            "regression"
        )
    return int(y.max())
