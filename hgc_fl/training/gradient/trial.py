"""Tries a task on a few samples before any device starts, and finds the change that makes it work.

The fix that a refusal names is one that was tried and did work.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Array
from device_agents.tasks.base import Task
from hgc_fl.data import Dataset
from hgc_fl.errors import InputError
from hgc_fl.training.gradient.fitting import require_a_loss

Build = Callable[[Dataset], Task]
Change = tuple[str, Dataset]
"""A fix in words, and the data after it."""

_SAMPLES = 5
"""No usual number of channels, so that the batch's axis is not mistaken for another."""


def try_task(task: Task, data: Dataset, build: Build, source: str) -> list[str]:
    """Raise `InputError` if the data must be changed for the task, or else return what to note."""
    notes = []
    try:
        _gradient(task, _few(data))
    except UserWarning as warning:
        raise InputError(
            f"{source}: the task's loss compares every output with every target "
            f"({str(warning).partition('. ')[0]}); in loss, use output.reshape(target.shape)"
        ) from None
    except Exception as error:
        refuse_with_fix(data, build, source, error)
        notes.append(f"the task fails on the server ({_line(error)}); trying it on the workers")
    require_a_loss(task, data, source)
    return notes


def refuse_with_fix(data: Dataset, build: Build, source: str, error: Exception) -> None:
    """Raise `InputError` if some change to the data gets rid of `error`."""
    few = _few(data)
    samples, labels = list(_of_samples(few)), list(_of_labels(few, data.train_y))
    both = (
        (f"{first}, and {second}", replace(other, train_x=one.train_x))
        for (first, one), (second, other) in product(samples, labels)
    )
    x, y = data.train_x, data.train_y
    for fix, changed in chain(samples, labels, both):
        if _works(build, changed):
            raise InputError(
                f"{source}: the task cannot take x of {x.dtype} {x.shape} with y of {y.dtype} "
                f"{y.shape} ({_line(error)}); {fix}"
            ) from error


def _few(data: Dataset) -> Dataset:
    return replace(data, train_x=data.train_x[:_SAMPLES], train_y=data.train_y[:_SAMPLES])


def _works(build: Build, data: Dataset) -> bool:
    try:
        task = build(data)
        require_a_loss(task, data, "")
        task.load(task.initial_arrays(0))
        _gradient(task, data)
    except Exception:
        return False
    return True


def _gradient(task: Task, data: Dataset) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size", UserWarning)
        task.gradient(as_inputs(data.train_x.copy()), data.train_y.copy(), np.random.default_rng(0))


def _of_samples(data: Dataset) -> Iterator[Change]:
    x = data.train_x
    layouts = {"x": x}
    if x.ndim > 2:
        axes = (0, x.ndim - 1, *range(1, x.ndim - 1))
        layouts[f"x.transpose{axes}"] = x.transpose(axes)
    if x.ndim == 4:
        layouts = dict(reversed(layouts.items())) if x.shape[-1] <= 4 else layouts
    else:
        layouts["x[:, None]"] = x[:, None]
    if x.ndim > 2:
        layouts["x.reshape(len(x), -1)"] = x.reshape(len(x), -1)
    types = [] if x.dtype.kind == "f" or x.dtype == np.uint8 else ["float32"]
    if x.dtype not in (np.int64, np.uint8) and np.array_equal(x, np.rint(x)):
        types.insert(0, "int64")
    for (words, laid), dtype in product(layouts.items(), ("", *types)):
        if dtype or words != "x":
            fix = f"save {words}" + (f".astype({dtype!r})" if dtype else "")
            yield fix, replace(data, train_x=np.ascontiguousarray(laid, dtype or None))
    if x.dtype == np.uint8:
        yield "set pixels = false", replace(data, train_x=x.astype(np.int32))


def _of_labels(data: Dataset, everything: Array) -> Iterator[Change]:
    y = data.train_y
    if y.ndim == 2 and np.isin(everything, (0, 1)).all() and (everything.sum(axis=1) == 1).all():
        yield "save y.argmax(axis=1)", replace(data, train_y=y.argmax(axis=1), classes=y.shape[1])
    if data.classes:
        floats = y.astype(np.float32)
        yield 'set label-type = "number"', replace(data, train_y=floats, classes=0)
        yield "in loss, use target.float()", replace(data, train_y=floats)
        column = replace(data, train_y=floats[:, None])
        yield "in loss, use target.float()[:, None]", column
        return
    if np.array_equal(everything, np.rint(everything)):
        names = np.unique(everything)
        numbers = np.searchsorted(names, y[:, 0] if y.shape[1:] == (1,) else y)
        yield 'set label-type = "class"', replace(data, train_y=numbers, classes=len(names))
    if y.ndim == 1:
        yield "in loss, use target[:, None]", replace(data, train_y=y[:, None])


def _line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]
