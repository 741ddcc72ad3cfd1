"""The statistics that standardization needs, in a form that several devices can merge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array


@dataclass(frozen=True)
class Moments:
    """The count, mean and spread of the values in each column of a table, or each channel.

    `squares` is the sum of squared distances from the mean, which stays exact for a large mean.
    `gaps` says how many of the `count` values are NaN. They count as if they had the mean.
    """

    count: int
    mean: Array
    squares: Array
    gaps: Array

    @classmethod
    def of(cls, samples: Array) -> Moments:
        """Return the moments of `samples`, whose second axis is the column or channel."""
        if not len(samples):
            return cls.of_nothing(samples.shape[1])
        values = np.moveaxis(samples, 1, 0).reshape(samples.shape[1], -1).astype(np.float64)
        absent, count = np.isnan(values), values.shape[1]
        gaps = absent.sum(axis=1)
        # With its first value taken off, a constant column has no spread at all.
        origin = np.nan_to_num(values[np.arange(len(values)), absent.argmin(axis=1)])
        values -= origin[:, None]
        values[absent] = 0
        mean = values.sum(axis=1) / np.maximum(count - gaps, 1)
        values -= mean[:, None]
        values[absent] = 0
        return cls(count, origin + mean, np.einsum("ij,ij->i", values, values), gaps)

    @classmethod
    def of_nothing(cls, width: int) -> Moments:
        """Return the moments of no samples with `width` columns. Adding them changes nothing."""
        return cls(0, np.zeros(width), np.zeros(width), np.zeros(width, np.int64))

    def __add__(self, other: Moments) -> Moments:
        """Return the moments of both sets of samples together."""
        mine, theirs = self.count - self.gaps, other.count - other.gaps
        both, distance = np.maximum(mine + theirs, 1), other.mean - self.mean
        squares = self.squares + other.squares + distance**2 * (mine * theirs.astype(float) / both)
        mean = self.mean + distance * (theirs / both)
        return Moments(self.count + other.count, mean, squares, self.gaps + other.gaps)

    def to_json(self) -> list[Any]:
        return [self.count, *(array.tolist() for array in (self.mean, self.squares, self.gaps))]

    @classmethod
    def from_json(cls, sums: Sequence[Any]) -> Moments:
        gaps = sums[3] if len(sums) > 3 else [0] * len(sums[1])  # Release 0.2.0 has none.
        return cls(sums[0], *map(np.array, (sums[1], sums[2], gaps)))

    def at(self, places: Sequence[int]) -> Moments:
        """Return the moments of the columns at `places`. The place -1 gives a column of gaps."""
        mean, squares = np.append(self.mean, 0.0), np.append(self.squares, 0.0)
        gaps, index = np.append(self.gaps, self.count), list(places)
        return Moments(self.count, mean[index], squares[index], gaps[index])

    @property
    def std(self) -> Array:
        """The standard deviation of each column, or 1 for a constant column."""
        return np.where(self.squares > 0, np.sqrt(self.squares / self.count), 1.0)
