"""Reads a trained model from a run folder, or from the folder of a published one."""

from __future__ import annotations

import json
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.kit.shelf import ABOUT, CONSTANTS, DESCRIPTION, WEIGHTS, Shelf
from device_agents.protocol.arrays import Arrays
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.readers import ReadOptions
from device_agents.stored import require_known
from device_agents.tasks.base import Task
from device_agents.tasks.registry import BUILT_IN, load_task

FORMAT_VERSION = 2
"""That of `model.json`. A model that version 1 describes in full is still written as that."""

CONSTANT_PREFIX = "constant/"
"""What a task's constant has before its name, among the optimiser's arrays in a checkpoint."""

_REQUIRED_KEYS = (
    *("task", "seed", "input_shape", "columns", "divide_by"),
    *("mean", "std", "classes", "class_names"),
)
_READING_KEYS = ("missing", "missing_as", "decimal")


class ModelError(ValueError):
    """A folder has no model that can predict. The message is one line, with the fix."""


def model_format_of(preparation: Preparation) -> int:
    """Return the oldest version of `model.json` that can describe this preparation."""
    is_later = preparation.window or preparation.label_scale or preparation.reconstructs
    return FORMAT_VERSION if is_later else 1


@dataclass(frozen=True)
class SavedModel:
    """A model's `arrays`, its task's `constants`, and the `description` from `model.json`."""

    folder: Path
    description: dict[str, Any]
    arrays: Arrays
    constants: Arrays

    @classmethod
    def read(cls, named: Path) -> SavedModel:
        """Read the folder `named`, or raise `ModelError`."""
        folder = named.resolve()  # Another model may be published meanwhile.
        if not (folder / WEIGHTS).is_file():
            raise ModelError(
                f"{named}: it has no {WEIGHTS}; name the --out of a run that has ended"
            )
        if not (folder / DESCRIPTION).is_file():
            raise ModelError(
                f"{named}: its model is a Flower app's, or from release 0.1.0, so nothing says how "
                f"to prepare a sample for it; load {named / WEIGHTS} in a program of your own"
            )
        try:
            description = description_in(folder)
            if lacking := [key for key in _REQUIRED_KEYS if key not in description]:
                raise ValueError(f"{DESCRIPTION} has no {lacking[0]!r}")
            return cls(folder, description, _arrays(folder / WEIGHTS), constants_in(folder))
        except ModelError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ModelError(f"{named}: its model cannot be read ({error}); restore it") from error

    @property
    def preparation(self) -> Preparation:
        about: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in self.description.items()
        }
        later = ("categories", "fill", "window", "horizon", "label_scale", "reconstructs")
        return Preparation(
            about["columns"] and _columns_of(about["columns"], about.get("categories", {})),
            about["divide_by"] != 1,
            about["mean"],
            about["std"],
            about["classes"],
            about["class_names"],
            **{key: about[key] for key in later if key in about},
        )

    @property
    def reading(self) -> ReadOptions:
        """How to read new rows: as in training, but with no label and nothing left to guess."""
        own = self.preparation
        return ReadOptions(
            label_type="input",
            features=own.columns,
            categorical=list(own.categories or ()),
            standardize=False,
            window=own.window,
            trusts_last_row=True,
            **{key: self.description[key] for key in _READING_KEYS if key in self.description},
        )

    def task(self, code: Path | None) -> Task:
        """Return the model's task with the model loaded. A user's own is looked for in `code`."""
        about, name = self.description, self.description["task"]
        code = None if name in BUILT_IN else code or self._code_folder()
        try:
            task = load_task(
                name, tuple(about["input_shape"]), about["classes"], code, about["seed"]
            )
            task.load_constants(self.constants)
            task.load(self.arrays)
        except Exception as error:
            raise ModelError(
                f"the task {name!r} does not load with this model ({type(error).__name__}: "
                f"{error}); install what it needs, or name the folder of its code with --code"
            ) from error
        return task

    def _code_folder(self) -> Path:
        """Return where a user's task lies. A published model may use only one of its kit's."""
        if not (self.folder / ABOUT).exists():
            trained_in = Path(self.description.get("code", ""))
            return trained_in if trained_in.is_dir() else Path()
        kit, name = self.folder.parents[1], self.description["task"]
        if name not in Shelf(kit).tasks:
            raise ModelError(
                f"this kit does not have the task {name!r}; predict on a worker that was deployed "
                "with it, or name the folder of its code with --code"
            )
        return kit / "code"


def description_in(folder: Path) -> dict[str, Any]:
    """Return a folder's `model.json`, with how its run read tables if only the summary says so."""
    description: dict[str, Any] = json.loads((folder / DESCRIPTION).read_bytes())
    require_known(description["version"], FORMAT_VERSION, folder / DESCRIPTION, ModelError)
    with suppress(OSError, ValueError, KeyError):
        settings = json.loads((folder / "summary.json").read_bytes())["settings"]
        for key in _READING_KEYS:
            if (value := settings.get(key.replace("_", "-"))) not in (None, "refuse"):
                description.setdefault(key, value)
    return description


def constants_in(folder: Path) -> Arrays:
    """Return the constants of a model's task, which a run folder has in its checkpoint."""
    if (folder / CONSTANTS).exists():
        return _arrays(folder / CONSTANTS)
    checkpoint = folder / "checkpoint.npz"
    return _arrays(checkpoint, f"optimiser/{CONSTANT_PREFIX}") if checkpoint.exists() else {}


def _arrays(path: Path, prefix: str = "") -> Arrays:
    """Return the arrays of an `.npz` whose names have `prefix`, without that."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {n[len(prefix) :]: archive[n] for n in archive.files if n.startswith(prefix)}


def _columns_of(inputs: tuple[str, ...], categories: dict[str, list[str]]) -> tuple[str, ...]:
    """Return the table's columns behind a model's `inputs`, in which categories are spelt out."""
    column_of = {f"{c}={value}": c for c, values in categories.items() for value in values}
    columns = [column_of.get(name, name) for name in inputs]
    return tuple(c for n, c in enumerate(columns) if c not in categories or c not in columns[:n])
