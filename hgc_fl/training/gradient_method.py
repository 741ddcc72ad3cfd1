"""Gradient training as a run: in each round, one gradient and one step of the optimiser."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from device_agents.compute.gradients import work_for
from device_agents.predicting.saved import CONSTANT_PREFIX
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import USUAL_BITS, Work
from device_agents.sums.collector import CheckedSum
from hgc_fl.data.sources import reading_errors
from hgc_fl.errors import InputError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.channel import Channel
from hgc_fl.server.quorum.offsets import Update
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.training.device_scores import DeviceScores
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.loop import Run, Saved, Scores, Subject
from hgc_fl.training.problem import Problem
from hgc_fl.training.quorum_gradients import QuorumGradients
from hgc_fl.training.session import Session

SumOnFleet = Callable[[Work], CheckedSum | Update]

_OLD_AGENTS_WARNING = (
    "agents of earlier releases weight a shard by its size, so the loss's class weights apply "
    "only within each shard; update the kits with `hgc-fl deploy`"
)


class GradientMethod:
    """Trains a `Problem` by distributed gradient descent, with the optimiser on the server."""

    def __init__(self, problem: Problem, watch: Callable[[int, Arrays], None]) -> None:
        """`watch` is called with each round's number and model, and with 0 and the first model."""
        training, self._watch = problem.training, watch
        with reading_errors(training.dataset):
            store = ShardStore(len(problem.indices), problem.shard, problem.on_devices)
        digests = "".join(file.digest for file in store.files)
        identity = {
            "task": training.task,
            "shards": problem.job.shards,
            "non-iid": training.non_iid,
            "dirichlet": training.dirichlet,
            "batch-size": training.batch_size,
            "seed": training.seed,
            "window": training.window,
            "horizon": training.horizon or None,
            "test-fraction": training.test_fraction or None,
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
        tuning |= problem.on_devices.data_digests() if problem.on_devices else {}
        self._subject = Subject(
            problem.title, problem.job, store, "roots", identity, tuning, problem.notes
        )
        self._problem, self._training, self._length = problem, training, problem.length
        self._constants = problem.constants
        self._state = {"optimizer": training.optimizer, "model": problem.description()}
        self._state |= {"trained": problem.trained_names} if problem.task.frozen else {}
        self._state |= {"preparation": problem.job.data} if problem.on_devices else {}
        self._optimiser = Optimiser(problem.task, training, problem.initial)

    def train(self, channel: Channel, session: Session, timeout_s: float) -> None:
        """Run all remaining rounds on the fleet, from the run folder's checkpoint, if any."""
        rounds, folder = self._training.rounds, session.folders.claim(session.fleet)
        scores = DeviceScores.of(self._problem, channel)
        channel = scores.channel if scores else channel
        run = Run(self._subject, channel, session, rounds, folder, timeout_s=timeout_s)
        if run.saved:
            self.restore(run.saved)
        run.keep(self._snapshot())
        run.start()
        for warning in self._problem.warnings:
            run.tell_once("warning", warning)
        layout = None if session.fleet.coding.bits == USUAL_BITS else self._problem.layout
        sum_on_fleet: SumOnFleet = partial(run.sum, timeout_s=timeout_s, layout=layout)
        if run.quorum:
            sum_on_fleet = QuorumGradients(run, run.quorum, timeout_s, layout)
        try:
            while run.done < rounds:
                run.begin_round()
                if (
                    self._problem.job.label_weights
                    and Capability.LABEL_WEIGHTS not in run.capabilities
                ):
                    run.tell_once("warning", _OLD_AGENTS_WARNING)
                run.finish_round(self.run_round(run.round, sum_on_fleet), self._snapshot())
                if scores and self._training.evaluates(run.done) and run.done < rounds:
                    scores.start(run, self._optimiser.arrays, self._constants)
            if scores:
                scores.finish(run, self._optimiser.arrays, self._constants, timeout_s)
        except BaseException as error:
            run.end(error)
            raise
        run.end(None)

    def run_round(self, number: int, sum_on_fleet: SumOnFleet) -> Scores:
        """Get round `number`'s gradient from `sum_on_fleet`, take a step, and return the scores.

        The state that `checkpoint` returns changes only if all of the round succeeds.
        """
        if number == 1:
            self._watch(0, self._optimiser.arrays)
        total = sum_on_fleet(
            work_for(number, self._length, self._optimiser.arrays, self._constants)
        )
        stepped = self._optimiser.step(total.vector, total.notes, number)
        self._watch(number, stepped.arrays)
        self._optimiser = stepped
        losses = sum(note.weight * note.loss for note in total.notes)
        loss = losses / total.weight if total.weight else None
        evaluation = partial(self._problem.evaluate, stepped.arrays)
        due = self._training.evaluates(number) and len(self._problem.dataset.test)
        return Scores(loss, evaluation=evaluation if due else None)

    def checkpoint(self) -> Saved:
        """Return the model, the optimiser's arrays and the task's constants, and JSON state."""
        constants = {CONSTANT_PREFIX + name: value for name, value in self._constants.items()}
        return self._optimiser.arrays, self._optimiser.state | constants, self._state

    def _snapshot(self) -> Callable[[], Saved]:
        """Return a function that gives the present `checkpoint`, even after later rounds."""
        saved = self.checkpoint()
        return lambda: saved

    def restore(self, checkpoint: Checkpoint) -> None:
        """Continue from `checkpoint`. Raise `InputError` if it has another model or optimiser."""
        old, new = checkpoint.arrays, self._optimiser.arrays
        if [(n, a.shape) for n, a in old.items()] != [(n, a.shape) for n, a in new.items()]:
            raise InputError(
                "--resume: the checkpoint is of a model with other arrays or shapes; use the "
                "same task and data, or start a new run with a new --out"
            )
        before, now = checkpoint.state.get("optimizer", "sgd"), self._training.optimizer
        if before != now:
            raise InputError(
                f"--resume: the checkpoint has optimizer = {before!r}, and this run {now!r}; use "
                "the same optimizer, or start a new run with a new --out and the last model.npz "
                "as --initial-model"
            )
        state = dict(checkpoint.optimiser)
        self._constants = {n: state.pop(CONSTANT_PREFIX + n, a) for n, a in self._constants.items()}
        self._problem.task.load_constants(self._constants)
        self._optimiser = replace(self._optimiser, arrays=checkpoint.arrays, state=state)
