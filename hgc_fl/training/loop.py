"""The loop over rounds, for any method of training."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import APP, Job, Work
from device_agents.sums.collector import CheckedSum
from hgc_fl.errors import InputError, RunError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.records.events import Notice, Observer, RoundFinished, RunEnded, RunStarted, Timeline
from hgc_fl.report.page import ReportWriter
from hgc_fl.server.assignment import ShardStore
from hgc_fl.server.coordinator import Channel, Coordinator
from hgc_fl.server.steering import RunSpec
from hgc_fl.training.recorder import Recorder
from hgc_fl.training.session import Session

Summer = Callable[[Work], CheckedSum]


@dataclass(frozen=True)
class Outcome:
    """A finished round. `evaluation` gives the server's own metrics, off the round's path."""

    loss: float | None
    accuracy: float | None = None
    metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    evaluation: Callable[[], Mapping[str, float]] | None = None


class Method(Protocol):
    """Gradient descent, or a wrapped Flower strategy."""

    title: str
    job: Job
    store: ShardStore
    default_code: str
    identity: dict[str, Any]
    """The settings that a resumed run must share with its checkpoint."""
    tuning: dict[str, Any]
    """The settings that it may change, with a warning."""
    notes: Sequence[str]
    """What the user should know before the first round, such as the columns that were left out."""

    def run_round(self, number: int, summer: Summer) -> Outcome:
        """Do a round. The state that `checkpoint` returns changes only if all of it succeeds."""

    def checkpoint(self) -> tuple[Arrays, Arrays, dict[str, Any]]:
        """Return the model, the optimiser's arrays, and any state that JSON can hold."""

    def restore(self, checkpoint: Checkpoint) -> None: ...


def require_finite(arrays: Arrays, number: int) -> None:
    for name, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise RunError(
                f"the model has diverged: {name!r} is not finite after round {number}; "
                "lower the learning rate"
            )


def train(
    method: Method, channel: Channel, session: Session, rounds: int, timeout_s: float
) -> None:
    """Run up to round `rounds`. However that ends, the last good state is saved."""
    _Training(method, channel, session, rounds, timeout_s).run()


class _Training:
    def __init__(
        self, method: Method, channel: Channel, session: Session, rounds: int, timeout_s: float
    ) -> None:
        self._method, self._session = method, session
        self._rounds, self._timeout_s = rounds, timeout_s
        folder = session.folder.next_run(session.fleet) if session.folder else None
        self._observers: list[Observer] = [session.observer]
        if folder:
            self._observers += [folder, ReportWriter(folder.path)]
        self._save = folder.save if folder else None
        self._warnings: list[str] = []
        saved = folder.checkpoint if folder else None
        self._done = saved.round if saved else 0
        if saved:
            self._resume(saved)
        spec = RunSpec(
            session.stamp(method.job),
            method.store.files,
            session.fleet,
            method.default_code,
            session.cold_start,
            rounds,
            session.memory,
        )
        self._coordinator = Coordinator(spec, channel, method.store, lambda e: self._recorder(e))
        self._coordinator.plan_number = saved.plan if saved else 0
        self._coordinator.round = self._done + 1
        self._last = self._snapshot()

    def run(self) -> None:
        fleet, first = self._session.fleet, self._done + 1
        self._recorder = record = Recorder(self._observers, self._save)
        title, scheme = self._method.title, fleet.coding.scheme
        record(
            RunStarted(title, scheme, self._rounds, first, fleet.workers, self._session.emulated)
        )
        for text in self._method.notes:
            record(Notice(first, "note", "", text))
        for text in self._warnings:
            record(Notice(first, "warning", "", text))
        ending = RunEnded("finished")
        try:
            if first <= self._rounds:
                self._coordinator.assemble(self._session.wait_s, self._timeout_s)
                self._loop()
        except BaseException as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            ending = RunEnded("interrupted") if interrupted else RunEnded("failed", str(error))
            raise
        finally:
            record.checkpoint(lambda: self._last, force=True)
            self._coordinator.close()
            record(ending)
            record.close()

    def _loop(self) -> None:
        record, started = self._recorder, time.monotonic()
        for number in range(self._done + 1, self._rounds + 1):
            self._coordinator.begin_round(number)
            for notice in self._session.before_round(number):
                record(notice)
            outcome = self._method.run_round(number, self._sum)
            started, seconds = time.monotonic(), time.monotonic() - started
            tally = self._coordinator.tally
            plan = self._coordinator.plan_number
            event = RoundFinished(
                number, seconds, outcome.loss, outcome.accuracy, plan, metrics=outcome.metrics
            )
            record.finish_round(tally.fill(event), outcome.evaluation, last=number == self._rounds)
            self._done = number
            self._last = self._snapshot()
            if tally.spans:
                record(Timeline(number, seconds, tuple(tally.spans)))
            record.checkpoint(lambda: self._last)

    def _sum(self, work: Work) -> CheckedSum:
        limit_mb = self._session.fleet.network.max_message_mb
        size = max(len(work.body), 4 * work.length)
        if size > 0.99 * limit_mb * MEGABYTE:
            raise InputError(
                f"{self._session.fleet.source}: the model takes {size // MEGABYTE} MB and "
                f"max-message-mb is {limit_mb}; raise it in [network]"
            )
        return self._coordinator.sum(work, self._timeout_s)

    def _snapshot(self) -> Checkpoint:
        arrays, optimiser, state = self._method.checkpoint()
        settings = {**self._method.identity, **self._method.tuning}
        plan = self._coordinator.plan_number
        return Checkpoint(self._done, plan, settings, arrays, optimiser, state)

    def _resume(self, saved: Checkpoint) -> None:
        if ("strategy" in saved.settings) != (self._method.job.task == APP):
            raise InputError("--resume: only one of the two runs has --app; repeat the command")
        for key, value in {**self._method.identity, **self._method.tuning}.items():
            if (before := saved.settings.get(key)) != value:
                change = f"the checkpoint has {key} = {before!r}, and this run {value!r}"
                if key in self._method.identity:
                    raise InputError(f"--resume: {change}; use the same settings, or a new --out")
                self._warnings.append(change)
        old, new = saved.arrays, self._method.checkpoint()[0]
        if [(n, a.shape) for n, a in old.items()] != [(n, a.shape) for n, a in new.items()]:
            raise InputError("--resume: the checkpoint is of another model; use a new --out")
        self._method.restore(saved)
