"""The coefficients of one group of nodes, and how much decoding them magnifies rounding.

Nodes take their shards in turn from a list that wraps around, so every shard has the same number
of holders, s + 1. Node j stands at a point x_j of the real line, in the middle of its stretch,
which spreads a shard's holders along the line. Its coefficient for a shard is

    1 / product of (x_j - x_l) over the shard's other holders l

Weighting each reply with Q(x_j), for the monic polynomial Q of degree s that vanishes at the
stragglers, gives every shard the s-th divided difference of Q, which is 1.

The coefficients are real, so no element of a vector ever meets another one, or its rounding.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_ARC = 0.65 * np.pi
"""The points are the tangents of angles that span this arc. Crowding them a little towards the
middle magnifies rounding least: for 16 nodes a quarter as much as even spacing does."""


def coefficient_matrix(loads: tuple[int, ...], replicas: int) -> Matrix:
    """Return each node's coefficient for each shard, with rows scaled so that the largest is 1."""
    matrix = _columns(loads, replicas, np.arange(sum(loads) // replicas))
    largest = np.take_along_axis(matrix, np.abs(matrix).argmax(axis=1)[:, None], axis=1)
    return np.asarray(matrix / largest)


@lru_cache(maxsize=4096)
def amplification(loads: tuple[int, ...], replicas: int) -> float:
    """Return the factor by which decoding can magnify the relative rounding of the replies.

    It is the largest sum of |weight x coefficient| of any shard, when those in time are neighbours.
    """
    if replicas in (1, len(loads)):
        return 1.0
    points, stragglers = _points(loads), np.arange(replicas - 1)
    changes = np.unique(np.cumsum(loads) % (sum(loads) // replicas))
    late = stragglers + (len(loads) - replicas + 1) * (stragglers >= np.arange(replicas)[:, None])
    weights = np.prod(points[:, None] - points[late][:, None], axis=2)
    return float((np.abs(weights) @ np.abs(_columns(loads, replicas, changes))).max())


def _points(loads: tuple[int, ...]) -> Matrix:
    """Return each node's point x_j on the real line, from the middle of its stretch of shards."""
    middles = (np.cumsum(loads) - np.array(loads) / 2) / sum(loads)
    return np.asarray(np.tan(_ARC * (middles - 0.5)))


def _columns(loads: tuple[int, ...], replicas: int, shards: NDArray[np.int64]) -> Matrix:
    """Return each node's unscaled coefficient for each of `shards` (nodes x shards)."""
    places = shards + sum(loads) // replicas * np.arange(replicas)[:, None]
    holders = np.searchsorted(np.cumsum(loads), places, side="right")
    points = _points(loads)[holders]
    gaps = points[:, None] - points + np.eye(replicas)[:, :, None]
    matrix = np.zeros((len(loads), len(shards)))
    matrix[holders, np.arange(len(shards))] = 1 / gaps.prod(axis=1)
    return matrix
