"""Scores a model on test samples, as sums that can be added up over devices."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from device_agents.protocol.arrays import Array, Arrays, pack, unpack
from device_agents.shards.preparing.labels import IGNORED
from device_agents.tasks.base import SampleSet, Task

LARGEST_BATCH = 500


@dataclass
class Score:
    """What a test of some `examples` has found.

    `sums` has the counts of `labels` and of those that are `right`, or of `values` with the sums of
    their `squared` and `absolute` errors. `own` has the task's own metrics, which are no sums.
    `errors` says, for "accuracy" or "metrics", why that could not be computed.
    """

    examples: int
    sums: dict[str, float] = field(default_factory=dict)
    own: dict[str, float] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)


def scoring(
    task: Task, samples: SampleSet, batch_size: int, label_std: float = 1.0
) -> Generator[None, None, Score]:
    """Score the task's loaded model, and pause before each batch.

    Errors are multiplied by `label_std`, which undoes the targets' standardization. A sample of a
    class that the model lacks is wrong, and the task never sees it.
    """
    score, batches = Score(len(samples)), []
    sums: Counter[str] = Counter()
    for start in range(0, len(samples), batch_size):
        yield
        rows = np.arange(start, min(start + batch_size, len(samples)))
        x, y = samples.take(rows)
        if task.classes and (y >= task.classes).any():
            is_known = (y < task.classes).reshape(len(y), -1).all(axis=1)
            sums["unknown"] += y[~is_known].size
            rows, x, y = rows[is_known], x[is_known], y[is_known]
        batches.append(rows)
        try:
            if len(rows) and not score.errors:
                sums.update(_sums_of(task, x, y, label_std))
        except Exception as error:
            score.errors["accuracy"] = error
    if (unknown := sums.pop("unknown", 0)) and (sums or unknown >= len(samples)):
        sums.update(labels=unknown, right=0)
    score.sums = {} if score.errors else dict(sums)
    try:
        if task.has_metrics() and (batches := [rows for rows in batches if len(rows)]):
            own = yield from task._metrics_in_steps(samples, batches)
            score.own = {str(name): float(value) for name, value in own.items()}
    except Exception as error:
        score.errors["metrics"] = error
    return score


def packed_model(arrays: Arrays, constants: Arrays) -> bytes:
    """Return a model and its task's constants as the file that a worker fetches to test them."""
    named = {f"model/{name}": array for name, array in arrays.items()}
    return pack({**named, **{f"constant/{name}": array for name, array in constants.items()}})


def load_packed(task: Task, data: memoryview) -> None:
    """Load what `packed_model` has made into a task."""
    found: dict[str, Arrays] = {"model": {}, "constant": {}}
    for path, array in unpack(data).items():
        kind, _, name = path.partition("/")
        found[kind][name] = array
    if found["constant"]:
        task.load_constants(found["constant"])
    task.load(found["model"])


def score_of(task: Task, samples: SampleSet, batch_size: int, label_std: float = 1.0) -> Score:
    """Return the result of `scoring`, without a pause."""
    steps = scoring(task, samples, batch_size, label_std)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            score: Score = end.value
            return score


def last_value_metrics(parts: Iterable[Mapping[str, float]], classes: int) -> dict[str, float]:
    """Return the metrics of repeating the last label, from the `last_value` of some series."""
    if classes:
        parts = ({"labels": p.get("values", 0), "right": p.get("right", 0)} for p in parts)
    return {f"last_value_{name}": value for name, value in metrics_of(parts).items()}


def metrics_of(parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Return the accuracy, RMSE and MAE that some `Score.sums` have together, where they do."""
    sums: Counter[str] = Counter()
    for part in parts:
        sums.update(part)
    found = {"accuracy": round(sums["right"] / sums["labels"], 6)} if sums["labels"] else {}
    if count := sums["values"]:
        found.update(rmse=math.sqrt(sums["squared"] / count), mae=sums["absolute"] / count)
    return found


def _sums_of(task: Task, x: Array, y: Array, label_std: float) -> dict[str, float]:
    sums: dict[str, float] = {}
    if (share := task.accuracy(x, y)) is not None:
        labels = int(np.count_nonzero(y != IGNORED)) if task.classes else len(y)
        sums.update(labels=labels, right=float(share) * labels)
    predicted = None if task.classes else task.predict(x)
    if predicted is not None and np.size(predicted) == y.size:
        errors = label_std * (np.ravel(predicted).astype(np.float64) - y.ravel())
        sums.update(
            values=y.size, squared=float(errors @ errors), absolute=float(abs(errors).sum())
        )
    return sums
