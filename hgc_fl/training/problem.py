"""What gradient training works on: a task and its data, loaded and checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Array, Arrays
from device_agents.protocol.messages import Job
from device_agents.tasks.base import Task
from device_agents.tasks.registry import BUILT_IN, load_task
from hgc_fl.data import Dataset, load_dataset, split
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.tables import Training

_EVALUATION_BATCH = 500


@dataclass(frozen=True)
class Problem:
    """`training` is the table that it was loaded from, and `code` the folder of a user's task."""

    training: Training
    code: Path | None
    job: Job
    task: Task
    dataset: Dataset
    indices: list[Array]
    initial: Arrays

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        training = fleet.training
        if training.task.startswith("__main__:"):
            raise InputError(
                f"task = {training.task!r} cannot be imported by the workers; "
                "move the class to a module of its own"
            )
        dataset = load_dataset(training.dataset, training.data_dir)
        indices = split(dataset, fleet.shards, training.non_iid, training.seed)
        shape, classes = dataset.input_shape, dataset.classes
        if training.task in BUILT_IN and (not classes or dataset.train_y.ndim != 1):
            raise InputError(
                f"{training.dataset}: {training.task} needs one integer label for each sample of "
                "dataset; save y.astype(int), or y.argmax(axis=1) if the labels are one-hot"
            )
        with _loading(fleet):
            task = load_task(training.task, shape, classes, code_folder(fleet))
            initial = task.initial_arrays(training.seed)
        job = Job(training.task, training.seed, fleet.shards, training.batch_size, shape, classes)
        return cls(training, code_folder(fleet), job, task, dataset, indices, initial)

    def starting_from(self, arrays: Arrays, source: str) -> Self:
        """Return this problem with another first model, which must have the task's arrays."""
        for name in sorted(self.initial.keys() | arrays.keys()):
            given, own = (a[name].shape if name in a else "missing" for a in (arrays, self.initial))
            if given != own:
                raise InputError(
                    f"{source}: array {name!r} is {given} here and {own} in the task; "
                    "give it the arrays of the same model"
                )
        return replace(
            self, initial={n: arrays[n].astype(a.dtype) for n, a in self.initial.items()}
        )

    @property
    def length(self) -> int:
        """The number of elements in a contribution."""
        return sum(a.size for name, a in self.initial.items() if name not in self.task.frozen)

    def shard(self, index: int) -> Arrays:
        rows = self.indices[index]
        return {"x": self.dataset.train_x[rows], "y": self.dataset.train_y[rows]}

    def accuracy(self, arrays: Arrays) -> float | None:
        """Return the accuracy of the model `arrays` on the test samples."""
        self.task.load(arrays)
        x, y, right = self.dataset.test_x, self.dataset.test_y, 0.0
        for start in range(0, len(y), _EVALUATION_BATCH):
            rows = slice(start, start + _EVALUATION_BATCH)
            share = self.task.accuracy(as_inputs(x[rows]), y[rows])
            if share is None:
                return None
            right += share * len(y[rows])
        return round(right / len(y), 6)


def code_folder(fleet: Fleet) -> Path | None:
    """Return the folder that holds the module of a user's task, unless that is installed.

    It is looked for beside the fleet file, in a kit's `code` folder, and in the working directory.
    """
    if fleet.training.task in BUILT_IN:
        return None
    top = fleet.training.task.partition(":")[0].partition(".")[0]
    for folder in (fleet.folder, fleet.folder / "code", Path.cwd()):
        if (folder / f"{top}.py").is_file() or (folder / top).is_dir():
            return folder
    return None


@contextmanager
def _loading(fleet: Fleet) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        fix = "correct the task"
        if isinstance(error, ModuleNotFoundError):
            torch = error.name == "torch"
            fix = "run `pip install torch`" if torch else "install it, or put it beside this file"
        raise InputError(
            f"{fleet.source}: task = {fleet.training.task!r} does not load "
            f"({type(error).__name__}: {error}); {fix}"
        ) from error
