"""Checks of a task and its data that need no forward pass. `dry_run.py` has those that do."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Arrays
from device_agents.shards.preparing.labels import IGNORED
from device_agents.tasks.base import Task
from device_agents.tasks.registry import ALSO_FOR_REGRESSION
from hgc_fl.data import Dataset
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training

_TORCH_TASK = "device_agents.tasks.torch_task"


def module_of(task: Task) -> Any:
    """Return a `TorchTask`'s module, or None for another task, without importing torch."""
    loaded = sys.modules.get(_TORCH_TASK)
    return task._module if loaded and isinstance(task, loaded.TorchTask) else None


def has_embedding(task: Task) -> bool:
    """Return whether the task's torch module has an embedding layer, and so takes tokens."""
    if (module := module_of(task)) is None:
        return False
    nn = sys.modules["torch"].nn
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def unreproducible_constants(task: Task, build: Callable[[], Task]) -> Arrays:
    """Return the constants of a new `task` that a worker might not get from the same seed.

    `build` makes the task a second time. A constant is returned if it differs there, or if both
    tasks share its memory, which shows that it was made outside the task and its seed.
    """
    own = {
        name: array
        for name, array in task.constants().items()
        if array.dtype.kind in "biuf" and array.itemsize <= 8
    }
    again = build().constants() if own else {}
    return {
        name: array.copy()
        for name, array in own.items()
        if np.may_share_memory(array, again[name]) or array.tobytes() != again[name].tobytes()
    }


def with_tied_names(task: Task, arrays: Arrays) -> Arrays:
    """Return `arrays` with each tied weight under all of its names.

    A `.safetensors` file stores a tied weight under only one name.
    """
    found = {task.tied.get(name, name): array for name, array in arrays.items()}
    return found | {name: found[first] for name, first in task.tied.items() if first in found}


def require_labels_for_built_in(data: Dataset, training: Training) -> None:
    """Raise `InputError` unless each sample has one label of a kind that the task can learn."""
    y = data.train_y
    if data.preparation.reconstructs:
        raise InputError(
            f'label-type = "input" needs a task of your own, since {training.task} would only copy '
            "its input; docs/forecasting.md has an autoencoder"
        )
    if data.classes and y.ndim == 1:
        return
    if training.task in ALSO_FOR_REGRESSION:
        if not data.classes and y[0].size == 1:
            return
        raise InputError(
            f"{training.dataset}: {training.task} needs one label for each sample, and these have "
            f"the shape {y.shape[1:]}; save y.argmax(axis=1) if the labels are one-hot, or write a "
            "task of your own"
        )
    fix = "save y.astype(int), or y.argmax(axis=1) if the labels are one-hot"
    if data.label:
        fix = 'set `label` to a column of classes, or set label-type = "class"'
    raise InputError(
        f"{training.dataset}: {training.task} predicts classes, so it needs one integer label for "
        f'each sample; {fix}; for regression, set task = "linear"'
    )


def require_suitable_loss(task: Task, data: Dataset, source: str) -> None:
    """Raise `InputError` if a `TorchTask` would apply cross-entropy to regression targets.

    Cross-entropy takes floats for the probabilities of classes, so it would train without an error.
    """
    y, default = data.train_y, sys.modules[_TORCH_TASK].TorchTask
    if data.classes or type(task).loss is not default.loss:  # type: ignore[attr-defined]
        return
    if type(task).gradient is default.gradient and (y[0].size == 1 or y.min() < 0 or y.max() > 1):
        raise InputError(
            f"{source}: the labels are regression targets, but the task's loss is cross-entropy; "
            'give the task a loss such as mse_loss, or set label-type = "class"'
        )


def remarks(task: Task, data: Dataset, training: Training, constants: Arrays) -> list[str]:
    """Return notes on what is allowed in a task or its data, but may not be what the user meant."""
    notes, shape, module = [], data.input_shape, module_of(task)
    name = Path(training.dataset).name
    if module is not None and len(shape) == 3 and shape[2] in (1, 3, 4) and shape[0] > 4:
        notes.append(
            f"{name}: samples of {shape} look like images with their channels last, but torch "
            "expects them first; unless the model transposes them, save x.transpose(0, 3, 1, 2)"
        )
    if data.ignores and module is None:
        notes.append(
            f"{name}: each shard is weighted by its number of samples, so labels of {IGNORED}, "
            "which mark what to ignore, still count towards its weight"
        )
    if module is not None and not module.training:
        notes.append(
            "the task's model() returns a module in eval mode, so it also trains in eval mode; "
            "if that is not meant, return module.train()"
        )
    if constants:
        notes.append(
            f"the seed does not determine the task's {', '.join(constants)}, so the workers are "
            "sent the server's values, which model.npz will not hold; use register_buffer for a "
            "constant that is random"
        )
    if training.optimizer != "sgd" and training.momentum != Training().momentum:
        notes.append(
            f"`momentum` is ignored, since it applies only to sgd; {training.optimizer} uses the "
            "betas 0.9 and 0.999"
        )
    return notes
