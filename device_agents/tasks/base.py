"""A model and its loss, as workers and the server see them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from device_agents.protocol.arrays import Array, Arrays


class Task(ABC):
    """Subclass this to train without torch.

    Attributes
    ----------
    input_shape
        The shape of one sample.
    classes
        The number of classes, or 0 if the targets are floats.
    frozen
        The arrays that never change.
    statistics
        The arrays that are averaged over the shards and not trained, such as BatchNorm's.
    """

    frozen: frozenset[str] = frozenset()
    statistics: frozenset[str] = frozenset()

    def __init__(self, input_shape: tuple[int, ...], classes: int) -> None:
        self.input_shape = input_shape
        self.classes = classes

    @abstractmethod
    def initial_arrays(self, seed: int) -> Arrays:
        """Return the model before the first round."""

    @abstractmethod
    def load(self, arrays: Arrays) -> None:
        """Take the model that the next calls are about. Do not change the arrays."""

    @abstractmethod
    def gradient(
        self, x: Array, y: Array, rng: np.random.Generator
    ) -> tuple[float, Mapping[str, Array]]:
        """Return a batch's mean loss, and its gradient for each array that is not frozen.

        For one of `statistics`, return its new value. Take all randomness from `rng`.
        """

    @abstractmethod
    def accuracy(self, x: Array, y: Array) -> float | None:
        """Return the share of a batch that the model gets right, or None if there is no such."""
