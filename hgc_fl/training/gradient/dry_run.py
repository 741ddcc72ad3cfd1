"""Dry-runs a task on a few samples before any device starts.

If the task fails, likely fixes are tried on the data, so an error suggests only one that works.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.tasks.base import Task, as_inputs
from hgc_fl.data import Dataset
from hgc_fl.errors import InputError
from hgc_fl.training.gradient.checks import require_suitable_loss

Build = Callable[[Dataset], Task]
Fix = tuple[str, Dataset]
"""Advice to the user, and the data as it would be after following that advice."""

_SAMPLES = 5
"""The dry run's batch size. It is no usual number of channels, so a wrong axis shows up."""


def dry_run_task(task: Task, data: Dataset, build: Build, source: str) -> list[str]:
    """Compute one gradient on a few samples, and return any notes for the user.

    Raises `InputError` if the loss does not suit the labels, or if the task fails and a change to
    the data would mend that. Any other failure is only a note, since the task may still work on the
    workers. `build` makes the task for changed data, and `source` names the data in messages.
    """
    notes = []
    try:
        _compute_gradient(task, _first_samples(data))
    except UserWarning as warning:
        raise InputError(
            f"{source}: the task's output and target differ in shape, so its loss compares every "
            f"output with every target ({str(warning).partition('. ')[0]}); in the task's loss(), "
            "use output.reshape(target.shape)"
        ) from None
    except Exception as error:
        raise_if_fixable(data, build, source, error)
        notes.append(
            f"the task's dry run failed on the server ({_first_line(error)}); the run goes on, in "
            "case it works on the workers"
        )
    require_suitable_loss(task, data, source)
    return notes


def raise_if_fixable(data: Dataset, build: Build, source: str, error: Exception) -> None:
    """Raise `InputError` with the first fix to the data that gets rid of `error`, if one does."""
    few = _first_samples(data)
    samples, labels = list(_fixes_to_samples(few)), list(_fixes_to_labels(few, data.train_y))
    both = (
        (f"{first}, and {second}", replace(other, train_x=one.train_x))
        for (first, one), (second, other) in product(samples, labels)
    )
    x, y = data.train_x, data.train_y
    for fix, changed in chain(samples, labels, both):
        if _task_works(build, changed):
            raise InputError(
                f"{source}: the task cannot take x of {x.dtype} {x.shape} with y of {y.dtype} "
                f"{y.shape} ({_first_line(error)}); {fix}"
            ) from error


def _first_samples(data: Dataset) -> Dataset:
    return replace(data, train_x=data.train_x[:_SAMPLES], train_y=data.train_y[:_SAMPLES])


def _task_works(build: Build, data: Dataset) -> bool:
    """Return whether a task that is built for `data` can compute a gradient on it."""
    try:
        task = build(data)
        require_suitable_loss(task, data, "")
        task.load(task.initial_arrays(0))
        _compute_gradient(task, data)
    except Exception:
        return False
    return True


def _compute_gradient(task: Task, data: Dataset) -> None:
    """Compute a gradient and discard it. Torch's warning about a broadcast target is raised."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size", UserWarning)
        task.gradient(as_inputs(data.train_x.copy()), data.train_y.copy(), np.random.default_rng(0))


def _fixes_to_samples(data: Dataset) -> Iterator[Fix]:
    """Yield the samples with other axes or another type, the likeliest fix first."""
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
    for (words, rearranged), dtype in product(layouts.items(), ("", *types)):
        if dtype or words != "x":
            fix = f"save {words}" + (f".astype({dtype!r})" if dtype else "")
            yield fix, replace(data, train_x=np.ascontiguousarray(rearranged, dtype or None))
    if x.dtype == np.uint8:
        yield "set pixels = false", replace(data, train_x=x.astype(np.int32))


def _fixes_to_labels(data: Dataset, all_labels: Array) -> Iterator[Fix]:
    """Yield the labels in other forms. `all_labels` are those of the whole training set."""
    y = data.train_y
    if y.ndim == 2 and np.isin(all_labels, (0, 1)).all() and (all_labels.sum(axis=1) == 1).all():
        yield "save y.argmax(axis=1)", replace(data, train_y=y.argmax(axis=1), classes=y.shape[1])
    if data.classes:
        floats = y.astype(np.float32)
        yield 'set label-type = "number"', replace(data, train_y=floats, classes=0)
        yield "in the task's loss(), use target.float()", replace(data, train_y=floats)
        column = replace(data, train_y=floats[:, None])
        yield "in the task's loss(), use target.float()[:, None]", column
        return
    if np.array_equal(all_labels, np.rint(all_labels)):
        names = np.unique(all_labels)
        numbers = np.searchsorted(names, y[:, 0] if y.shape[1:] == (1,) else y)
        yield 'set label-type = "class"', replace(data, train_y=numbers, classes=len(names))
    if y.ndim == 1:
        yield "in the task's loss(), use target[:, None]", replace(data, train_y=y[:, None])


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]
