"""What a device says about its samples, so that the fleet can agree on how to read them.

It holds counts, the names of columns and classes, and sums for standardising. It holds no row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from device_agents.shards.readers import DataError
from device_agents.shards.readers.preparing import Moments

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
        numbers_and_words = self.columns and self.names is not None and other.names is not None
        differences = {
            "the column to predict": (self.label, other.label),
            "the shape of a sample": (self.shape, other.shape),
            "the type of the samples": (self.samples, other.samples),
            "the shape of a label": (self.label_shape, other.label_shape),
            "the type of the labels": (0, 0) if numbers_and_words else (self.labels, other.labels),
        }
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


def order_of(wanted: tuple[str, ...] | None, given: tuple[str, ...] | None) -> Any:
    """Return the index that puts the `given` columns in the `wanted` order."""
    if wanted is None or given is None or wanted == given:
        return slice(None)
    return [given.index(name) for name in wanted]
