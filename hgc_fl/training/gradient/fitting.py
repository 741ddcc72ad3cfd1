"""What can be seen of a task and its data, without running one on the other."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Arrays
from device_agents.shards.preparing.labels import IGNORED
from device_agents.tasks.base import Task
from hgc_fl.data import Dataset
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training

_TORCH_TASK = "device_agents.tasks.torch_task"


def module_of(task: Task) -> Any:
    """Return a `TorchTask`'s module, or None. It does not load torch for a task without."""
    loaded = sys.modules.get(_TORCH_TASK)
    return task._module if loaded and isinstance(task, loaded.TorchTask) else None


def has_embedding(task: Task) -> bool:
    if (module := module_of(task)) is None:
        return False
    nn = sys.modules["torch"].nn
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def unsettled_constants(task: Task, build: Callable[[], Task]) -> Arrays:
    """Return the constants of a new `task` that another process might not get from the same seed.

    They differ in a second build, or were made outside the task, so that both builds share them.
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


def with_tied(task: Task, arrays: Arrays) -> Arrays:
    """Return `arrays` under all their names. A `.safetensors` file has only one of each."""
    found = {task.tied.get(name, name): array for name, array in arrays.items()}
    return found | {name: found[first] for name, first in task.tied.items() if first in found}


def require_one_class_each(data: Dataset, training: Training) -> None:
    if data.classes and data.train_y.ndim == 1:
        return
    fix = "save y.astype(int), or y.argmax(axis=1) if the labels are one-hot"
    if data.label:
        fix = 'name a column of classes as label, or set label-type = "class"'
    raise InputError(
        f"{training.dataset}: {training.task} needs one integer label for each sample of dataset; "
        f"{fix}; to predict amounts, write a task of your own"
    )


def require_a_loss(task: Task, data: Dataset, source: str) -> None:
    """Cross-entropy takes floats for the probabilities of classes, and would train on any."""
    y, default = data.train_y, sys.modules[_TORCH_TASK].TorchTask
    if data.classes or type(task).loss is not default.loss:  # type: ignore[attr-defined]
        return
    if type(task).gradient is default.gradient and (y[0].size == 1 or y.min() < 0 or y.max() > 1):
        raise InputError(
            f"{source}: the labels are amounts, and the task's loss is cross-entropy; "
            'give the task a loss such as mse_loss, or set label-type = "class"'
        )


def remarks(task: Task, data: Dataset, training: Training, constants: Arrays) -> list[str]:
    """Return what is allowed, but may not be what the user meant."""
    notes, shape, module = [], data.input_shape, module_of(task)
    name = Path(training.dataset).name
    if module is not None and len(shape) == 3 and shape[2] in (1, 3, 4) and shape[0] > 4:
        notes.append(
            f"{name}: samples of {shape} look like images with their channels last, and torch "
            "wants them first; unless the model turns them, save x.transpose(0, 3, 1, 2)"
        )
    if data.ignores and module is None:
        notes.append(f"{name}: shards are weighted by samples, however many labels are {IGNORED}")
    if module is not None and not module.training:
        notes.append(
            "the module is in eval mode, and trains in it; if not meant, return it .train()"
        )
    if constants:
        notes.append(
            f"the workers are sent the server's {', '.join(constants)}, which model.npz lacks; "
            "use register_buffer for a constant that is random"
        )
    if training.optimizer != "sgd" and training.momentum != Training().momentum:
        notes.append(f"momentum is for sgd; {training.optimizer} has the betas 0.9 and 0.999")
    return notes
