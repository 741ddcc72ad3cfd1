"""A model and its loss, as workers and the server see them."""

from __future__ import annotations

import random
import sys
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np

from device_agents.protocol.arrays import Array, Arrays
from device_agents.shards.series.windows import Windows


class SampleSet(Protocol):
    """Samples and their targets, as a task gets them."""

    def __len__(self) -> int: ...

    def take(self, rows: Array | None) -> tuple[Array, Array]:
        """Return the samples with these numbers, or with None all, and their targets."""


@dataclass(frozen=True)
class InMemory:
    """A `SampleSet` of arrays. Without `y`, each sample is its own target."""

    x: Array | Windows
    y: Array | None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Array | None) -> tuple[Array, Array]:
        chosen = slice(None) if rows is None else rows
        x = as_inputs(self.x[chosen])
        return x, x if self.y is None else self.y[chosen]


def as_inputs(samples: Array) -> Array:
    """Return samples as a task gets them: bytes are pixels, and are divided by 255."""
    if samples.dtype == np.uint8:
        inputs = samples.astype(np.float32)
        inputs /= np.float32(255)
        return inputs
    return samples


class Task(ABC):
    """A model and its loss, for gradient training. Subclass this to train without torch.

    Attributes
    ----------
    input_shape
        The shape of one sample.
    classes
        The number of classes, or 0 for regression targets.
    frozen
        The names of the arrays that never change.
    statistics
        The arrays that are averaged over the shards and not trained, such as BatchNorm's.
    tied
        For tied weights, which have several names: the first name, by each of the others.
    unused
        The arrays that the latest gradient's loss did not depend on. They do not decay.
    """

    frozen: frozenset[str] = frozenset()
    statistics: frozenset[str] = frozenset()
    tied: Mapping[str, str] = MappingProxyType({})
    unused: frozenset[str] = frozenset()

    def __init__(self, input_shape: tuple[int, ...], classes: int) -> None:
        self.input_shape = input_shape
        self.classes = classes

    @abstractmethod
    def initial_arrays(self, seed: int) -> Arrays:
        """Return the model before the first round."""

    @abstractmethod
    def load(self, arrays: Arrays) -> None:
        """Set the model that `gradient`, `accuracy` and `metrics` use. Do not change `arrays`."""

    @abstractmethod
    def gradient(
        self, x: Array, y: Array, rng: np.random.Generator
    ) -> tuple[float, Mapping[str, Array]]:
        """Return a batch's mean loss, and its gradient for each array that is not frozen.

        For an array in `statistics`, return its new value. Take all randomness from `rng`.
        """

    @abstractmethod
    def accuracy(self, x: Array, y: Array) -> float | None:
        """Return the fraction of a batch that is predicted right, or None if undefined."""

    def predict(self, x: Array) -> Array | None:
        """Return each sample's class index or its predicted target, or None if that is not known.

        Regression is scored by it, and `hgc-fl predict` needs it.
        """
        return None

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        """Return metrics of your own, by name, for all the test samples."""
        return {}

    def has_metrics(self) -> bool:
        """Return whether the subclass defines metrics of its own."""
        return type(self).metrics is not Task.metrics

    def _metrics_in_steps(
        self, samples: SampleSet, batches: list[Array]
    ) -> Generator[None, None, Mapping[str, float]]:
        """Return the `metrics` of the samples in some `batches`, pausing where that is possible."""
        yield
        return self.metrics(*samples.take(np.concatenate(batches)))

    def constants(self) -> Arrays:
        """Return the arrays that the task holds as attributes, which are no part of the model."""
        return attributes_of_type(vars(self), (np.ndarray,))

    def load_constants(self, constants: Arrays) -> None:
        """Overwrite some of the task's `constants` with the server's values."""
        held = attributes_of_type(vars(self), (np.ndarray,))
        for name, value in constants.items():
            if not np.array_equal(held[name], value):
                held[name][...] = value


def attributes_of_type(
    attributes: Mapping[Any, Any], kinds: tuple[type, ...], path: str = ""
) -> dict[str, Any]:
    """Return the `attributes` that are instances of `kinds`, by their names after `path`.

    It also looks one level into lists, tuples and dicts, whose items are named "NAME.KEY".
    """
    found = {}
    for key, value in attributes.items():
        if isinstance(value, (list, tuple)):
            value = dict(enumerate(value))
        inner = value.items() if isinstance(value, dict) else ()
        found.update({f"{path}{key}.{k}": v for k, v in inner if isinstance(v, kinds)})
        if isinstance(value, kinds):
            found[f"{path}{key}"] = value
    return found


def seed_generators(seed: int) -> None:
    """Seed the global generators of Python, NumPy and, if it is loaded, torch."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if torch := sys.modules.get("torch"):
        # torch.manual_seed would also queue seeds for every absent backend, which is slow.
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed)
