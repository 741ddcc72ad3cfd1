"""The paper's training as a method of the round loop."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import Work
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.assignment import ShardStore
from hgc_fl.training.descent import Descent
from hgc_fl.training.loop import Outcome, Summer, require_finite
from hgc_fl.training.problem import Problem


class GradientMethod:
    default_code = "roots"
    notes: Sequence[str] = ()

    def __init__(self, problem: Problem, watch: Callable[[int, Arrays], None]) -> None:
        """`watch` is shown the model before the first round, as round 0, and after each."""
        training, self._watch = problem.training, watch
        self.title = f"{training.task} on {Path(training.dataset).name}"
        self.job = problem.job
        self.store = ShardStore(problem.job.shards, problem.shard)
        digests = "".join(file.digest for file in self.store.files)
        self.identity: dict[str, Any] = {
            "task": training.task,
            "shards": problem.job.shards,
            "non-iid": training.non_iid,
            "batch-size": training.batch_size,
            "seed": training.seed,
            "dataset checksum": zlib.crc32(digests.encode()),
        }
        self.tuning: dict[str, Any] = {
            "learning-rate": training.learning_rate,
            "momentum": training.momentum,
        }
        self._problem, self._training, self._length = problem, training, problem.length
        self._descent = Descent(
            problem.task, training.learning_rate, training.momentum, problem.initial, {}
        )

    def run_round(self, number: int, summer: Summer) -> Outcome:
        if number == 1:
            self._watch(0, self._descent.arrays)
        total = summer(Work(0, 0, number, self._length, body=pack(self._descent.arrays)))
        stepped = self._descent.step(total.vector, total.weight)
        require_finite(stepped.arrays, number)
        self._watch(number, stepped.arrays)
        self._descent = stepped
        loss = sum(note.weight * note.loss for note in total.notes) / total.weight
        due = self._training.evaluates(number)
        return Outcome(loss, evaluation=partial(self._evaluate, stepped.arrays) if due else None)

    def _evaluate(self, arrays: Arrays) -> dict[str, float]:
        accuracy = self._problem.accuracy(arrays)
        return {} if accuracy is None else {"accuracy": accuracy}

    def checkpoint(self) -> tuple[Arrays, Arrays, dict[str, Any]]:
        return self._descent.arrays, self._descent.velocity, {}

    def restore(self, checkpoint: Checkpoint) -> None:
        self._descent = replace(
            self._descent, arrays=checkpoint.arrays, velocity=checkpoint.optimiser
        )
