"""Reads a user's table or `.npz` in blocks of rows, in the same way on a device and the server.

An error or a note about a file has two texts. The `public` one is built only from the names of
files and columns, and from counts and row numbers, so it may leave the device. Only the `quoting`
one may quote the file's content, and that goes to the device's own log.

A *gap* is a missing value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from device_agents.protocol.arrays import Array


class DataError(ValueError):
    """The data cannot be used. The message is one line: where, what, and the fix."""

    def __init__(self, public: str, quoting: str = "") -> None:
        super().__init__(quoting or public)
        self.public = public


class NoRows(DataError):
    """A file has no sample, as when a logger has just begun it."""


class Unreadable(NoRows):
    """A file has content, but that is damaged or is not a table."""


@dataclass(frozen=True)
class Remark:
    """A note for the user: `public` may leave the device, and `quoting` may quote the data."""

    public: str
    quoting: str = ""

    def __str__(self) -> str:
        return self.quoting or self.public


@dataclass(frozen=True)
class ReadOptions:
    """The keys of `[training]` that say how data is read, and what a task or `predict` adds."""

    label: str | None = None
    label_type: str | None = None
    features: Sequence[str] | None = None
    decimal: str | None = None
    standardize: bool | None = None
    pixels: bool | None = None
    image_size: int | None = None
    missing: str = "refuse"
    missing_as: Sequence[str] | None = None
    window: int | None = None
    horizon: int = 0
    test_fraction: float = 0.0
    standardize_label: bool = False
    categorical: Sequence[str] | None = None
    """The inputs that are categories, where that is known and need not be judged."""
    trusts_last_row: bool = False
    """Whether a live log's last row counts if nothing but its missing line end is against it."""

    @property
    def is_unlabelled(self) -> bool:
        """Whether the data has no label, since each sample is its own target."""
        return self.label_type == "input"

    @property
    def is_series(self) -> bool:
        """Whether the rows are read as one series, in their order."""
        in_order = self.window or self.test_fraction or self.missing == "previous"
        return bool(in_order) or self.is_unlabelled

    @property
    def span(self) -> int:
        """The number of rows from a sample's first to that of its label."""
        return (self.window or 1) + self.horizon

    @classmethod
    def among(cls, keys: dict[str, Any]) -> ReadOptions:
        """Return the options that are in `keys`, and ignore its other entries."""
        return cls(**{key.name: keys[key.name] for key in fields(cls) if key.name in keys})


class RawBlock(NamedTuple):
    """Rows as they are read, with their `lines` in the file, and the text of any `times`."""

    x: Array
    y: Array
    lines: Array
    times: Sequence[str] = ()


GAP_FIX = (
    'set missing = "skip" to leave out rows with missing values, or missing = "mean" or '
    '"previous" to fill those in'
)


def some(words: Sequence[str], most: int) -> str:
    """Join the first `most` words with commas, and say how many more there are."""
    listed = ", ".join(words[:most])
    return f"{listed} and {len(words) - most} more" if len(words) > most else listed
