"""Everything that a parent and a child say to each other. docs/protocol.md tells the story.

Both hops use the same messages. Times that end in `_at` are readings of the parent's monotonic
clock, which a child only hands back. Named tuples travel as JSON arrays, so new fields go last.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Mapping, NamedTuple, Union

Body = Union[bytes, memoryview]
Attachments = Mapping[int, Body]
"""Bytes that belong to single shards. They travel beside the model or the sum, never added."""


class Job(NamedTuple):
    """What is computed. `task` is a task's name, or `APP` for the Flower app in the kit."""

    task: str
    seed: int
    shards: int
    batch_size: int = 0
    input_shape: tuple[int, ...] = ()
    classes: int = 0
    run_config: str = "{}"
    fingerprint: str = ""
    """Of the user's code in the server's kit, which a worker's must equal."""
    contents: str = ""
    """The same of all the user's files. Agents of revision 0 compare only their Python files."""


APP = "flower-app"


class Term(NamedTuple):
    """A shard and its complex coefficient in a reply."""

    shard: int
    real: float
    imag: float


class ShardFile(NamedTuple):
    shard: int
    digest: str
    size: int


class Member(NamedTuple):
    """A child's part in a plan. An idle child has no terms, and the group -1."""

    name: str
    group: int
    terms: tuple[Term, ...]


class Note(NamedTuple):
    """What a reply says about one shard. The projection and norm are of the weighted vector."""

    shard: int
    weight: float
    real: float
    imag: float
    norm: float
    loss: float
    metrics: str


class Effort(NamedTuple):
    """A child's account of one piece of work, finished or not, that arrived `age_ms` ago."""

    sent_at: float
    age_ms: float
    done: int
    typical_ms: float
    total_ms: float


class Sample(NamedTuple):
    """One observation of a child: a download, a round trip, an outage or a computation."""

    device: str
    kind: str
    ms: float
    done: int = 0
    typical_ms: float = 0.0


class Fault(NamedTuple):
    """Something that went wrong on `device`, which is empty for the sender itself.

    `kind` is "setup", "exception", "non-finite", "check", "disagree", "garbled" or "warning".
    """

    serial: int
    device: str
    plan: int
    kind: str
    text: str
    shard: int = -1
    detail: str = ""


class Roll(NamedTuple):
    """A live worker, as its gateway sees it."""

    name: str
    boot: int
    ready: tuple[int, ...]
    awaited: bool
    revision: int = 0


class Timing(NamedTuple):
    """A child's part in a traced round."""

    device: str
    elapsed_ms: float
    held_ms: float
    finished: bool


@dataclass(frozen=True)
class Ping:
    """The parent's heartbeat. Children forget every plan that it does not list."""

    sent_at: float
    plans: tuple[int, ...] = ()


@dataclass(frozen=True)
class Status:
    """A child's heartbeat, and all that the parent needs to repair a lost message."""

    boot: int
    ping_at: float = 0.0
    clock: float = 0.0
    """The child's own clock. Only its changes are used, to tell how much this was held up."""
    known: tuple[int, ...] = ()
    ready: tuple[int, ...] = ()
    working: int = 0
    busy: bool = False
    """Set by the links at both ends while a long message between the two is on its way."""
    efforts: tuple[Effort, ...] = ()
    faults: tuple[Fault, ...] = ()
    workers: tuple[Roll, ...] = ()
    samples: tuple[Sample, ...] = ()
    revision: int = 0


@dataclass(frozen=True)
class Assign:
    """A child's part in a plan. A gateway's also has its workers' parts."""

    plan: int
    job: Job
    terms: tuple[Term, ...]
    files: tuple[ShardFile, ...] = ()
    members: tuple[Member, ...] = ()
    quorum: int = 0


@dataclass(frozen=True)
class Work:
    """Compute on the model in `body`, and reply with `length` elements.

    With `shards` set, only those count. A trial is only timed: its reply is never used.
    """

    id: int
    plan: int
    round: int
    length: int
    sent_at: float = 0.0
    shards: tuple[int, ...] = ()
    options: str = ""
    trial: bool = False
    trace: bool = False
    body: Body = field(default=b"", repr=False)
    attachments: Attachments = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Cancel:
    """This work, and all before it, is no longer needed."""

    id: int


@dataclass(frozen=True)
class Reply:
    """A coded sum. A gateway's also says which workers it decoded from."""

    id: int
    sent_at: float
    held_ms: float
    notes: tuple[Note, ...] = ()
    used: tuple[str, ...] = ()
    timings: tuple[Timing, ...] = ()
    trial: bool = False
    body: Body = field(default=b"", repr=False)
    attachments: Attachments = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Fetch:
    digest: str
    offset: int


@dataclass(frozen=True)
class Piece:
    digest: str
    offset: int
    body: Body = field(default=b"", repr=False)


@dataclass(frozen=True)
class Examine:
    """Asks a child, and a gateway's workers, to run their doctor."""

    id: int


@dataclass(frozen=True)
class Findings:
    """The doctor's report, as JSON, on `device`, which is empty for the sender itself."""

    id: int
    device: str
    report: str


Message = Union[Ping, Status, Assign, Work, Cancel, Reply, Fetch, Piece, Examine, Findings]


@dataclass(frozen=True)
class Garbled:
    """Never sent: a link reports with it that what arrived was no message."""

    reason: str


Incoming = Union[Message, Garbled]
