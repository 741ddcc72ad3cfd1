"""A linear model and a small neural network in NumPy, for classes or for regression."""

from __future__ import annotations

import math

import numpy as np

from device_agents.protocol.arrays import Array, Arrays
from device_agents.tasks.base import Task

_HIDDEN_UNITS = 64


class Linear(Task):
    """The built-in task `linear`. It starts from zeros, and has the arrays `weight` and `bias`.

    Its loss is the mean cross-entropy for classes, and else the mean squared error.
    """

    def initial_arrays(self, seed: int) -> Arrays:
        return _layer("", np.zeros((self.classes or 1, math.prod(self.input_shape))))

    def load(self, arrays: Arrays) -> None:
        self._arrays = arrays

    def gradient(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[float, Arrays]:
        loss, errors = self._loss_and_errors(self._output(x), y)
        return loss, _layer_gradient("", errors, _flat(x))

    def accuracy(self, x: Array, y: Array) -> float | None:
        return float((self.predict(x) == y).mean()) if self.classes else None

    def predict(self, x: Array) -> Array:
        output = self._output(x)
        return np.asarray(output.argmax(axis=1) if self.classes else output[:, 0])

    def _output(self, x: Array) -> Array:
        return self._through("", _flat(x))

    def _through(self, layer: str, inputs: Array) -> Array:
        return np.asarray(inputs @ self._arrays[f"{layer}weight"].T + self._arrays[f"{layer}bias"])

    def _loss_and_errors(self, output: Array, y: Array) -> tuple[float, Array]:
        """Return a batch's mean loss, and its gradient with respect to the `output`."""
        if not self.classes:
            errors = output - y.reshape(output.shape)
            return float(np.square(errors).mean()), 2 * errors / len(y)
        rows, logits = np.arange(len(y)), output - output.max(axis=1, keepdims=True)
        errors = np.exp(logits)
        totals = errors.sum(axis=1)
        loss = float((np.log(totals) - logits[rows, y]).mean())
        errors /= totals[:, None]
        errors[rows, y] -= 1
        errors /= len(y)
        return loss, errors


class Mlp(Linear):
    """The built-in task `mlp`: one hidden layer with ReLU, and then `linear`."""

    def initial_arrays(self, seed: int) -> Arrays:
        inputs, rng = math.prod(self.input_shape), np.random.default_rng(seed)
        hidden = rng.normal(0, math.sqrt(2 / inputs), (_HIDDEN_UNITS, inputs))
        last = np.zeros((self.classes or 1, _HIDDEN_UNITS))
        return {**_layer("hidden.", hidden), **_layer("", last)}

    def gradient(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[float, Arrays]:
        hidden = self._hidden(x)
        loss, errors = self._loss_and_errors(self._through("", hidden), y)
        inner = errors @ self._arrays["weight"] * (hidden > 0)
        return loss, {
            **_layer_gradient("hidden.", inner, _flat(x)),
            **_layer_gradient("", errors, hidden),
        }

    def _output(self, x: Array) -> Array:
        return self._through("", self._hidden(x))

    def _hidden(self, x: Array) -> Array:
        return np.asarray(np.maximum(self._through("hidden.", _flat(x)), 0))


def _layer(name: str, weight: Array) -> Arrays:
    bias = np.zeros(len(weight), np.float32)
    return {f"{name}weight": weight.astype(np.float32), f"{name}bias": bias}


def _layer_gradient(name: str, errors: Array, inputs: Array) -> Arrays:
    return {f"{name}weight": errors.T @ inputs, f"{name}bias": errors.sum(axis=0)}


def _flat(x: Array) -> Array:
    """Return each sample as one row of float32."""
    return np.asarray(x, np.float32).reshape(len(x), -1)
