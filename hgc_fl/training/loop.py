"""A run: its rounds on the fleet, and their records. Gradient descent and apps both use it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import APP, USUAL_BITS, Job, Work
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import bytes_of
from hgc_fl.errors import InputError
from hgc_fl.fleet.traces import Moment
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.records.events import (
    Event,
    Notice,
    Observer,
    RoundFinished,
    RunEnded,
    RunStarted,
    Scored,
    Timeline,
)
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.settings import fleet_label, settings_of
from hgc_fl.report.writer import ReportWriter
from hgc_fl.server.bits import NOTHING_TO_QUANTIZE, ModelLayout
from hgc_fl.server.channel import Channel
from hgc_fl.server.coordinator import Coordinator
from hgc_fl.server.pins import Pins
from hgc_fl.server.quorum.rounds import Quorum, to_checkpoint
from hgc_fl.server.readings import SensingChannel
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.server.tally import Tally
from hgc_fl.server.tuning import MAX_GRADIENT_AGE
from hgc_fl.training.heap import Heap
from hgc_fl.training.interrupts import uninterrupted
from hgc_fl.training.recorder import Recorder
from hgc_fl.training.resumed_settings import LAST_ROUND, changed_settings
from hgc_fl.training.session import Session

Saved = tuple[Arrays, Arrays, dict[str, Any]]
"""The model, the optimiser's arrays, and any state that JSON can hold."""

_READY_TIMEOUT_S = 3600.0
_QUORUM_NEEDS_PLAIN_SUMS = (
    "quorum = {} has little effect under scheme = {!r}, whose sums cannot be taken apart; use "
    "auto or uncoded"
)


@dataclass(frozen=True)
class Scores:
    """The loss, accuracy and metrics of a finished round.

    `evaluation` computes the server's own metrics. The recorder calls it on its thread, so that the
    next round need not wait.
    """

    loss: float | None
    accuracy: float | None = None
    metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    evaluation: Callable[[], dict[str, float]] | None = None


@dataclass(frozen=True)
class Subject:
    """What a run trains: gradient descent, or a Flower app."""

    title: str
    job: Job
    store: ShardStore
    default_code: str
    """The family of gradient code that is used unless the fleet file names one."""
    identity: dict[str, Any]
    """The settings that a resumed run must share with its checkpoint."""
    tuning: dict[str, Any]
    """The settings that a resumed run may change, with a warning."""
    notes: Sequence[str]
    """What the user should know before the first round, such as the columns that were left out."""
    pins: Pins = field(default_factory=Pins)
    """Where an app's partitions stay, if they may not move."""
    restarted: set[int] = field(default_factory=set)
    """The partitions whose clients have lost what they held. The next round to end takes them."""


