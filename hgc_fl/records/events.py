"""What a run tells its observers: the run folder and the terminal view.

A device is named "gateway" or "gateway/worker".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from device_agents.protocol.messages import USUAL_BITS
from hgc_fl.planning.model.profile import Profile


@dataclass(frozen=True)
class RunStarted:
    """The first event. `first_round` is above 1 when the run is resumed.

    `rounds` is 0 if only the user's own loop knows how many there will be.
    """

    title: str
    scheme: str
    rounds: int
    first_round: int
    workers: Mapping[str, tuple[str, ...]]
    emulated: bool
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The keys of `[training]` and `[coding]` as they are used, and an app's `run-config`."""
    conditions: Mapping[str, Any] = field(default_factory=dict)
    """What else tells two runs apart: the fleet, `--delay-scale`, a server's script."""

    @property
    def bits(self) -> int:
        """The setting `bits`. Below 32, models and updates are quantized."""
        return int(self.settings.get("bits", USUAL_BITS))

    @property
    def quorum(self) -> float:
        """The setting `quorum`. Below 1, late devices' results may be estimated."""
        return float(self.settings.get("quorum", 1))


@dataclass(frozen=True)
class Waiting:
    """No round can finish for now. `text` says whom the server waits for, and for how long."""

    text: str


@dataclass(frozen=True)
class Presence:
    """All the devices that are silent or quarantined. Sent whenever that set changes."""

    absent: frozenset[str]


@dataclass(frozen=True)
class PlanAdopted:
    """From `round` on, plan `number` is used. `plan` is the document of `plan --json`."""

    number: int
    round: int
    reason: str
    plan: Mapping[str, Any]


@dataclass(frozen=True)
class RoundFinished:
    """A round is over: its line of `rounds.jsonl`, and more detail for the views.

    `plan` is the plan's number. `gateways` and `workers` are those whose replies were used.
    """

    round: int
    seconds: float
    loss: float | None
    accuracy: float | None
    plan: int
    gateways: tuple[str, ...] = ()
    residual: float = 0.0
    """The largest error that the checks of the round's sums found."""
    workers: tuple[str, ...] = ()
    metrics: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """A Flower app's, under "train", "evaluate" and "server". A task's own are under "server"."""
    used: int = 0
    """The shards in the round's sums."""
    computed: int = 0
    """The shards that workers were asked to compute for them, counting every replica."""
    handed_on: int = 0
    """The shards that were sent to backup workers."""
    failed: tuple[int, ...] = ()
    """The partitions that answered with an error."""
    missing: tuple[str, ...] = ()
    """The devices whose data was left out."""
    asked: tuple[str, ...] = ()
    """The workers that were given shards when the round began."""
    bits: int = USUAL_BITS
    """The fewest bits an element that any of the round's sums had."""
    stale: Mapping[str, int] = field(default_factory=dict)
    """Each device whose result was estimated, with the age of its last one in rounds."""
    batches: Mapping[str, int] = field(default_factory=dict)
    """Each worker that computed on less than the full batch, with the batch's size."""
    unevaluated: tuple[str, ...] = ()
    """The devices that a quorum left out of the round's federated evaluation."""
    restarted: tuple[int, ...] = ()
    """The partitions whose clients had lost what they held, in memory or in their board's files."""
    bytes: int | None = None
    """Of the models and sums that crossed the server's links meanwhile, if they were counted."""

    @property
    def partial(self) -> bool:
        """Whether some shard or partition is missing from the round."""
        return bool(self.failed or self.missing)


@dataclass(frozen=True)
class Scored:
    """The metrics of each device, or each partition, on the model of `round`.

    The `source` is "test" for gradient training, and "train" or "evaluate" for a Flower app. A test
    may end some rounds later. Its `metrics` are the fleet's, without the `untested` devices.
    """

    round: int
    source: str
    by_device: Mapping[str, Mapping[str, float]]
    metrics: Mapping[str, float] = field(default_factory=dict)
    untested: tuple[str, ...] = ()


@dataclass(frozen=True)
class Notice:
    """Something happened to a device, or to the whole run when `device` is empty."""

    round: int
    kind: Literal["left", "joined", "fault", "warning", "note", "emulated"]
    device: str
    text: str
    detail: str = ""
    """Many lines, such as a task's traceback."""


@dataclass(frozen=True)
class Span:
    """One device's part in a round, on its parent's clock.

    `elapsed_ms` runs from the parent's send to the reply, or to the cancelling if not `finished`.
    Of that, the device held the work for `held_ms`; the rest was spent on the link.
    """

    device: str
    elapsed_ms: float
    held_ms: float
    finished: bool


@dataclass(frozen=True)
class Timeline:
    """The spans of one round. Sent for about one round a second."""

    round: int
    seconds: float
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Usage:
    """What a worker has done in this run."""

    shards: int
    """How many shards it has begun to compute."""
    busy: float
    """The fraction of the time in which it computed."""
    asked: float
    """The fraction of the sums at whose start it was given shards."""


@dataclass(frozen=True)
class Measured:
    """The fleet as measured so far."""

    profile: Profile
    uncoded_round_ms: float | None
    """The predicted mean round if every straggler were waited for. None if not predictable."""
    usage: Mapping[str, Usage] = field(default_factory=dict)


@dataclass(frozen=True)
class Sensed:
    """A device's readings, such as heat and free memory. `round` is 0 before the first round."""

    round: int
    device: str
    values: Mapping[str, Any]


@dataclass(frozen=True)
class RunEnded:
    """The last event."""

    status: Literal["finished", "interrupted", "failed"]
    message: str = ""


Event = (
    RunStarted
    | Waiting
    | Presence
    | PlanAdopted
    | RoundFinished
    | Scored
    | Notice
    | Timeline
    | Measured
    | Sensed
    | RunEnded
)
Observer = Callable[[Event], None]
