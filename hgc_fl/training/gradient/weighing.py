"""Chooses what a shard weighs, so that the shards' gradients add up to that of the pooled rows."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.labels import IGNORED
from device_agents.shards.readers import some
from device_agents.tasks.base import Task
from hgc_fl.data import Dataset

_SAMPLES = 5
_NO_MEAN = (
    "the task's loss is no mean over samples, plain or weighted by class, so it cannot be split "
    "exactly; it is taken on each shard's batch, and the shards are weighted by their sizes"
)
_NOT_TRIED = (
    "the task's loss could not be tried on made-up labels, so the shards are weighted by their "
    "sizes; that is exact only for a plain mean over samples, and not with class weights"
)


class Weighing(NamedTuple):
    """Without `label_weights`, a shard weighs what it has samples."""

    label_weights: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


def weighing_for(task: Task, data: Dataset) -> Weighing:
    """Try the loss of a `TorchTask`. Nothing is known of one that has its own `gradient`."""
    from device_agents.tasks.torch_task import TorchTask

    if not isinstance(task, TorchTask) or type(task).gradient is not TorchTask.gradient:
        return Weighing()
    if type(task).loss is TorchTask.loss and not data.ignores:
        return Weighing()
    rng, shape = np.random.default_rng(0), data.train_y.shape[1:]
    x = as_inputs(np.resize(data.train_x[:_SAMPLES], (_SAMPLES, *data.input_shape)))
    if x.dtype.kind == "f":  # Those that stand for the devices' samples are all 0.
        x = x + rng.random(x.shape, np.float32) / 10
    with suppress(Exception), np.errstate(all="ignore"):
        trial = task.loss_trial(x)
        if not data.classes:
            splits = trial.splits(rng.random((_SAMPLES, *shape), np.float32), None)
            return Weighing() if splits else Weighing(notes=(_NO_MEAN,))
        weights = trial.class_weights(data.classes, shape)
        labels, alike = _telling_labels(weights, data, rng), np.allclose(weights, 1, 1e-5)
        if alike:
            weights = np.ones(data.classes)
        if (data.ignores or not alike) and trial.splits(labels, weights):
            return Weighing(tuple(weights.tolist()), () if alike else (_said(weights),))
        if trial.splits(labels, None):
            return Weighing()
        return Weighing(notes=(_NO_MEAN,))
    return Weighing(notes=(_NOT_TRIED,))


def _telling_labels(weights: Array, data: Dataset, rng: np.random.Generator) -> Array:
    """Return labels whose first two samples are as unlike the others in weight as can be."""
    counted = np.flatnonzero(weights > 0)
    by_weight = counted[np.argsort(weights[counted], kind="stable")]
    labels = rng.choice(counted, (_SAMPLES, *data.train_y.shape[1:]))
    labels[0], labels[1], labels[2:4] = by_weight[0], weights.argmin(), by_weight[-1]
    if data.ignores:
        labels.reshape(_SAMPLES, -1)[0, 1:] = IGNORED
    return np.asarray(labels, np.int64)


def _said(weights: Array) -> str:
    listed = some([f"{weight:.3g}" for weight in weights], 12)
    return f"the loss weights the classes {listed}; that acts on all shards together, as if pooled"
