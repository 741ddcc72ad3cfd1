"""What gradient training works on: a task and its data, loaded and checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from device_agents.predicting.saved import model_format_of
from device_agents.protocol.arrays import Array, Arrays
from device_agents.protocol.messages import Job
from device_agents.tasks.base import Task
from device_agents.tasks.registry import BUILT_IN, load_task
from device_agents.wording import plural
from hgc_fl.data import Dataset, load_dataset, split
from hgc_fl.data.remarks import warnings_about
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.tables import DATASETS, Training
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.device_data import DeviceData
from hgc_fl.training.gradient import checks, dry_run
from hgc_fl.training.gradient.evaluation import Evaluator
from hgc_fl.training.gradient.layout import layout_of
from hgc_fl.training.gradient.on_devices import (
    ON_DEVICES,
    TOKENS_NOTE,
    agree_on_preparation,
    read_options_of,
)
from hgc_fl.training.gradient.saved_weights import read_weights
from hgc_fl.training.gradient.shard_weights import ShardWeighting, choose_shard_weighting


@dataclass(frozen=True)
class Problem:
    """A task with its data and its first model, checked and ready for gradient training.

    `training` is the table that it was loaded from, and `code` the folder of a user's task.
    `indices` has the rows of each shard in `dataset`, and `initial` is the model before round 1.
    """

    training: Training
    code: Path | None
    job: Job
    task: Task
    dataset: Dataset
    indices: list[Array]
    initial: Arrays
    constants: Arrays = field(default_factory=dict)
    """The task's constants that the seed does not determine, which the workers must be sent."""
    notes: tuple[str, ...] = ()
    on_devices: DeviceData | None = None
    """If it is set, `dataset` is only for testing, and there are no `indices`."""

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        """Load the fleet's task and the server's dataset, and split the dataset into shards."""
        dataset, training = dataset_of(fleet), fleet.training
        shards = training.shards or min(fleet.shards, len(dataset.training))
        if shards < fleet.shards:
            dataset = dataset.noting(
                f"there are only enough training samples for {plural(shards, 'shard')}"
            )
        indices = split(dataset, shards, training.non_iid, training.seed, training.dirichlet)
        notes = tuple(f"{Path(training.dataset).name}: {note}" for note in dataset.notes)
        return cls._checked(fleet, replace(dataset, notes=notes), shards, indices)

    @classmethod
    def of_devices(cls, data: DeviceData, saved: str | None) -> Self:
        """Return the problem for data that lives on the devices, once they have been surveyed.

        `saved` is the preparation in the checkpoint of a resumed run.
        """
        fleet = data.fleet
        dataset = agree_on_preparation(data, saved, partial(_takes_tokens, fleet))
        named = replace(fleet, training=fleet.training.model_copy(update={"dataset": ON_DEVICES}))
        problem = cls._checked(named, dataset, fleet.shards, [])
        job = problem.job._replace(data=dataset.preparation.to_text())
        return replace(problem, job=job, on_devices=data)

    @classmethod
    def _checked(cls, fleet: Fleet, dataset: Dataset, shards: int, indices: list[Array]) -> Self:
        """Build the task, check it and dry-run it on `dataset`, and load any `initial-model`."""
        training, build = fleet.training, partial(_build_task, fleet)
        if training.task.startswith("__main__:"):
            raise InputError(
                f"task = {training.task!r} cannot be imported by the workers; "
                "move the class to a module of its own"
            )
        if training.task in BUILT_IN:
            checks.require_labels_for_built_in(dataset, training)
        with _task_errors(fleet):
            try:
                task = build(dataset)
            except (ValueError, RuntimeError) as error:
                dry_run.raise_if_fixable(dataset, build, training.dataset, error)
                raise
            constants = checks.unreproducible_constants(task, partial(build, dataset))
            initial = task.initial_arrays(training.seed)
            task.load_constants(constants)
        notes = list(dataset.notes)
        notes += checks.remarks(task, dataset, training, constants)
        weighting = ShardWeighting()
        if checks.module_of(task) is not None:
            task.load(initial)
            notes += dry_run.dry_run_task(task, dataset, build, training.dataset)
            weighting = choose_shard_weighting(task, dataset)
            notes += weighting.notes
        shape, classes = dataset.input_shape, dataset.classes
        job = Job(training.task, training.seed, shards, training.batch_size, shape, classes)
        job = job._replace(label_weights=weighting.label_weights)
        code = code_folder(fleet)
        problem = cls(training, code, job, task, dataset, indices, initial, constants, tuple(notes))
        if path := training.initial_model:
            arrays = read_weights(Path(path), initial)
            if arrays.keys() == set(problem.trained_names):  # An adapter, for the task's own base.
                arrays = initial | arrays
            return problem.starting_from(arrays, path)
        return problem

    def starting_from(self, arrays: Arrays, source: str) -> Self:
        """Return this problem with `arrays` as its first model.

        Raises `InputError`, which names `source`, unless they have the task's names and shapes.
        """
        arrays = checks.with_tied_names(self.task, arrays)
        for name in sorted(self.initial.keys() | arrays.keys()):
            given, own = (a[name].shape if name in a else "missing" for a in (arrays, self.initial))
            if given != own:
                raise InputError(
                    f"{source}: array {name!r} is {given} in this initial model and {own} in the "
                    "task; give the arrays of the same model"
                )
        return replace(
            self, initial={n: arrays[n].astype(a.dtype) for n, a in self.initial.items()}
        )

    @property
    def length(self) -> int:
        """The number of elements in a contribution."""
        return sum(a.size for name, a in self.initial.items() if name not in self.task.frozen)

    @property
    def title(self) -> str:
        return f"{self.training.task} on {Path(self.training.dataset).name}"

    @property
    def trained_names(self) -> list[str]:
        """The names of the arrays that training can change."""
        return [name for name in self.initial if name not in self.task.frozen]

    @cached_property
    def layout(self) -> ModelLayout:
        """Which of the model's arrays may be quantized, and where they are in a message."""
        return layout_of(self.task, self.initial)

    @property
    def warnings(self) -> list[str]:
        """Warnings that the data may be standardized along the wrong axis."""
        return warnings_about(self.dataset.input_shape, self.dataset.preparation)

    def shard(self, index: int) -> Arrays:
        """Return the arrays of one shard, such as its samples "x" and its labels "y"."""
        return self.dataset.shard(self.indices[index])

    @cached_property
    def evaluate(self) -> Evaluator:
        """A function that takes a model's arrays, and returns its metrics on the test samples."""
        return Evaluator(self.task, self.dataset)

    def accuracy(self, arrays: Arrays) -> float | None:
        return self.evaluate(arrays).get("accuracy")

    def description(self) -> dict[str, Any]:
        """Return the document of `model.json`."""
        training, version = self.training, model_format_of(self.dataset.preparation)
        about = {"version": version, "task": self.job.task, "seed": self.job.seed}
        later = {
            "missing": training.missing != "refuse" and training.missing,
            "missing_as": training.missing_as,
            "decimal": training.decimal,
            "code": self.code and str(self.code),
        }
        return about | self.dataset.description() | {k: v for k, v in later.items() if v}


