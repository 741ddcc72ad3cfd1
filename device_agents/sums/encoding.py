"""A worker's arithmetic: one contribution for each shard, added into one coded sum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import List, NamedTuple, Protocol, Tuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.first_release import Coefficient
from device_agents.protocol.messages import Body, Note, Work
from device_agents.protocol.ports import Clock
from device_agents.sums.check import norms, project, sketches
from device_agents.sums.form import ELEMENT, Vector, accumulate, padded

Terms = List[Tuple[int, Coefficient]]

_STACK = 1 << 17
"""Vectors are stacked up to this many elements, so that one call of NumPy serves several."""


class Contribution(NamedTuple):
    """A shard's part of the sum is `weight` times its vector."""

    weight: float
    loss: float = 0.0
    metrics: str = ""
    warning: str = ""
    attachment: Body = b""
    """Reaches the server from the same copy of the shard as the vector."""
    timed: bool = True
    """Whether the time that it took says how long the next will."""


class Computation(Protocol):
    """What a worker runs: gradients of a task, or a Flower ClientApp."""

    def load(self, work: Work) -> None:
        """Take the round's model."""

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Compute on one shard, and fill `vector`. Every holder should get the same."""


class NotFinite(ArithmeticError):
    pass


@dataclass
class Encoding:
    """A coded sum in the making. After an exception, `shard` is where it happened."""

    total: Vector | None = None
    notes: list[Note] = field(default_factory=list)
    attachments: dict[int, Body] = field(default_factory=dict)
    times: list[tuple[int, float]] = field(default_factory=list)
    """The shards that were finished and timed, with their ms."""
    finished: int = 0
    warnings: set[str] = field(default_factory=set)
    shard: int = -1

    def run(
        self,
        computation: Computation,
        work: Work,
        terms: Terms,
        seed: int,
        cancelled: Callable[[], bool],
        clock: Clock,
        begin: Callable[[int], bool] = lambda _: True,
    ) -> None:
        """Add up `terms` shard by shard, but for those that `begin` refuses.

        `total` stays None if the work is cancelled meanwhile.
        """
        started, length = clock(), padded(work.length)
        coded = any(coefficient != 1 for _, coefficient in terms)
        total = np.zeros(length, np.float64 if coded else ELEMENT)
        rows = np.empty((max(1, min(len(terms), _STACK // (length or 1))), length), ELEMENT)
        rows[:, work.length :] = 0
        computation.load(work)
        batch: Terms = []
        parts: list[Contribution] = []
        with np.errstate(all="ignore"):
            for shard, coefficient in terms:
                if not begin(shard):
                    continue
                self.shard = shard
                parts.append(computation.contribute(shard, rows[len(batch)]))
                batch.append((shard, coefficient))
                started, before = clock(), started
                self.finished += 1
                if parts[-1].timed:
                    self.times.append((shard, 1e3 * (started - before)))
                if cancelled():
                    return
                if len(batch) == len(rows):
                    self._add(total, batch, parts, rows, seed, coded)
                    batch, parts = [], []
            if batch:
                self._add(total, batch, parts, rows[: len(batch)], seed, coded)
            self.total = total.astype(ELEMENT, copy=False)

    def _add(
        self,
        total: Array,
        terms: Terms,
        parts: list[Contribution],
        rows: Vector,
        seed: int,
        coded: bool,
    ) -> None:
        sketched = sketches(rows, seed) if coded else [0.0] * len(rows)
        weights = []
        for (self.shard, coefficient), part, size, projection, sketch in zip(
            terms, parts, norms(rows), project(rows, seed).tolist(), sketched
        ):
            weight, loss, metrics, warning, attachment, _ = part
            norm, mark = weight * size, weight * projection
            if not math.isfinite(norm + loss):
                raise NotFinite
            self.notes.append(
                Note(self.shard, weight, mark.real, mark.imag, norm, loss, metrics, sketch)
            )
            weights.append(coefficient * weight)
            if attachment:
                self.attachments[self.shard] = attachment
            if warning:
                self.warnings.add(warning)
        accumulate(total, weights, rows)
