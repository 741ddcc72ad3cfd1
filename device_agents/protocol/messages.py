"""Everything that a parent and a child say to each other. docs/protocol.md tells the story.

Both hops use the same messages. Times that end in `_at` are readings of the parent's monotonic
clock, which a child only hands back. `entries.py` has the records that they list. A few fields
have another name on the wire: see `wire.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Mapping, Union

from device_agents.protocol.capabilities import Capability, capabilities_of
from device_agents.protocol.entries import APP as APP
from device_agents.protocol.entries import Assignment as Assignment
from device_agents.protocol.entries import Avoid as Avoid
from device_agents.protocol.entries import Coefficient as Coefficient
from device_agents.protocol.entries import Cost as Cost
from device_agents.protocol.entries import Fault as Fault
from device_agents.protocol.entries import Held as Held
from device_agents.protocol.entries import Job as Job
from device_agents.protocol.entries import Member as Member
from device_agents.protocol.entries import Note as Note
from device_agents.protocol.entries import Queue as Queue
from device_agents.protocol.entries import Sample as Sample
from device_agents.protocol.entries import Scoring as Scoring
from device_agents.protocol.entries import ShardFile as ShardFile
from device_agents.protocol.entries import Source as Source
from device_agents.protocol.entries import Term as Term
from device_agents.protocol.entries import Timing as Timing
from device_agents.protocol.entries import TimingSample as TimingSample
from device_agents.protocol.entries import WorkerStatus as WorkerStatus

Body = Union[bytes, memoryview]
Attachments = Mapping[int, Body]
"""Bytes that belong to single shards. They travel beside the model or the sum, never added."""

USUAL_BITS = 32


@dataclass(frozen=True)
class Ping:
    """The parent's heartbeat. Children forget every plan that it does not list."""

    sent_at: float
    plans: tuple[int, ...] = ()


@dataclass(frozen=True)
class Status:
    """A child's heartbeat, and all that the parent needs to repair a lost message."""

    boot: int
    """A random number for each start of its process."""
    ping_at: float = 0.0
    """The `sent_at` of the last ping that it got."""
    clock: float = 0.0
    """The child's own clock. Only its changes are used, to tell how much this was held up."""
    known: tuple[int, ...] = ()
    ready: tuple[int, ...] = ()
    """The plans that it has been sent, and those of them that it can work on."""
    working: int = 0
    """The id of its work, while any part of that is unanswered."""
    busy: bool = False
    """Set by the links at both ends while a long message between the two is on its way."""
    timing_samples: tuple[TimingSample, ...] = ()
    faults: tuple[Fault, ...] = ()
    workers: tuple[WorkerStatus, ...] = ()
    samples: tuple[Sample, ...] = ()
    """A gateway's workers, and what it has measured of them."""
    revision: int = 0
    """Its revision of the protocol. Read it through `capabilities`."""
    holding: int = 0
    """The id of the work whose model it has, other than lasting work."""
    parts: tuple[int, ...] = ()
    """The parts of that work which it has been asked for, and has not answered."""
    failed: tuple[int, ...] = ()
    """Those of them that it cannot answer as things stand."""
    expected_ms: float = 0.0
    """How much longer a gateway expects to need, if it has started backup tasks in its site."""
    news: bool = False
    """Its timing samples show a new speed, and should reach the server at once."""
    calls: int = 0
    busy_ms: float = 0.0
    """How many shards a worker has begun since it started, and how long it has computed."""
    lacking: int = 0
    """The bytes of sources that it and its workers have yet to fetch."""
    connection: int = 0
    """Set by the child's link. Its last will names it, so one that comes late does no harm."""
    transfers: tuple[Sample, ...] = ()
    """Set by the links at both ends: what they have measured on the way between the two."""
    lasting_works: tuple[Held, ...] = ()

    @property
    def capabilities(self) -> Capability:
        return capabilities_of(self.revision)

    def held(self, work: int) -> Held | None:
        """Return what the child says of the work with this id, or None if it does not hold it."""
        if work and work == self.holding:
            return Held(work, self.parts, self.failed, self.expected_ms)
        return next((held for held in self.lasting_works if held.id == work), None)


