"""Reads a user's table or `.npz` in blocks of rows, alike on a device and on the server.

What is said about a file has two texts. The `public` one is built only from the names of files and
columns, and from counts and numbers of rows, so it may leave the device. Only the other may quote
the file's content, and that goes to the device's own log.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any


class DataError(ValueError):
    """The data cannot be used. The message is one line: where, what, and the fix."""

    def __init__(self, public: str, quoting: str = "") -> None:
        super().__init__(quoting or public)
        self.public = public


class NoRows(DataError):
    """A file has no sample, as when a logger has just begun it."""


class Unreadable(NoRows):
    """A file has content, which is damaged or no table."""


@dataclass(frozen=True)
class Remark:
    public: str
    quoting: str = ""

    def __str__(self) -> str:
        return self.quoting or self.public


@dataclass(frozen=True)
class Reading:
    """The keys of `[training]` that say how data is read."""

    label: str | None = None
    label_type: str | None = None
    features: Sequence[str] | None = None
    decimal: str | None = None
    standardize: bool | None = None
    pixels: bool | None = None
    image_size: int | None = None
    missing: str = "refuse"
    missing_as: Sequence[str] | None = None

    @classmethod
    def among(cls, keys: dict[str, Any]) -> Reading:
        return cls(**{key.name: keys[key.name] for key in fields(cls) if key.name in keys})


GAP_FIX = 'set missing = "skip" to leave out rows with gaps, or "mean" to fill them in'


def some(words: Sequence[str], most: int) -> str:
    listed = ", ".join(words[:most])
    return f"{listed} and {len(words) - most} more" if len(words) > most else listed
