"""The sums that standardising needs, in a form that several devices can merge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from device_agents.protocol.arrays import Array


@dataclass(frozen=True)
class Moments:
    """For each column of samples, or each channel: how many values, their mean, and their spread.

    `squares` is the sum of squared distances from the mean, which stays exact for a large mean.
    """

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, samples: Array) -> Moments:
        values = np.moveaxis(samples, 1, 0).reshape(samples.shape[1], -1).astype(np.float64)
        origin = values[:, 0].copy()  # A constant column then has no spread at all.
        values -= origin[:, None]
        mean = values.mean(axis=1)
        values -= mean[:, None]
        return cls(values.shape[1], origin + mean, np.einsum("ij,ij->i", values, values))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)

    @property
    def std(self) -> Array:
        """The standard deviation, or 1 where there is none."""
        return np.where(self.squares > 0, np.sqrt(self.squares / self.count), 1.0)
