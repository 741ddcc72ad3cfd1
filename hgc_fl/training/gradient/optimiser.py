"""SGD with momentum, Adam and AdamW on the sum of the shards' gradients, by torch's formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from device_agents.compute.gradients import ShardDetails, spans
from device_agents.protocol.arrays import Array, Arrays
from device_agents.protocol.messages import Note
from device_agents.sums.encoding import Contribution
from device_agents.sums.form import Vector, narrowed
from device_agents.tasks.base import Task
from hgc_fl.errors import RunError
from hgc_fl.fleet.tables import Training

_BETAS = 0.9, 0.999
_EPSILON = 1e-8


def learning_rate(training: Training, number: int) -> float:
    """Return the learning rate of round `number`, counted from 1, with warm-up and schedule."""
    warmup = training.warmup_rounds
    if number <= warmup:
        return training.learning_rate * number / warmup
    if training.schedule == "cosine":
        done = (number - 1 - warmup) / (training.rounds - warmup)
        return training.learning_rate * (1 + math.cos(math.pi * done)) / 2
    return training.learning_rate


@dataclass(frozen=True)
class Optimiser:
    """The model and the optimiser's state, both immutable: `step` returns a new `Optimiser`.

    `state` has SGD's velocity under each array's name, or Adam's "mean/NAME" and "square/NAME".
    Adam's "steps/NAME" counts an array's steps, which are fewer than the rounds if the loss did not
    always depend on that array.
    """

    task: Task
    training: Training
    arrays: Arrays
    state: Arrays = field(default_factory=dict)

    def step(self, total: Vector, shards: Sequence[Note | Contribution], number: int) -> Self:
        """Return the optimiser after the step of round `number`.

        `total` is the sum of the shards' contributions, and `shards` has their weights and reports.
        As in torch, an array that no shard's loss depended on is left alone. A step that makes a
        finite element NaN or infinite raises `RunError`.
        """
        reported = [(s.weight, ShardDetails.from_text(s.metrics)) for s in shards if s.weight]
        if not reported:
            return self
        weight = sum(weight for weight, _ in reported)
        rows = sum(own.rows or weight for weight, own in reported)
        unused = set.intersection(*(set(own.unused) for _, own in reported))
        arrays, state, gradients = dict(self.arrays), dict(self.state), {}
        total, within = narrowed(total), spans(self.arrays, self.task.frozen)
        with np.errstate(all="ignore"):
            for place, name in enumerate(within):
                span = within[self.task.tied.get(name, name)]  # Tied names are quantized apart.
                old, averaged = self.arrays[name], name in self.task.statistics
                precision = np.result_type(old, np.float32)
                mean = np.divide(total[span], rows if averaged else weight, dtype=precision)
                # Agents of earlier releases do not say what is unused; the server's dry run does.
                idle = place in unused or (name in self.task.unused and not mean.any())
                if averaged:
                    arrays[name] = _updated_statistic(old, mean.reshape(old.shape))
                elif not idle:
                    gradients[name] = mean.reshape(old.shape)
            self._clip_gradients(gradients)
            update = self._sgd_update if self.training.optimizer == "sgd" else self._adam_update
            for name, gradient in gradients.items():
                old = self.arrays[name]
                arrays[name] = np.asarray(update(name, gradient, state, number), old.dtype)
        for name, new in arrays.items():
            if new is not self.arrays[name] and _diverged(self.arrays[name], new):
                raise RunError(
                    f"the model has diverged: {name!r} is not finite after round {number}; "
                    "lower the learning rate"
                )
        return replace(self, arrays=arrays, state=state)

    def _clip_gradients(self, gradients: Arrays) -> None:
        """Scale `gradients` in place, so that their joint norm is at most `clip-norm`."""
        if limit := self.training.clip_norm:
            flat = (g.ravel() for name, g in gradients.items() if name not in self.task.tied)
            norm = math.sqrt(sum(np.einsum("i,i", g, g, dtype=np.float64) for g in flat))
            if (factor := np.float64(limit) / (norm + 1e-6)) < 1:
                for gradient in gradients.values():
                    gradient *= factor

    def _weight_decay(self, name: str) -> Array | float:
        """Return the weight decay term of one array. It is 0 for elements that are not finite."""
        if not self.training.weight_decay:
            return 0.0
        array = self.arrays[name]
        return np.where(np.isfinite(array), self.training.weight_decay * array, 0)

    def _sgd_update(self, name: str, gradient: Array, state: Arrays, number: int) -> Array:
        """Return an array's value after a step of SGD, and store its new velocity in `state`."""
        if self.training.weight_decay:
            gradient += self._weight_decay(name)
        spare = np.empty_like(gradient)  # Fresh memory is slow, so one array serves three steps.
        if name in state:
            gradient += np.multiply(state[name], self.training.momentum, out=spare)
        state[name] = gradient
        np.multiply(gradient, learning_rate(self.training, number), out=spare)
        return np.subtract(self.arrays[name], spare, out=spare)

    def _adam_update(self, name: str, gradient: Array, state: Arrays, number: int) -> Array:
        """Return an array's value after a step of Adam or AdamW, and store its moments in `state`.

        Squares are kept in float64, where no float32 gradient vanishes or overflows.
        """
        (first, second), decoupled = _BETAS, self.training.optimizer == "adamw"
        if not decoupled:
            gradient += self._weight_decay(name)
        # A checkpoint of release 0.2.0 has no count.
        steps = 1 + int(state.get(f"steps/{name}", number - 1 if f"mean/{name}" in state else 0))
        state[f"steps/{name}"] = np.asarray(steps)
        mean = first * state.get(f"mean/{name}", 0.0) + (1 - first) * gradient
        square = (1 - second) * np.square(gradient, dtype=np.float64)
        square += second * state.get(f"square/{name}", 0.0)
        state[f"mean/{name}"], state[f"square/{name}"] = np.asarray(mean), np.asarray(square)
        direction = mean / (1 - first**steps) / (np.sqrt(square / (1 - second**steps)) + _EPSILON)
        if decoupled:
            direction += self._weight_decay(name)
        return np.asarray(self.arrays[name] - learning_rate(self.training, number) * direction)


def _updated_statistic(old: Array, change: Array) -> Array:
    """Return a statistic, such as a running mean, after the shards' mean `change` to it.

    This undoes `compute.gradients.change`: where `old` is not finite, `change` is the new value.
    """
    if old.dtype.kind != "f":
        return np.asarray(old + np.rint(change).astype(np.int64), old.dtype)
    return np.asarray(np.where(np.isfinite(old) | (change == 0), old + change, change), old.dtype)


def _diverged(old: Array, new: Array) -> bool:
    """Return whether an element that was finite in `old` is NaN or infinite in `new`."""
    finite = np.isfinite(new)
    return not finite.all() and bool((np.isfinite(old) & ~finite).any())
