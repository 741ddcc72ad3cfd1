"""A run: its rounds on the fleet, and their records. Gradient descent and apps both use it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import APP, USUAL_BITS, Job, Work
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import bytes_of
from hgc_fl.errors import InputError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.records.events import (
    Event,
    Notice,
    Observer,
    RoundFinished,
    RunEnded,
    RunStarted,
    Timeline,
)
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.settings import fleet_label, settings_of
from hgc_fl.report.page import ReportWriter
from hgc_fl.server.bits import NOTHING_TO_QUANTIZE, ModelLayout
from hgc_fl.server.coordinator import Channel, Coordinator
from hgc_fl.server.readings import SensingChannel
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.server.tally import Tally
from hgc_fl.training.recorder import Recorder
from hgc_fl.training.session import Session

Saved = tuple[Arrays, Arrays, dict[str, Any]]
"""The model, the optimiser's arrays, and any state that JSON can hold."""

_READY_S = 3600.0


@dataclass(frozen=True)
class Scores:
    """A finished round. `evaluation` gives the server's own metrics, off the round's path."""

    loss: float | None
    accuracy: float | None = None
    metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    evaluation: Callable[[], Mapping[str, float]] | None = None


@dataclass(frozen=True)
class Subject:
    """What a run trains: gradient descent, or a Flower app."""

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


