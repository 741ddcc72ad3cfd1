"""Evaluates a model on the server's test samples."""

import logging
from collections.abc import Callable, Mapping

import numpy as np

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Arrays
from device_agents.shards.preparing.labels import IGNORED
from device_agents.tasks.base import Task
from hgc_fl.data import Dataset

log = logging.getLogger(__name__)

_BATCH_SAMPLES = 500


class Evaluator:
    """Computes a model's accuracy and its task's own metrics on the test samples.

    A metric that fails is left out, with one warning, so that it cannot end the training.
    """

    def __init__(self, task: Task, dataset: Dataset) -> None:
        self._task, self._x, self._y = task, dataset.test_x, dataset.test_y
        self._warned: set[str] = set()

    def __call__(self, arrays: Arrays) -> dict[str, float]:
        """Return the metrics of the model `arrays` by name, with "accuracy" if the task has one."""
        self._task.load(arrays)
        return self._or_warn("accuracy", self._accuracy) | self._or_warn(
            "metrics", self._task_metrics
        )

    def _or_warn(self, what: str, compute: Callable[[], Mapping[str, float]]) -> dict[str, float]:
        """Return the metrics from `compute`. If it raises, warn once about `what` and return {}."""
        try:
            return {str(name): float(value) for name, value in compute().items()}
        except Exception as error:
            if what not in self._warned:
                self._warned.add(what)
                log.warning("the task's %s cannot be computed (%r); training goes on", what, error)
            return {}

    def _accuracy(self) -> dict[str, float]:
        """Return {"accuracy": the fraction of test labels that are right}, or {} without one."""
        right, counted = 0.0, 0
        for start in range(0, len(self._y), _BATCH_SAMPLES):
            x, y = self._x[start : start + _BATCH_SAMPLES], self._y[start : start + _BATCH_SAMPLES]
            share = self._task.accuracy(as_inputs(x), y)
            if share is None:
                return {}
            labels = int(np.count_nonzero(y != IGNORED)) if self._task.classes else len(y)
            right, counted = right + float(share) * labels, counted + labels
        return {"accuracy": round(right / counted, 6)}

    def _task_metrics(self) -> Mapping[str, float]:
        if not self._task.has_metrics():
            return {}
        return self._task.metrics(as_inputs(self._x), self._y)
