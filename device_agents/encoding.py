"""A worker's arithmetic: one contribution for each shard, added into one coded sum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from device_agents.check import project
from device_agents.decoder import Vector, accumulate, padded
from device_agents.messages import Note, Work
from device_agents.ports import Clock


@dataclass(frozen=True)
class Contribution:
    """A shard's part of the sum is `weight * vector`. The vector may be reused for the next."""

    vector: Vector
    weight: float
    loss: float = 0.0
    metrics: str = ""
    warning: str = ""


class Computation(Protocol):
    """What a worker runs: gradients of a task, or a Flower ClientApp."""

    def load(self, work: Work) -> None:
        """Take the round's model."""

    def contribute(self, shard: int) -> Contribution:
        """Compute on one shard. Every holder of the shard should get the same."""


class NotFinite(ArithmeticError):
    pass


@dataclass
class Encoding:
    """A coded sum in the making. After an exception, `shard` is where it happened."""

    total: Vector | None = None
    notes: list[Note] = field(default_factory=list)
    shard_ms: list[float] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    shard: int = -1

    def run(
        self,
        computation: Computation,
        work: Work,
        terms: list[tuple[int, complex]],
        seed: int,
        cancelled: Callable[[], bool],
        clock: Clock,
    ) -> None:
        """Add up `terms` shard by shard. `total` stays None if the work is cancelled meanwhile."""
        started = clock()
        total = np.zeros(padded(work.length), np.float32)
        computation.load(work)
        with np.errstate(all="ignore"):
            for self.shard, coefficient in terms:
                part = computation.contribute(self.shard)
                self.notes.append(_note(self.shard, part, seed))
                accumulate(total, coefficient * part.weight, part.vector)
                if part.warning:
                    self.warnings.add(part.warning)
                started, before = clock(), started
                self.shard_ms.append(1e3 * (started - before))
                if cancelled():
                    return
        self.total = total


def _note(shard: int, part: Contribution, seed: int) -> Note:
    norm = part.weight * math.sqrt(part.vector.dot(part.vector))
    if not math.isfinite(norm + part.loss):
        raise NotFinite
    projection = part.weight * project(part.vector, seed)
    return Note(shard, part.weight, projection.real, projection.imag, norm, part.loss, part.metrics)