class Run:
    """A sequence of rounds on the fleet, with its records and checkpoints.

    Call `start`; then, for each round, `begin_round`, `sum` and `finish_round`; and last `end`,
    however the run ends. `saved` is the checkpoint that is resumed, and `done` counts the finished
    rounds.
    """

    def __init__(
        self,
        subject: Subject,
        channel: Channel,
        session: Session,
        rounds: int,
        folder: RunFolder | None,
        observers: Sequence[Observer] = (),
        timeout_s: float = _READY_TIMEOUT_S,
    ) -> None:
        """`rounds` is 0 if it is not known. The devices get `timeout_s` to load their work."""
        self.fleet, devices = session.fleet, session.devices
        self.saved = folder.checkpoint if folder else None
        self.done = self.saved.round if self.saved else 0
        self._subject, self._session, self._folder = subject, session, folder
        self._rounds, self._timeout_s = rounds, timeout_s
        self._settings = {**subject.identity, **subject.tuning, "bits": self.fleet.coding.bits}
        self._settings |= {"quorum": self.fleet.training.quorum, LAST_ROUND: rounds}
        self._warnings = []
        if self.saved:
            self._warnings = changed_settings(self.saved.settings, self._settings, subject.identity)
        self._observers = [session.observer, *observers]
        if folder:
            self._observers.append(folder)
        if folder and session.folders.writes_report:
            self._observers.append(ReportWriter(folder.path))
        spec = RunSpec(
            devices.stamp(subject.job),
            subject.store.files,
            session.fleet,
            subject.default_code,
            devices.cold_start,
            rounds,
            devices.memory,
            self.moves_partitions,
            subject.pins,
        )
        self._clock = devices.clock
        self._channel = SensingChannel(channel, self.fleet.devices, self.record, self._clock)
        self._coordinator = Coordinator(
            spec, self._channel, subject.store, self.record, self._clock, devices.run_job
        )
        self._coordinator.continue_from(self.done + 1, self.saved.plan if self.saved else 0)
        self.quorum = self._new_quorum()
        """What ends rounds without their slow boards, or None if every round waits for all."""
        self._latest_checkpoint: Callable[[], Checkpoint] | None = None
        self._round_started_at: float | None = None
        """When the last round ended, or the fleet was assembled."""
        self._seconds = folder.seconds_until(self.done) if folder else 0.0
        """What the finished rounds have taken."""
        self._carried_bytes = 0
        self._told: set[str] = set()
        self._partition_metrics: dict[str, dict[str, Mapping[str, float]]] = {}
        self.ended = False

    @property
    def round(self) -> int:
        """The number of the round in progress, or of the next one, counted from 1."""
        return self.done + 1

    @property
    def is_last_round(self) -> bool:
        """Whether the round in progress is known to be the last."""
        return 0 < self._rounds <= self.round

    @property
    def coordinator(self) -> Coordinator:
        """What talks to the fleet, for work that outlives its round. It waits for the fleet."""
        self._assemble()
        return self._coordinator

    @property
    def moves_partitions(self) -> bool:
        """Whether partitions may move between workers: always, but for an app that forbids it."""
        return self._subject.job.task != APP or self.fleet.training.move_partitions is not False

    @property
    def recorded(self) -> bool:
        """Whether the run has a run folder."""
        return self._folder is not None

    @property
    def tally(self) -> Tally:
        """The statistics of the current round."""
        return self._coordinator.tally

    @property
    def capabilities(self) -> Capability:
        """What every device that is present can do. The first use waits for the fleet."""
        self._assemble()
        return self._coordinator.capabilities

    @property
    def bits(self) -> int:
        """The number of bits in which each element travels. The first use waits for the fleet."""
        self._assemble()
        return self._coordinator.bits

    def start(self) -> None:
        """Start the recorder, and announce the run with its notes and warnings."""
        session, fleet, folder = self._session, self.fleet, self._folder
        self._heap = Heap()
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
        for text in (*self._subject.notes, *(folder.notes if folder else ())):
            self.tell_once("note", text)
        if fleet.training.quorum < 1 and scheme == "greedy":
            self.tell_once("warning", "greedy drops its stragglers, so the quorum is not used")
        elif self.quorum and scheme not in ("auto", "uncoded"):
            self.tell_once("warning", _QUORUM_NEEDS_PLAIN_SUMS.format(self.quorum.share, scheme))
        for text in self._warnings:
            self.tell_once("warning", text)
        if self.saved and not self._latest_checkpoint:
            saved = self.saved
            self._latest_checkpoint = lambda: saved

    def tell_once(
        self,
        kind: Literal["note", "warning", "fault"],
        text: str,
        device: str = "",
        detail: str = "",
        key: str = "",
    ) -> None:
        """Record a notice, unless one with the same `key`, or else the same text, came before."""
        if (key or text) not in self._told:
            self._told.add(key or text)
            number = min(self.round, self._rounds or self.round)  # The last test ends after it.
            self._record(Notice(number, kind, device, text, detail))

    def record(self, event: Event) -> None:
        """Give an event to the observers. The coordinator gets this before the recorder exists."""
        self._record(event)

    def note_metrics(self, source: str, partition: int, metrics: Mapping[str, float]) -> None:
        """Keep an app's metrics of one partition, from "train" or "evaluate", for this round."""
        data = self._subject.store.on_devices
        name = data.homes[partition] if data else f"partition {partition}"
        self._partition_metrics.setdefault(source, {})[name] = metrics

    def begin_round(self) -> None:
        """Start the next round on the coordinator, and apply the emulator's events for it."""
        self._assemble()
        self._coordinator.begin_round(self.round)
        self._channel.round = self.round
        seconds = self._seconds + self._clock() - (self._round_started_at or 0.0)
        for notice in self._session.devices.before_round(Moment(self.round, seconds)):
            self._record(notice)

    def sum(
        self,
        work: Work,
        timeout_s: float,
        avoid: Mapping[int, str] | None = None,
        layout: ModelLayout | None = None,
    ) -> CheckedSum:
        """Have the fleet compute `work`, and return the checked sum of the shards' results.

        `avoid` names, for some shards, a worker that should not compute it. `layout` says which
        arrays may be quantized. Raises `InputError` if the model does not fit in a message.
        """
        self.require_room(work, layout)
        return self.coordinator.sum(work, timeout_s, avoid, layout)

    def require_room(self, work: Work, layout: ModelLayout | None) -> None:
        """Raise `InputError` if `work` or its sum is too large for a message.

        Also tell the user if a task's `layout` has nothing that the run's `bits` could quantize.
        """
        limit_mb = self.fleet.network.max_message_mb
        summed = bytes_of(work.length, self.fleet.coding.bits)
        size = max(len(work.body) + sum(map(len, work.attachments.values())), summed)
        if size > 0.99 * limit_mb * MEGABYTE:
            raise InputError(
                f"{self.fleet.source}: the model takes {size // MEGABYTE} MB, too much for "
                f"max-message-mb = {limit_mb}; raise max-message-mb in [network]"
            )
        sizes = layout.arrays if layout and self._subject.job.task != APP else ()
        if sizes and max(sizes) <= 0 and self.bits < USUAL_BITS:
            self.tell_once("note", NOTHING_TO_QUANTIZE.format(self.bits))

    def note_size(self, shard: int, examples: float) -> None:
        """Tell the coordinator how many examples a shard has, as an app has reported it."""
        self._coordinator.note_size(shard, examples)

    def finish_round(self, scores: Scores, snapshot: Callable[[], Saved] | None = None) -> None:
        """Record the round with its scores, and save a checkpoint if one is due.

        `snapshot` returns the state after this round. It is called only for a checkpoint.
        """
        number, tally, now = self.round, self.tally, self._clock()
        seconds, self._round_started_at = now - (self._round_started_at or now), now
        self._seconds += seconds
        plan, evaluation = self._coordinator.plan_number, scores.evaluation
        is_required = number == self._rounds
        if evaluation and self._session.devices.simulated:  # Its rounds would outrun the recorder.
            evaluation, is_required = evaluation().copy, True
        event = RoundFinished(
            number, seconds, scores.loss, scores.accuracy, plan, metrics=scores.metrics
        )
        event = replace(event, restarted=tuple(sorted(self._subject.restarted)))
        event = replace(event, bytes=self._take_bytes())
        self._subject.restarted.clear()
        with uninterrupted():  # Else the saved model could be a round behind the records.
            self._record.finish_round(tally.fill(event), evaluation, is_required)
            self.done = number
            self.keep(snapshot)
        for source, by_device in self._partition_metrics.items():
            self._record(Scored(number, source, by_device))
        self._partition_metrics = {}
        if tally.spans:
            self._record(Timeline(number, seconds, tuple(tally.spans)))
        if self._latest_checkpoint:
            self._record.checkpoint(self._latest_checkpoint)
        self._heap.after_round()

    def keep(self, snapshot: Callable[[], Saved] | None) -> None:
        """Make `snapshot` the source of checkpoints until the next round has finished."""
        if snapshot:
            done, plan = self.done, self._coordinator.plan_number
            offsets = self.quorum.snapshot() if self.quorum else {}
            self._latest_checkpoint = lambda: Checkpoint(
                done, plan, self._settings, *snapshot(), *to_checkpoint(offsets)
            )

    def end(self, error: BaseException | None) -> None:
        """Save the last good state, close the coordinator, and record how the run ended."""
        self.ended = True
        self._heap.close()
        ending = RunEnded("failed", str(error)) if error else RunEnded("finished")
        if isinstance(error, KeyboardInterrupt):
            ending = RunEnded("interrupted")
        try:
            if self._latest_checkpoint:
                self._record.checkpoint(self._latest_checkpoint, force=True)
            self._coordinator.close()
        finally:
            self._record.close(ending, self._folder.save_model if self._folder else None)

    def _new_quorum(self) -> Quorum | None:
        """Return the run's quorum, if the fleet file sets one, with a checkpoint's offsets."""
        training = self.fleet.training
        if training.quorum == 1 or self.fleet.coding.scheme == "greedy":
            return None
        max_age = training.max_staleness
        if self._subject.job.task != APP:
            max_age = min(max_age, MAX_GRADIENT_AGE)
        quorum = Quorum(self._coordinator, training.quorum, max_age, self._clock)
        if self.saved:
            quorum.restore(self.saved.offsets, self.saved.late)
        return quorum

    def _assemble(self) -> None:
        """On the first call, wait for the devices to join and load their work."""
        if self._round_started_at is None:
            self._coordinator.assemble(self._session.devices.wait_s, self._timeout_s)
            self._round_started_at = self._clock()
            self._take_bytes()

    def _take_bytes(self) -> int | None:
        """Return the bytes that the server's links have carried since the last call, if known."""
        if not (count := self._session.devices.carried_bytes):
            return None
        before, self._carried_bytes = self._carried_bytes, count()
        return self._carried_bytes - before
