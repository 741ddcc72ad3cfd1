"""A model's figures on the test samples. One that cannot be computed is absent, with a warning."""

import logging
from collections.abc import Callable, Mapping

import numpy as np

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Arrays
from device_agents.shards.preparing.labels import IGNORED
from device_agents.tasks.base import Task
from hgc_fl.data import Dataset

log = logging.getLogger(__name__)

_BATCH = 500


class Evaluator:
    def __init__(self, task: Task, dataset: Dataset) -> None:
        self._task, self._x, self._y = task, dataset.test_x, dataset.test_y
        self._warned: set[str] = set()

    def __call__(self, arrays: Arrays) -> dict[str, float]:
        """Return "accuracy", if there is one, and the task's own metrics."""
        self._task.load(arrays)
        return self._guarded("accuracy", self._accuracy) | self._guarded("metrics", self._own)

    def _guarded(self, what: str, compute: Callable[[], Mapping[str, float]]) -> dict[str, float]:
        try:
            return {str(name): float(value) for name, value in compute().items()}
        except Exception as error:
            if what not in self._warned:
                self._warned.add(what)
                log.warning("the task's %s cannot be computed (%r); training goes on", what, error)
            return {}

    def _accuracy(self) -> dict[str, float]:
        right, counted = 0.0, 0
        for start in range(0, len(self._y), _BATCH):
            x, y = self._x[start : start + _BATCH], self._y[start : start + _BATCH]
            share = self._task.accuracy(as_inputs(x), y)
            if share is None:
                return {}
            labels = int(np.count_nonzero(y != IGNORED)) if self._task.classes else len(y)
            right, counted = right + float(share) * labels, counted + labels
        return {"accuracy": round(right / counted, 6)}

    def _own(self) -> Mapping[str, float]:
        if not self._task.has_metrics():
            return {}
        return self._task.metrics(as_inputs(self._x), self._y)
