"""Multinomial logistic regression in NumPy."""

from __future__ import annotations

import math

import numpy as np

from device_agents.protocol.arrays import Array, Arrays
from device_agents.tasks.base import Task


class Logistic(Task):
    """The built-in task `logistic`. It starts from zeros and minimises the mean cross-entropy."""

    def initial_arrays(self, seed: int) -> Arrays:
        return {
            "weight": np.zeros((self.classes, math.prod(self.input_shape)), np.float32),
            "bias": np.zeros(self.classes, np.float32),
        }

    def load(self, arrays: Arrays) -> None:
        self._weight, self._bias = arrays["weight"], arrays["bias"]

    def gradient(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[float, Arrays]:
        x, rows = _flat(x), np.arange(len(y))
        logits = x @ self._weight.T + self._bias
        logits -= logits.max(axis=1, keepdims=True)
        errors = np.exp(logits)
        totals = errors.sum(axis=1)
        loss = float((np.log(totals) - logits[rows, y]).mean())
        errors /= totals[:, None]
        errors[rows, y] -= 1
        errors /= len(y)
        return loss, {"weight": errors.T @ x, "bias": errors.sum(axis=0)}

    def accuracy(self, x: Array, y: Array) -> float:
        return float(((_flat(x) @ self._weight.T + self._bias).argmax(axis=1) == y).mean())


def _flat(x: Array) -> Array:
    """Return each sample as one row of float32."""
    return np.asarray(x, np.float32).reshape(len(x), -1)
