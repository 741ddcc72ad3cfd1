"""How the whole fleet turns raw rows into a task's inputs and targets. It travels in the `Job`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.local.samples import IGNORED
from device_agents.shards.local.summary import order_of
from device_agents.shards.readers import preparing


@dataclass(frozen=True)
class Preparation:
    """`classes` is 0 for amounts. Without `class_names`, labels are the classes' numbers."""

    columns: tuple[str, ...] | None
    pixels: bool
    mean: tuple[float, ...] | None
    std: tuple[float, ...] | None
    classes: int
    class_names: tuple[str, ...] | None

    def to_text(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_text(cls, text: str) -> Preparation:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        return cls(**fields)

    def inputs(self, x: Array, columns: tuple[str, ...] | None) -> Array:
        x = x[:, order_of(self.columns, columns)]
        if self.pixels:
            x = x.astype(np.float32) / np.float32(255)
        if self.mean is not None:
            return preparing.standardized(x, np.array(self.mean), np.array(self.std))
        if x.dtype == np.uint8:
            return x.astype(np.int32)
        return np.ascontiguousarray(x, np.float32 if x.dtype.kind in "bf" else x.dtype)

    def targets(self, y: Array) -> Array:
        if not self.classes:
            return y.astype(np.float32)
        if self.class_names is None:
            return y.astype(np.int64)
        numbers = preparing.numbered(y, (*self.class_names, str(IGNORED)))
        return np.where(numbers == self.classes, IGNORED, numbers)