@dataclass(frozen=True)
class Assign:
    """A child's place in a plan. A gateway's also has those of its workers."""

    plan: int
    job: Job
    terms: tuple[Term, ...]
    files: tuple[ShardFile, ...] = ()
    members: tuple[Member, ...] = ()
    quorum: int = 0
    """Under `greedy`, how many children's replies make an inexact sum. Else 0."""
    standby: tuple[int, ...] = ()
    uses_backups: bool = False
    """Whether the shards of a child that is late or gone go to backup workers."""
    stands_by: bool = False
    """Whether the receiver's own parent may send it backup tasks."""
    costs: tuple[float, ...] = ()
    """How long each shard takes beside a typical one. Empty if all are alike."""
    sources: tuple[Source, ...] = ()
    keep: tuple[str, ...] = ()
    """The digests of all sources that may be in this site. Copies of any others are deleted."""
    name: str = ""
    """The receiver's own name, by which it finds its assignments."""
    revision: int = 0
    """The server's revision of the protocol. Read it through `server_capabilities`."""
    work_stealing: bool = False
    """Whether an idle worker may take shards that another has not begun."""
    pinned: bool = False
    """Whether no call may run twice, and only the server may move a shard to another worker."""

    @property
    def server_capabilities(self) -> Capability:
        return capabilities_of(self.revision)


@dataclass(frozen=True)
class Work:
    """Compute on the model in `body`, and reply with `length` elements.

    With `shards` set, only those count. A probe is only timed: its reply is never used. With
    `standby` the child only keeps the model, for a `BackupTask`. Work of one `kind`, such
    as training or evaluation, is expected to take equally long each time.
    """

    id: int
    plan: int
    round: int
    length: int
    sent_at: float = 0.0
    shards: tuple[int, ...] = ()
    options: str = ""
    probe: bool = False
    trace: bool = False
    body: Body = field(default=b"", repr=False)
    attachments: Attachments = field(default_factory=dict, repr=False)
    kind: str = ""
    standby: bool = False
    paced_ms: float = 0.0
    """Set by the links: how long it queued and streamed, which the link's rate explains."""
    assignments: tuple[Assignment, ...] = ()
    """Who computes what, in place of the plan's rows. Every coefficient is then 1."""
    costs: tuple[Cost, ...] = ()
    expected_ms: float = 0.0
    """How long the server expects a scheduled round to take."""
    queued: bool = False
    """Whether any worker in the fleet has a queue, so that the server wants `Backlog`s."""
    bits: int = USUAL_BITS
    """Of each element of a reply: 8, 16, 32 or 64."""
    arrays: tuple[int, ...] = ()
    """With 8 or 16, the sizes of the arrays in a reply. It is negative if not quantized."""
    lasting: bool = False
    """Whether it may outlive its round: later work does not end it, but only its own `Cancel`."""
    instalments: bool = False
    """Whether a gateway sends the sum of what it has, once the rest is not expected soon."""


OWN = 0
"""The part of a work that the plan gives a child. Backup tasks and stolen work count from 1."""


@dataclass(frozen=True)
class BackupTask:
    """Also add up `terms` on the model of the work `id`, and reply with that as `part`.

    A backup worker gets a late worker's shards this way, and a thief its stolen ones.
    """

    id: int
    part: int
    terms: tuple[Term, ...]
    sent_at: float = 0.0
    avoid: tuple[Avoid, ...] = ()
    attachments: Attachments = field(default_factory=dict, repr=False)
    lasting: bool = False


@dataclass(frozen=True)
class Cancel:
    """The work `id`, and all before it, is no longer needed. With `parts`, only those are not.

    Lasting work is ended only by a `Cancel` that has its id and `lasting`, which ends no other.
    """

    id: int
    parts: tuple[int, ...] = ()
    lasting: bool = False


@dataclass(frozen=True)
class Backlog:
    """A child's queues for these `parts` of the work `id`, from which its parent may steal."""

    id: int
    parts: tuple[int, ...]
    queues: tuple[Queue, ...]


@dataclass(frozen=True)
class Release:
    """A steal: give up those `shards` of this part that have not begun."""

    id: int
    part: int
    shards: tuple[int, ...]


