"""The paper's training as a method of the round loop."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from device_agents.compute.gradients import work_for
from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.assignment import ShardStore
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.loop import Outcome, Summer
from hgc_fl.training.problem import Problem

_CONSTANT = "constant/"


class GradientMethod:
    default_code = "roots"

    def __init__(self, problem: Problem, watch: Callable[[int, Arrays], None]) -> None:
        """`watch` is shown the model before the first round, as round 0, and after each."""
        training, self._watch = problem.training, watch
        self.title = f"{training.task} on {Path(training.dataset).name}"
        self.notes: Sequence[str] = problem.notes
        self.job = problem.job
        self.store = problem.on_devices or ShardStore(problem.job.shards, problem.shard)
        digests = "".join(file.digest for file in self.store.files)
        self.identity: dict[str, Any] = {
            "task": training.task,
            "shards": problem.job.shards,
            "non-iid": training.non_iid,
            "batch-size": training.batch_size,
            "seed": training.seed,
            "dataset checksum": zlib.crc32(digests.encode()),
        }
        # What is not in use is None, as it is in a checkpoint from before its key.
        cosine = training.schedule == "cosine"
        self.tuning: dict[str, Any] = {
            "learning-rate": training.learning_rate,
            "momentum": training.momentum,
            "weight-decay": training.weight_decay or None,
            "clip-norm": training.clip_norm or None,
            "warmup-rounds": training.warmup_rounds or None,
            "schedule": f"cosine over {training.rounds} rounds" if cosine else None,
        }
        self.tuning |= problem.on_devices.editions() if problem.on_devices else {}
        self._problem, self._training, self._length = problem, training, problem.length
        self._constants = problem.constants
        self._state = {"optimizer": training.optimizer, "model": problem.description()}
        self._state |= {"preparation": problem.job.data} if problem.on_devices else {}
        self._optimiser = Optimiser(problem.task, training, problem.initial)

    def run_round(self, number: int, summer: Summer) -> Outcome:
        if number == 1:
            self._watch(0, self._optimiser.arrays)
        total = summer(work_for(number, self._length, self._optimiser.arrays, self._constants))
        stepped = self._optimiser.step(total.vector, total.weight, number)
        self._watch(number, stepped.arrays)
        self._optimiser = stepped
        loss = sum(note.weight * note.loss for note in total.notes) / total.weight
        evaluation = partial(self._problem.evaluate, stepped.arrays)
        due = self._training.evaluates(number) and len(self._problem.dataset.test_y)
        return Outcome(loss, evaluation=evaluation if due else None)

    def checkpoint(self) -> tuple[Arrays, Arrays, dict[str, Any]]:
        constants = {_CONSTANT + name: value for name, value in self._constants.items()}
        return self._optimiser.arrays, self._optimiser.state | constants, self._state

    def restore(self, checkpoint: Checkpoint) -> None:
        before, now = checkpoint.state.get("optimizer", "sgd"), self._training.optimizer
        if before != now:
            raise InputError(
                f"--resume: the checkpoint has optimizer = {before!r}, and this run {now!r}; "
                "use the same, or a new --out with the last model.npz as --initial-model"
            )
        state = dict(checkpoint.optimiser)
        self._constants = {n: state.pop(_CONSTANT + n, a) for n, a in self._constants.items()}
        self._problem.task.load_constants(self._constants)
        self._optimiser = replace(self._optimiser, arrays=checkpoint.arrays, state=state)
