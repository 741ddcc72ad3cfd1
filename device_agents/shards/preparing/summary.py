"""What is said about some samples, so that the fleet can agree on how to prepare them.

It holds counts, the names of columns and classes, and sums for standardising. It holds no row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.readers import DataError, Reading
from device_agents.shards.readers.table import Table

_COLUMNS_FIX = "name the inputs in `features` and the target in `label`"


@dataclass(frozen=True)
class Summary:
    """`samples` is "uint8", "integers" or "floats", and `labels` "text", "integers" or "floats".

    `names` are the different labels, if they may be classes, and `top` is the largest number.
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

    @classmethod
    def of(cls, origin: str, x: Array, y: Array, reading: Reading, table: Table | None) -> Summary:
        """Describe samples and their raw labels, but for the moments."""
        kind, worded = reading.label_type, y.dtype.kind in "US"
        if worded and kind == "number":
            raise DataError(f'{origin}: the labels are text; set label-type = "class"')
        names, top = None, -1
        if worded or kind == "class":
            names = labels.label_names(y)
        elif table and not kind:  # They may prove to be classes, when all devices' have been seen.
            names = labels.label_names(y)
            if not labels.are_classes(names, 1 << 30):
                names = None
        elif not kind and y.dtype.kind != "f":
            top = _top(origin, y)
        classes = names is not None or top >= 0
        return cls(
            origin,
            len(y),
            x.shape[1:],
            "uint8" if x.dtype == np.uint8 else "integers" if x.dtype.kind in "iu" else "floats",
            () if classes and y.shape[1:] == (1,) else y.shape[1:],
            "text" if worded else "floats" if y.dtype.kind == "f" else "integers",
            tuple(table.columns) if table else None,
            table.label if table else None,
            None if names is None else tuple(sorted(names)),
            top,
        )

    def with_few_names(self, reading: Reading) -> Summary:
        """Labels that are nearly all different are data themselves, and must not be reported."""
        if self.names is None:
            return self
        if self.labels != "text" and not reading.label_type:
            few = labels.are_classes(set(self.names), 1 << 30)
            return self if few else replace(self, names=None)
        guessed = self.columns and not reading.label_type
        if len(self.names) > (max(20, self.rows / 2) if guessed else labels.MOST_CLASSES):
            raise DataError(
                f"{self.origin}: most rows have their own label, so it is no class; "
                'name the column to predict, as in label = "activity"'
            )
        return self

    def __add__(self, other: Summary) -> Summary:
        """Unite two summaries, or raise `DataError` with both origins if they do not match."""
        self._require_like(other)
        names = moments = None
        if self.names is not None and other.names is not None:
            names = tuple(sorted({*self.names, *other.names}))
        if self.moments and other.moments:
            order = order_of(self.columns, other.columns)
            theirs = other.moments
            moments = self.moments + Moments(
                theirs.count, theirs.mean[order], theirs.squares[order]
            )
        return replace(
            self,
            rows=self.rows + other.rows,
            labels="text" if "text" in (self.labels, other.labels) else self.labels,
            names=names,
            top=max(self.top, other.top),
            moments=moments,
        )

    def _require_like(self, other: Summary) -> None:
        both = f"{self.origin} and {other.origin}"
        if (self.columns is None) != (other.columns is None):
            raise DataError(f"only one of {both} has a table; give all tables, or all .npz files")
        for one, two in ((self, other), (other, self)):
            if extra := [name for name in one.columns or () if name not in (two.columns or ())]:
                raise DataError(
                    f"{one.origin} has the input column(s) {', '.join(extra[:8])}, and "
                    f"{two.origin} has not; {_COLUMNS_FIX}"
                )
        differences: dict[str, tuple[object, object]] = {
            "the column to predict": (self.label, other.label),
            "the shape of a sample": (self.shape, other.shape),
            "the type of the samples": (self.samples, other.samples),
            "the shape of a label": (self.label_shape, other.label_shape),
        }
        if not self.columns or self.names is None or other.names is None:
            differences["the type of the labels"] = self.labels, other.labels
        for what, (mine, theirs) in differences.items():
            if mine != theirs:
                raise DataError(
                    f"{what} is {mine} on {self.origin} and {theirs} on {other.origin}; "
                    "save both alike"
                )

    def to_json(self) -> dict[str, Any]:
        sums = self.moments
        moments = sums and [sums.count, sums.mean.tolist(), sums.squares.tolist()]
        return {**vars(self), "moments": moments}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Summary:
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in document.items()}
        if sums := fields["moments"]:
            fields["moments"] = Moments(sums[0], np.array(sums[1]), np.array(sums[2]))
        return cls(**fields)


def _top(origin: str, y: Array) -> int:
    y = y.astype(np.int64)
    if ((y < 0) & (y != labels.IGNORED)).any() or not 0 <= y.max() < labels.MOST_CLASSES:
        raise DataError(
            f"{origin}: a label is negative or over {labels.MOST_CLASSES}; number the classes from "
            f'0, or have that done with label-type = "class"; {labels.IGNORED} marks a label to '
            'ignore, and label-type = "number" predicts amounts'
        )
    return int(y.max())


def order_of(wanted: tuple[str, ...] | None, given: tuple[str, ...] | None) -> Any:
    """Return the index that puts the `given` columns in the `wanted` order."""
    if wanted is None or given is None or wanted == given:
        return slice(None)
    return [given.index(name) for name in wanted]