def dataset_of(fleet: Fleet) -> Dataset:
    """Load the fleet's `dataset`. Bytes are left unscaled if the task takes them as tokens."""
    training = fleet.training
    reading = read_options_of(training)
    data = load_dataset(training.dataset, training.data_dir, reading)
    is_file = training.dataset not in DATASETS and not Path(training.dataset).is_dir()
    in_bytes = data.train_x.dtype == np.uint8 and training.pixels is None
    if is_file and in_bytes and _takes_tokens(fleet, data):
        data = load_dataset(training.dataset, None, replace(reading, pixels=False))
        return data.noting(TOKENS_NOTE)
    return data


def _takes_tokens(fleet: Fleet, data: Dataset) -> bool:
    """Return whether the samples are sequences and the user's task has an embedding for them."""
    if len(data.input_shape) != 1 or fleet.training.task in BUILT_IN:
        return False
    with _task_errors(fleet):
        return checks.has_embedding(_build_task(fleet, data))


def _build_task(fleet: Fleet, data: Dataset) -> Task:
    training = fleet.training
    return load_task(
        training.task, data.input_shape, data.classes, code_folder(fleet), training.seed
    )


def task_for(fleet: Fleet, shape: tuple[int, ...], classes: int) -> tuple[Task, Arrays]:
    """Return the fleet's task and its first model for samples of `shape`, without a dry run."""
    training = fleet.training
    with _task_errors(fleet):
        task = load_task(training.task, shape, classes, code_folder(fleet), training.seed)
        return task, task.initial_arrays(training.seed)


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
def _task_errors(fleet: Fleet) -> Iterator[None]:
    """Turn any exception from loading the user's task into an `InputError` with advice."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        fix = "correct the task"
        if isinstance(error, ModuleNotFoundError):
            torch = error.name == "torch"
            fix = (
                "run `pip install torch`"
                if torch
                else ("install that module, or put it beside the fleet file")
            )
        raise InputError(
            f"{fleet.source}: task = {fleet.training.task!r} does not load "
            f"({type(error).__name__}: {error}); {fix}"
        ) from error
