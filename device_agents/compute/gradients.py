"""Computes the paper's contribution: a shard's size times the gradient on a mini-batch of it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from device_agents.compute.interruption import interruptible
from device_agents.protocol.arrays import Array, Arrays, pack, unpack
from device_agents.protocol.messages import Job, Work
from device_agents.shards.preparing.labels import weight_of
from device_agents.shards.series.windows import Windows
from device_agents.sums.encoding import Contribution
from device_agents.sums.form import Vector
from device_agents.tasks.base import InMemory, SampleSet, Task

_MIN_BATCH = 2
"""No batch is shrunk below this, which is the least that batch normalisation can use."""


def spans(arrays: Mapping[str, Array], frozen: frozenset[str] = frozenset()) -> dict[str, slice]:
    """Return each array's slice of the flat gradient vector. The `frozen` names have none."""
    found, end = {}, 0
    for name, array in arrays.items():
        if name not in frozen:
            found[name] = slice(end, end + array.size)
            end += array.size
    return found


def work_for(number: int, length: int, arrays: Arrays, constants: Arrays) -> Work:
    """Return the work for round `number`: the model's `arrays`, and the task's `constants`.

    `length` is the number of elements in the sum. The constants are arrays that never change, and
    follow the model, where agents of release 0.1.0 do not look.
    """
    body = pack(arrays)
    if not constants:
        return Work(0, 0, number, length, body=body)
    options = json.dumps({"constants_at": len(body)})
    return Work(0, 0, number, length, options=options, body=body + pack(constants))


def with_batch_shares(work: Work, shares: Mapping[int, float]) -> Work:
    """Return `work`, asking for each shard in `shares` to use only that share of its batch."""
    if not shares:
        return work
    options = {**json.loads(work.options or "{}"), "batch_shares": list(shares.items())}
    return replace(work, options=json.dumps(options))


def change(old: Array, new: Array) -> Array:
    """Return `new - old` for a statistic such as a running mean. A non-finite `old` counts as 0."""
    finite = np.isfinite(old)
    moved = np.subtract(new, np.where(finite, old, 0), dtype=np.float64)
    return np.where(finite | np.isfinite(new), moved, 0.0)


class ShardDetails(NamedTuple):
    """Extra facts about a shard's gradient, sent as the `metrics` of its note."""

    rows: int = 0
    """The shard's size, if label weights change its weight. Statistics are averaged by size."""
    unused: Sequence[int] = ()
    """The indices, among the `spans`, of the arrays that the shard's loss did not depend on."""
    batch: int = 0
    """The size of the batch, if that was smaller than the usual one."""

    def to_text(self) -> str:
        """Return the facts as JSON, or an empty string if there are none."""
        fields = self if self.batch else self[:2]  # A server of release 0.3.0 knows only two.
        return json.dumps(fields, separators=(",", ":")) if any(self) else ""

    @classmethod
    def from_text(cls, text: str) -> ShardDetails:
        return cls(*json.loads(text or "[]"))


class Gradients:
    """The worker's `Computation` for gradient training: a task's gradient on each shard.

    Batches and dropout are drawn from (seed, round, shard), so all replicas of a shard agree.
    """

    def __init__(self, task: Task, job: Job, shards: Mapping[int, Arrays | SampleSet]) -> None:
        """Prepare to compute the task's gradients on `shards`, the data by shard number."""
        self._task = task
        self._job = job
        self._shards = {
            number: _in_memory(held, job) if isinstance(held, dict) else held
            for number, held in shards.items()
        }
        self._length = -1
        self._label_weights = np.array(job.label_weights)

    def load(self, work: Work) -> None:
        """Load the round's model into the task. Raise `ValueError` if it has the wrong size."""
        self._round, options = work.round, json.loads(work.options) if work.options else {}
        self._batch_shares: dict[int, float] = dict(options.get("batch_shares", ()))
        self._arrays = arrays = unpack(work.body)
        if work.length != self._length:  # A plan's model keeps its layout, so this is done once.
            found = spans(arrays, self._task.frozen)
            length = max((span.stop for span in found.values()), default=0)
            if length != work.length:
                raise ValueError(f"the task has {length} values here, {work.length} on the server")
            self._places = [
                (name, span, arrays[name].shape, name in self._task.statistics)
                for name, span in found.items()
            ]
            if start := options.get("constants_at"):
                self._task.load_constants(unpack(memoryview(work.body)[start:]))
            self._length = length
        self._task.load(arrays)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Fill `vector` with the gradient on a mini-batch of `shard`. Return its weight and loss.

        For a statistic, such as a batch norm's running mean, the vector holds its change instead.
        """
        held = self._shards[shard]
        size, batch = len(held), None
        if not size:
            return _empty_contribution(vector)
        rng = np.random.default_rng([self._job.seed, self._round, shard])
        full = min(self._job.batch_size or size, size)
        rows = min(full, max(_MIN_BATCH, round(full * self._batch_shares.get(shard, 1.0))))
        if rows < size:
            batch = rng.choice(size, rows, replace=False)
        x, y = held.take(batch)
        share = weight_of(y, self._label_weights) if self._job.label_weights else 1.0
        if not share:
            return _empty_contribution(vector)
        with interruptible():
            loss, results = self._task.gradient(x, y, rng)
        for name, span, shape, averaged in self._places:
            result = results[name]
            if result.shape != shape:
                raise ValueError(f"the gradient of {name!r} is {result.shape}, not {shape}")
            if averaged:
                result = change(self._arrays[name], result) / share
            vector[span] = result.ravel()
        unused = [n for n, (name, *_) in enumerate(self._places) if name in self._task.unused]
        smaller = rows if rows < full else 0
        details = ShardDetails(size if self._job.label_weights else 0, unused, smaller)
        return Contribution(size * share, float(loss), details.to_text(), share=rows / full)


def _in_memory(shard: Arrays, job: Job) -> InMemory:
    """Return the samples of a shard from the server.

    With "ends", its "x" has rows, of which the samples are windows. Without "y" they are their own
    targets.
    """
    if "ends" not in shard:
        return InMemory(shard["x"], shard.get("y"))
    return InMemory(Windows(shard["x"], shard["ends"], job.input_shape[-1]), shard.get("y"))


def _empty_contribution(vector: Vector) -> Contribution:
    """Zero `vector`, and return the contribution of a shard that has no weight."""
    vector.fill(0)
    return Contribution(0.0)
