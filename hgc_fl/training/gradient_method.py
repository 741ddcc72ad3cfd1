"""The paper's training as a run: in each round, one exact gradient and one step."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from device_agents.compute.gradients import work_for
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import USUAL_BITS, Work
from device_agents.sums.collector import CheckedSum
from hgc_fl.data.sources import reading_errors
from hgc_fl.errors import InputError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.channel import Channel
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.loop import Run, Saved, Scores, Subject
from hgc_fl.training.problem import Problem
from hgc_fl.training.session import Session

_CONSTANT = "constant/"
_OLD_WEIGHTS = (
    "agents of earlier releases weight a shard by its size, so the loss's weights act only within "
    "each shard; update the kits with `hgc-fl deploy`"
)


class GradientMethod:
    def __init__(self, problem: Problem, watch: Callable[[int, Arrays], None]) -> None:
        """`watch` is shown the model before the first round, as round 0, and after each."""
        training, self._watch = problem.training, watch
        with reading_errors(training.dataset):
            store = ShardStore(len(problem.indices), problem.shard, problem.on_devices)
        digests = "".join(file.digest for file in store.files)
        identity = {
            "task": training.task,
            "shards": problem.job.shards,
            "non-iid": training.non_iid,
            "batch-size": training.batch_size,
            "seed": training.seed,
            "dataset checksum": zlib.crc32(digests.encode()),
        }
        # What is not in use is None, as it is in a checkpoint from before its key.
        cosine = training.schedule == "cosine"
        tuning: dict[str, Any] = {
            "learning-rate": training.learning_rate,
            "momentum": training.momentum,
            "weight-decay": training.weight_decay or None,
            "clip-norm": training.clip_norm or None,
            "warmup-rounds": training.warmup_rounds or None,
            "schedule": f"cosine over {training.rounds} rounds" if cosine else None,
        }
        tuning |= problem.on_devices.editions() if problem.on_devices else {}
        title = f"{training.task} on {Path(training.dataset).name}"
        self._subject = Subject(title, problem.job, store, "roots", identity, tuning, problem.notes)
        self._problem, self._training, self._length = problem, training, problem.length
        self._constants = problem.constants
        self._state = {"optimizer": training.optimizer, "model": problem.description()}
        self._state |= {"preparation": problem.job.data} if problem.on_devices else {}
        self._optimiser = Optimiser(problem.task, training, problem.initial)

    def train(self, channel: Channel, session: Session, timeout_s: float) -> None:
        rounds, folder = self._training.rounds, session.folders.claim(session.fleet)
        run = Run(self._subject, channel, session, rounds, folder, timeout_s=timeout_s)
        if run.saved:
            self.restore(run.saved)
        run.keep(self._snapshot())
        run.start()
        for warning in self._problem.warnings:
            run.tell_once("warning", warning)
        layout = None if session.fleet.coding.bits == USUAL_BITS else self._problem.layout
        summer = partial(run.sum, timeout_s=timeout_s, layout=layout)
        try:
            while run.done < rounds:
                run.begin_round()
                if (
                    self._problem.job.label_weights
                    and Capability.LABEL_WEIGHTS not in run.capabilities
                ):
                    run.tell_once("warning", _OLD_WEIGHTS)
                scores = self.run_round(run.round, summer)
                run.finish_round(scores, self._snapshot())
        except BaseException as error:
            run.end(error)
            raise
        run.end(None)

    def run_round(self, number: int, summer: Callable[[Work], CheckedSum]) -> Scores:
        """The state that `checkpoint` returns changes only if all of the round succeeds."""
        if number == 1:
            self._watch(0, self._optimiser.arrays)
        total = summer(work_for(number, self._length, self._optimiser.arrays, self._constants))
        stepped = self._optimiser.step(total.vector, total.notes, number)
        self._watch(number, stepped.arrays)
        self._optimiser = stepped
        losses = sum(note.weight * note.loss for note in total.notes)
        loss = losses / total.weight if total.weight else None
        evaluation = partial(self._problem.evaluate, stepped.arrays)
        due = self._training.evaluates(number) and len(self._problem.dataset.test_y)
        return Scores(loss, evaluation=evaluation if due else None)

    def checkpoint(self) -> Saved:
        constants = {_CONSTANT + name: value for name, value in self._constants.items()}
        return self._optimiser.arrays, self._optimiser.state | constants, self._state

    def _snapshot(self) -> Callable[[], Saved]:
        saved = self.checkpoint()
        return lambda: saved

    def restore(self, checkpoint: Checkpoint) -> None:
        old, new = checkpoint.arrays, self._optimiser.arrays
        if [(n, a.shape) for n, a in old.items()] != [(n, a.shape) for n, a in new.items()]:
            raise InputError("--resume: the checkpoint is of another model; use a new --out")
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