class Run:
    """A sequence of rounds on the fleet, with its records. `start` and `end` enclose the rest."""

    def __init__(
        self,
        subject: Subject,
        channel: Channel,
        session: Session,
        rounds: int,
        folder: RunFolder | None,
        observers: Sequence[Observer] = (),
        timeout_s: float = _READY_S,
    ) -> None:
        """`rounds` is 0 if it is not known. The devices get `timeout_s` to load their work."""
        self.fleet, devices = session.fleet, session.devices
        self.saved = folder.checkpoint if folder else None
        self.done = self.saved.round if self.saved else 0
        self._subject, self._session, self._folder = subject, session, folder
        self._rounds, self._timeout_s = rounds, timeout_s
        self._settings = {**subject.identity, **subject.tuning, "bits": self.fleet.coding.bits}
        self._warnings = self._compare(self.saved) if self.saved else []
        self._observers = [session.observer, *observers]
        if folder:
            self._observers += [folder, ReportWriter(folder.path)]
        spec = RunSpec(
            devices.stamp(subject.job),
            subject.store.files,
            session.fleet,
            subject.default_code,
            devices.cold_start,
            rounds,
            devices.memory,
            move_partitions=self.moves_partitions,
        )
        self._channel = SensingChannel(channel, self.fleet.devices, self._observe, time.monotonic)
        self._coordinator = Coordinator(spec, self._channel, subject.store, self._observe)
        self._coordinator.plan_number = self.saved.plan if self.saved else 0
        self._coordinator.round = self.done + 1
        self._last: Callable[[], Checkpoint] | None = None
        self._clock: float | None = None
        """When the last round ended, or the fleet was assembled."""
        self._told: set[str] = set()
        self.ended = False

    @property
    def round(self) -> int:
        return self.done + 1

    @property
    def moves_partitions(self) -> bool:
        return self._subject.job.task != APP or self.fleet.training.move_partitions is not False

    @property
    def recorded(self) -> bool:
        return self._folder is not None

    @property
    def tally(self) -> Tally:
        return self._coordinator.tally

    @property
    def capabilities(self) -> Capability:
        """What all the devices that are present can do."""
        self._assemble()
        return self._coordinator.capabilities

    @property
    def bits(self) -> int:
        self._assemble()
        return self._coordinator.bits

    def start(self) -> None:
        session, fleet, folder = self._session, self.fleet, self._folder
        self._record = record = Recorder(self._observers, folder.save if folder else None)
        title, scheme = self._subject.title, fleet.coding.scheme
        emulated, carried = session.devices.emulated, session.folders.carried
        settings = settings_of(fleet, session.run_config if self._subject.job.task == APP else None)
        conditions = {"fleet": fleet_label(fleet), **session.devices.conditions}
        record(
            RunStarted(
                title,
                scheme,
                self._rounds,
                self.round,
                fleet.workers,
                emulated,
                settings,
                conditions,
            )
        )
        if folder:
            for notice in () if self.saved else carried:
                record.tell_only(folder, notice)
            carried.clear()
        for text in self._subject.notes:
            self.tell_once("note", text)
        for text in self._warnings:
            self.tell_once("warning", text)
        if self.saved and not self._last:
            saved = self.saved
            self._last = lambda: saved

    def tell_once(
        self,
        kind: Literal["note", "warning", "fault"],
        text: str,
        device: str = "",
        detail: str = "",
        key: str = "",
    ) -> None:
        """Give a notice, unless one with the same `key`, or else text, has been given."""
        if (key or text) not in self._told:
            self._told.add(key or text)
            self._record(Notice(self.round, kind, device, text, detail))

    def begin_round(self) -> None:
        self._assemble()
        self._coordinator.begin_round(self.round)
        self._channel.round = self.round
        for notice in self._session.devices.before_round(self.round):
            self._record(notice)

    def sum(
        self,
        work: Work,
        timeout_s: float,
        avoid: Mapping[int, str] | None = None,
        layout: ModelLayout | None = None,
    ) -> CheckedSum:
        limit_mb = self.fleet.network.max_message_mb
        summed = bytes_of(work.length, self.fleet.coding.bits)
        size = max(len(work.body) + sum(map(len, work.attachments.values())), summed)
        if size > 0.99 * limit_mb * MEGABYTE:
            raise InputError(
                f"{self.fleet.source}: the model takes {size // MEGABYTE} MB and "
                f"max-message-mb is {limit_mb}; raise it in [network]"
            )
        self._assemble()
        if layout and layout.arrays and max(layout.arrays) <= 0 and self.bits < USUAL_BITS:
            self.tell_once("note", NOTHING_TO_QUANTIZE.format(self.bits))
        return self._coordinator.sum(work, timeout_s, avoid, layout)

    def note_size(self, shard: int, examples: float) -> None:
        self._coordinator.note_size(shard, examples)

    def finish_round(self, scores: Scores, snapshot: Callable[[], Saved] | None = None) -> None:
        """`snapshot` gives the state after this round, whenever a checkpoint is due."""
        number, tally, now = self.round, self.tally, time.monotonic()
        seconds, self._clock = now - (self._clock or now), now
        plan = self._coordinator.plan_number
        event = RoundFinished(
            number, seconds, scores.loss, scores.accuracy, plan, metrics=scores.metrics
        )
        self._record.finish_round(tally.fill(event), scores.evaluation, number == self._rounds)
        self.done = number
        self.keep(snapshot)
        if tally.spans:
            self._record(Timeline(number, seconds, tuple(tally.spans)))
        if self._last:
            self._record.checkpoint(self._last)

    def keep(self, snapshot: Callable[[], Saved] | None) -> None:
        """Make this the state that is saved, should the run end before the next round has."""
        if snapshot:
            done, plan = self.done, self._coordinator.plan_number
            self._last = lambda: Checkpoint(done, plan, self._settings, *snapshot())

    def end(self, error: BaseException | None) -> None:
        """However the run ends, its last good state is saved."""
        self.ended = True
        ending = RunEnded("failed", str(error)) if error else RunEnded("finished")
        if isinstance(error, KeyboardInterrupt):
            ending = RunEnded("interrupted")
        try:
            if self._last:
                self._record.checkpoint(self._last, force=True)
            self._coordinator.close()
        finally:
            self._record(ending)
            self._record.close()

    def _observe(self, event: Event) -> None:
        self._record(event)

    def _assemble(self) -> None:
        if self._clock is None:
            self._coordinator.assemble(self._session.devices.wait_s, self._timeout_s)
            self._clock = time.monotonic()

    def _compare(self, saved: Checkpoint) -> list[str]:
        """Return a warning for each setting that differs from the checkpoint's, if it may."""
        if ("strategy" in saved.settings) != (self._subject.job.task == APP):
            raise InputError("--resume: only one of the two runs has --app; repeat the command")
        warnings, earlier = [], {"bits": USUAL_BITS, **saved.settings}
        for key, value in self._settings.items():
            if (before := earlier.get(key)) != value:
                change = f"the checkpoint has {key} = {before!r}, and this run {value!r}"
                if key in self._subject.identity:
                    raise InputError(f"--resume: {change}; use the same settings, or a new --out")
                warnings.append(change)
        return warnings
