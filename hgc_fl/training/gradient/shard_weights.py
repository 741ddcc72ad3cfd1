"""Chooses the shards' weights, so that their gradients add up to that of the pooled data."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.labels import IGNORED
from device_agents.shards.readers import some
from device_agents.tasks.base import Task, as_inputs
from hgc_fl.data import Dataset

_SAMPLES = 5
_NOT_A_MEAN_NOTE = (
    "the task's loss is not a mean over samples, with or without class weights, so it cannot be "
    "split exactly into shards; it is computed on each shard's batch, and the shards are "
    "weighted by their sizes"
)
_DRY_RUN_FAILED_NOTE = (
    "the task's loss could not be tried on made-up labels, so the shards are weighted by their "
    "sizes; that is exact only for a plain mean over samples, and not with class weights"
)


class ShardWeighting(NamedTuple):
    """How shards are weighted: by the class weights of their labels, or else by their sizes.

    `label_weights` has each class's weight, or is empty. `notes` are for the user.
    """

    label_weights: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


def choose_shard_weighting(task: Task, data: Dataset) -> ShardWeighting:
    """Return the shard weighting that suits a task's loss, found by a dry run on made-up labels.

    Only the `loss` of a `TorchTask` can be examined. A task with its own `gradient` gets weights by
    size.
    """
    from device_agents.tasks.torch_task import TorchTask

    if not isinstance(task, TorchTask) or type(task).gradient is not TorchTask.gradient:
        return ShardWeighting()
    if type(task).loss is TorchTask.loss and not data.ignores:
        return ShardWeighting()
    rng, shape = np.random.default_rng(0), data.train_y.shape[1:]
    x = as_inputs(np.resize(data.train_x[:_SAMPLES], (_SAMPLES, *data.input_shape)))
    if x.dtype.kind == "f":  # The placeholders for the devices' samples are all 0.
        x = x + rng.random(x.shape, np.float32) / 10
    with suppress(Exception), np.errstate(all="ignore"):
        loss = task.loss_trial(x)
        if not data.classes:
            splits = loss.splits_exactly(rng.random((_SAMPLES, *shape), np.float32), None)
            return ShardWeighting() if splits else ShardWeighting(notes=(_NOT_A_MEAN_NOTE,))
        weights = loss.class_weights(data.classes, shape)
        labels, uniform = (
            _labels_of_unequal_weight(weights, data, rng),
            np.allclose(weights, 1, 1e-5),
        )
        if uniform:
            weights = np.ones(data.classes)
        if (data.ignores or not uniform) and loss.splits_exactly(labels, weights):
            return ShardWeighting(
                tuple(weights.tolist()), () if uniform else (_class_weights_note(weights),)
            )
        if loss.splits_exactly(labels, None):
            return ShardWeighting()
        return ShardWeighting(notes=(_NOT_A_MEAN_NOTE,))
    return ShardWeighting(notes=(_DRY_RUN_FAILED_NOTE,))


def _labels_of_unequal_weight(weights: Array, data: Dataset, rng: np.random.Generator) -> Array:
    """Return a batch of labels whose first two samples weigh least, and whose next two weigh most.

    Splitting such a batch shows most clearly whether the loss uses the class `weights`.
    """
    counted = np.flatnonzero(weights > 0)
    by_weight = counted[np.argsort(weights[counted], kind="stable")]
    labels = rng.choice(counted, (_SAMPLES, *data.train_y.shape[1:]))
    labels[0], labels[1], labels[2:4] = by_weight[0], weights.argmin(), by_weight[-1]
    if data.ignores:
        labels.reshape(_SAMPLES, -1)[0, 1:] = IGNORED
    return np.asarray(labels, np.int64)


def _class_weights_note(weights: Array) -> str:
    listed = some([f"{weight:.3g}" for weight in weights], 12)
    return (
        f"the loss has the class weights {listed}; they apply across all shards, as if the data "
        "were pooled"
    )