@dataclass(frozen=True)
class Released:
    """The answer to a steal: all shards of this part `given` up so far, and those `kept`."""

    id: int
    part: int
    given: tuple[int, ...]
    kept: tuple[int, ...]


@dataclass(frozen=True)
class Reply:
    """A coded sum. A gateway's also says which workers it decoded from."""

    id: int
    sent_at: float
    held_ms: float
    notes: tuple[Note, ...] = ()
    used: tuple[str, ...] = ()
    timings: tuple[Timing, ...] = ()
    probe: bool = False
    body: Body = field(default=b"", repr=False)
    attachments: Attachments = field(default_factory=dict, repr=False)
    part: int = OWN
    computed: int = 0
    """The shards that a gateway has asked of its workers for this, with every replica."""
    backup_shards: int = 0
    """How many of those went to backup workers."""
    paced_ms: float = 0.0
    lasting: bool = False
    instalment: bool = False
    """Whether it is one of several replies to its part, each for the shards that its notes name."""
    recalled: int = 0
    """If not 0, it answers nothing: it is a late worker's reply in the round of this number."""


@dataclass(frozen=True)
class Fetch:
    """Asks for a `Piece` of the file with this digest, from `offset` on."""

    digest: str
    offset: int


@dataclass(frozen=True)
class Piece:
    """Some bytes of a file, in answer to a `Fetch`."""

    digest: str
    offset: int
    body: Body = field(default=b"", repr=False)


@dataclass(frozen=True)
class Examine:
    """Asks a child, and a gateway's workers, to run their doctor.

    With `brief` they only give their readings. That needs `Capability.READINGS`.
    """

    id: int
    brief: bool = False


@dataclass(frozen=True)
class Findings:
    """The doctor's report, as JSON, on `device`, which is empty for the sender itself."""

    id: int
    device: str
    report: str


@dataclass(frozen=True)
class Survey:
    """Asks every device below to say what data it has. `request` is JSON."""

    id: int
    request: str


@dataclass(frozen=True)
class Inventory:
    """The answer of `device`, which is empty for the sender itself. `report` is JSON."""

    id: int
    device: str
    report: str


@dataclass(frozen=True)
class Evaluate:
    """All the `scorings` that a child owes, on the data of `plan`. It replaces the one before."""

    plan: int
    scorings: tuple[Scoring, ...] = ()


@dataclass(frozen=True)
class Evaluated:
    """The answer to one `Scoring`. `report` is JSON, with sums and counts or with an error."""

    id: int
    shard: int
    report: str


@dataclass(frozen=True)
class Publish:
    """Fetch the bundle of this `digest` and `size`, and keep it as the published model.

    After a failed fetch, a child tries again later, or at once for a new `id` other than 0.
    """

    digest: str
    size: int
    id: int = 0


@dataclass(frozen=True)
class Published:
    """How far `device`, which is empty for the sender itself, has come with a `Publish`.

    It has the model once it is `lacking` no bytes, and there is no `error`.
    """

    digest: str
    lacking: int = 0
    error: str = ""
    device: str = ""
    id: int = 0
    """That of the latest `Publish` for which it has tried."""

    @property
    def is_done(self) -> bool:
        return not (self.lacking or self.error)


Message = Union[
    Ping,
    Status,
    Assign,
    Work,
    BackupTask,
    Cancel,
    Backlog,
    Release,
    Released,
    Reply,
    Fetch,
    Piece,
    Examine,
    Findings,
    Survey,
    Inventory,
    Evaluate,
    Evaluated,
    Publish,
    Published,
]


@dataclass(frozen=True)
class Garbled:
    """Never sent: a link reports with it that what arrived was no message."""

    reason: str


@dataclass(frozen=True)
class Closed:
    """Never sent: a link reports with it that the child's connection to the broker has ended."""


@dataclass(frozen=True)
class Progress:
    """Never sent: a link reports with it on a message whose body is filling.

    More of a reply has come, and the rest should within `left_s`. Or work that was handed over
    early is now whole.
    """

    message: Work | Reply
    left_s: float = 0.0


Incoming = Union[Message, Garbled, Closed, Progress]
