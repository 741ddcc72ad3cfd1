"""Reads a user's table or `.npz` in blocks of rows, alike on a device and on the server."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any


class DataError(ValueError):
    """The data cannot be used. The message is one line: where, what, and the fix."""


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

    @classmethod
    def among(cls, keys: dict[str, Any]) -> Reading:
        return cls(**{key.name: keys[key.name] for key in fields(cls) if key.name in keys})
