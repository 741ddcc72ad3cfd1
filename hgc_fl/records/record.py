"""`read_run`: a run folder as Python values, for a notebook or a script."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError
from hgc_fl.fleet.python_values import Location, path_from
from hgc_fl.records.goal import Goal, Reached
from hgc_fl.records.history import METRICS, SCORES, History, Line, read_lines


@dataclass(frozen=True)
class RunRecord:
    """What a run has recorded in the folder `path`. docs/run-folder.md describes every key.

    `rounds`, `metrics` and `scores` are the lines of the `.jsonl` files of these names, and
    `summary` is `summary.json`.
    """

    path: Path
    rounds: list[Line] = field(repr=False)
    metrics: list[Line] = field(repr=False)
    scores: list[Line] = field(repr=False)
    summary: Line = field(repr=False)

    @cached_property
    def model(self) -> Arrays:
        """The arrays of `model.npz`, by name."""
        if not (file := self.path / "model.npz").exists():
            raise InputError(f"{file}: this run has saved no model")
        with np.load(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}

    def reached(self, target: float | str) -> Reached | None:
        """Return the `round`, `seconds` and `bytes` to a target, or None if it was never met.

        `target` is as in `hgc-fl report --target`: an accuracy, or text such as "rmse=45".
        """
        goal, history = Goal.parse(str(target)), History.read(self.path)
        goal.require_in(history)
        return goal.reached_by(history)


def read_run(folder: Location) -> RunRecord:
    """Read the run folder that `--out` has named. Raise `InputError` if it is not one."""
    path = path_from(folder, "the run")
    history = History.read(path)
    metrics, scores = read_lines(path / METRICS), read_lines(path / SCORES)
    return RunRecord(path, history.rounds, metrics, scores, history.summary())
