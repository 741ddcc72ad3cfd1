"""A worker's encoding: it computes each shard's contribution, and adds them into one coded sum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import List, NamedTuple, Protocol, Tuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.messages import Body, Coefficient, Note, Work
from device_agents.protocol.ports import Clock
from device_agents.sums.check import norms, project, sketches
from device_agents.sums.form import (
    ELEMENT,
    WIDE_BITS,
    Vector,
    accumulate,
    accumulate_wide,
    element_of,
    padded,
)
from device_agents.sums.quantized import BY_WORKER, Quantizer, quantized_form

Terms = List[Tuple[int, Coefficient]]
"""The shards of a sum, each with its coefficient in the code."""

_MAX_STACKED_ELEMENTS = 1 << 17
"""Vectors are stacked up to this many elements, so that one call of NumPy serves several."""


class Contribution(NamedTuple):
    """What computing one shard gives, beside its vector. It adds `weight` times that to the sum."""

    weight: float
    loss: float = 0.0
    metrics: str = ""
    warning: str = ""
    attachment: Body = b""
    """Bytes that reach the server unsummed, from the same replica of the shard as the vector."""
    timed: bool = True
    """Whether the time that it took is a fair timing sample, which says how long the next will
    take."""
    share: float = 1.0
    """The share of the full batch that it was computed on. Its time is scaled up to all of it."""


class Computation(Protocol):
    """What a worker runs: gradients of a task, or a Flower ClientApp."""

    def load(self, work: Work) -> None:
        """Take the round's model."""

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Compute on one shard, and fill `vector`. Every replica should give the same."""


class NotFinite(ArithmeticError):
    """A shard's vector or loss has a NaN or an infinity."""


@dataclass
class Encoding:
    """A coded sum that a worker is computing. After an exception, `shard` is where it happened."""

    total: Array | None = None
    """The sum as it travels: a vector, or the bytes of a quantized one."""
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
        """Compute each shard of `terms`, and put their weighted sum in `total`.

        `begin` is asked before each shard, and may skip it by returning False, as for work
        stealing. `cancelled` is asked after each shard. If it returns True, `total` stays None.
        """
        started, length = clock(), padded(work.length)
        coded = any(coefficient != 1 for _, coefficient in terms)
        element = element_of(work.bits)
        total = np.zeros(length, np.float64 if coded else element)
        add = accumulate_wide if work.bits == WIDE_BITS else accumulate
        rows = np.empty(
            (max(1, min(len(terms), _MAX_STACKED_ELEMENTS // (length or 1))), length), ELEMENT
        )
        rows[:, work.length :] = 0
        computation.load(work)
        batch: Terms = []
        parts: list[Contribution] = []
        full_ms: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for shard, coefficient in terms:
                if not begin(shard):
                    continue
                self.shard = shard
                parts.append(computation.contribute(shard, rows[len(batch)]))
                batch.append((shard, coefficient))
                started, before = clock(), started
                self.finished += 1
                full_ms[shard] = 1e3 * (started - before) / parts[-1].share
                if parts[-1].timed:
                    self.times.append((shard, full_ms[shard]))
                if cancelled():
                    return
                if len(batch) == len(rows):
                    add(total, self._record_notes(batch, parts, rows, seed, coded), rows)
                    batch, parts = [], []
            if batch:
                rows = rows[: len(batch)]
                add(total, self._record_notes(batch, parts, rows, seed, coded), rows)
            del rows
            total = total.astype(element, copy=False)
        if work.instalments:
            self.notes = [n._replace(full_ms=round(full_ms[n.shard], 2)) for n in self.notes]
        if form := quantized_form(work):
            quantizer = Quantizer(form, seed, work.round, BY_WORKER, self.notes)
            total = np.frombuffer(quantizer.whole(total), np.uint8)
        self.total = total

    def _record_notes(
        self, terms: Terms, parts: list[Contribution], rows: Vector, seed: int, coded: bool
    ) -> list[Coefficient]:
        """Record a `Note` for each computed row, and return each row's weight in the sum.

        A note holds the projection and norm by which a parent checks the sum, and if it is `coded`,
        a sketch too. Raise `NotFinite` if a row or its loss is not finite.
        """
        sketched = sketches(rows, seed) if coded else [0.0] * len(rows)
        weights = []
        for (self.shard, coefficient), part, size, projection, sketch in zip(
            terms, parts, norms(rows), project(rows, seed).tolist(), sketched
        ):
            weight, loss, metrics, warning, attachment, *_ = part
            norm, weighted_projection = weight * size, weight * projection
            if not math.isfinite(norm + loss):
                raise NotFinite
            self.notes.append(
                Note(
                    self.shard,
                    weight,
                    weighted_projection.real,
                    weighted_projection.imag,
                    norm,
                    loss,
                    metrics,
                    sketch,
                )
            )
            weights.append(coefficient * weight)
            if attachment:
                self.attachments[self.shard] = attachment
            if warning:
                self.warnings.add(warning)
        return weights
