"""Evaluates a model on the server's test samples."""

import logging

from device_agents.protocol.arrays import Arrays
from device_agents.tasks.base import Task
from device_agents.tasks.scoring import LARGEST_BATCH, last_value_metrics, metrics_of, score_of
from hgc_fl.data import Dataset

log = logging.getLogger(__name__)

CANNOT_COMPUTE = "the task's {} cannot be computed ({}); training goes on"


class Evaluator:
    """Computes a model's accuracy or errors, and its task's own metrics, on the test samples.

    A metric that fails is left out, with one warning, so that it cannot end the training.
    """

    def __init__(self, task: Task, dataset: Dataset) -> None:
        self._task, self._samples, self._label_std = (
            task,
            dataset.test,
            dataset.preparation.label_std,
        )
        self._baseline = last_value_metrics([dataset.last_value], dataset.classes)
        self._warned: set[str] = set()

    def __call__(self, arrays: Arrays) -> dict[str, float]:
        """Return the metrics of the model `arrays` by name, with "accuracy" if the task has one."""
        self._task.load(arrays)
        score = score_of(self._task, self._samples, LARGEST_BATCH, self._label_std)
        for what in score.errors.keys() - self._warned:
            self._warned.add(what)
            log.warning("%s", CANNOT_COMPUTE.format(what, repr(score.errors[what])))
        return metrics_of([score.sums]) | score.own | self._baseline
