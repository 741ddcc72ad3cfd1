"""How the whole fleet turns raw rows into a task's inputs and targets. It travels in the `Job`."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.summary import Summary, order_of
from device_agents.shards.readers import Reading


@dataclass(frozen=True)
class Preparation:
    """`classes` is 0 for amounts. Without `class_names`, labels are the classes' numbers."""

    columns: tuple[str, ...] | None
    pixels: bool
    mean: tuple[float, ...] | None
    std: tuple[float, ...] | None
    classes: int
    class_names: tuple[str, ...] | None

    @classmethod
    def of(cls, summary: Summary, reading: Reading) -> Preparation:
        """Bytes are pixels unless told otherwise. Other integers may be tokens, and stay so."""
        pixels = summary.samples == "uint8" if reading.pixels is None else reading.pixels
        names = set(summary.names or ())
        guessed = summary.labels != "text" and not reading.label_type
        if names and (not guessed or labels.are_classes(names, summary.rows)):
            ordered = tuple(labels.class_order(names))
            return cls(summary.columns, pixels, None, None, len(ordered), ordered)
        return cls(summary.columns, pixels, None, None, summary.top + 1, None)

    def standardising(self, moments: Moments) -> Preparation:
        """`moments` are those of the `scaled` samples."""
        return replace(self, mean=tuple(moments.mean.tolist()), std=tuple(moments.std.tolist()))

    def to_text(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_text(cls, text: str) -> Preparation:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        return cls(**fields)

    def scaled(self, x: Array) -> Array:
        return x / np.float32(255) if self.pixels else x

    def inputs(self, x: Array, columns: tuple[str, ...] | None = None) -> Array:
        """`columns` are those of `x`, if their order may be another."""
        x = self.scaled(x[:, order_of(self.columns, columns)])
        if self.mean is not None:  # Subtracting first, a large offset costs no digits.
            shape = (-1,) + (1,) * (x.ndim - 2)
            x = (x - np.array(self.mean).reshape(shape)) / np.array(self.std).reshape(shape)
        if x.dtype == np.uint8:
            return x.astype(np.int32)
        return np.ascontiguousarray(x, np.float32 if x.dtype.kind in "bf" else x.dtype)

    def targets(self, y: Array) -> Array:
        if self.class_names is not None:
            return labels.numbered(y, self.class_names)
        return y.astype(np.int64 if self.classes else np.float32)
