"""Finds and builds a task from its name: a built-in one, or `package.module:Class`."""

from __future__ import annotations

import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

from device_agents.tasks.base import Task, seed_generators

BUILT_IN = {
    "logistic": "device_agents.tasks.logistic:Logistic",
    "linear": "device_agents.tasks.dense:Linear",
    "mlp": "device_agents.tasks.dense:Mlp",
    "cnn": "device_agents.tasks.cnn:Cnn",
}
IN_NUMPY = ("logistic", "linear", "mlp")
ALSO_FOR_REGRESSION = ("linear", "mlp")
"""The built-in tasks that take regression targets, which are standardized for them."""


def resolve(reference: str, folder: Path | None = None) -> object:
    """Import `package.module:name`, looking in `folder` first."""
    if folder is not None and str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    module, _, name = reference.partition(":")
    found: object = reduce(getattr, name.split("."), import_module(module))
    return found


def load_task(
    name: str, input_shape: tuple[int, ...], classes: int, folder: Path | None = None, seed: int = 0
) -> Task:
    """Build a task from seeded generators, so that its random constants are the same everywhere."""
    kind = resolve(BUILT_IN.get(name, name), folder)
    if not (isinstance(kind, type) and issubclass(kind, Task)):
        raise TypeError(f"{name} is not a subclass of device_agents.tasks.TorchTask or Task")
    if name not in BUILT_IN:
        seed_generators(seed)
    return kind(input_shape, classes)
