"""Finds how a task's own metrics of several devices give those of their pooled test samples.

A task does not say whether a metric is a mean, so it is computed on two parts of a made-up batch
and on the whole. A rule counts only if it gives the whole from parts that differ.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.tasks.base import InMemory, Task
from device_agents.tasks.scoring import LARGEST_BATCH, score_of
from hgc_fl.data import Dataset

Pooling = Callable[[Sequence[float], Sequence[int]], float]
"""Takes a metric's values on some sets of samples, and the sizes of those."""

_SIZES = 23, 41
_TRIALS = 3


def weighted_mean(values: Sequence[float], sizes: Sequence[int]) -> float:
    return sum(value * size for value, size in zip(values, sizes, strict=True)) / sum(sizes)


def _root_mean_square(values: Sequence[float], sizes: Sequence[int]) -> float:
    return math.sqrt(weighted_mean([value * value for value in values], sizes))


_RULES: tuple[Pooling, ...] = (
    weighted_mean,
    _root_mean_square,
    lambda values, _: sum(values),
    lambda values, _: max(values),
    lambda values, _: min(values),
)


def poolings_of(task: Task, data: Dataset) -> dict[str, Pooling]:
    """Return the rule of each own metric that has one, for a task whose model is loaded."""
    rng, fitting, shown = np.random.default_rng(0), dict[str, list[Pooling]](), set[str]()
    with suppress(Exception), np.errstate(all="ignore"):
        for _ in range(_TRIALS if task.has_metrics() else 0):
            x, y = _made_up(data, rng)
            parts = slice(_SIZES[0]), slice(_SIZES[0], None), slice(None)
            one, two, whole = (
                score_of(task, InMemory(x[p], y[p]), LARGEST_BATCH).own for p in parts
            )
            for name in whole.keys() & one.keys() & two.keys():
                values = one[name], two[name]
                fitting[name] = [
                    rule
                    for rule in fitting.get(name, _RULES)
                    if math.isclose(rule(values, _SIZES), whole[name], rel_tol=1e-5)
                ]
                shown |= set() if math.isclose(*values, rel_tol=0.02) else {name}
    return {name: fitting[name][0] for name in shown if fitting[name]}


def _made_up(data: Dataset, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return random samples and targets in the form of the data's. The first part's are smaller."""
    scales = np.repeat([0.5, 2.0], _SIZES)

    def numbers(like: Array) -> Array:
        if like.dtype.kind != "f":
            return np.zeros((len(scales), *like.shape[1:]), like.dtype)
        return np.asarray((rng.random((*like.shape[:0:-1], len(scales))) * scales).T, like.dtype)

    x, y = numbers(data.train_x), numbers(data.train_y)
    if data.classes:
        y = np.asarray(rng.integers(data.classes, size=y.shape))
    return x, x if data.preparation.reconstructs else y
