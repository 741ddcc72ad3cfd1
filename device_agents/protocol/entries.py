"""The entries that messages are made of. They travel as JSON arrays, so new fields go last."""

from __future__ import annotations

from typing import NamedTuple

from device_agents.protocol.capabilities import Capability, capabilities_of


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
    """The same of all the user's files. Agents of release 0.1.0 compare only their Python files."""
    run: str = ""
    """Differs between the runs of a Flower app, so that a worker starts each with new processes."""
    data: str = ""
    """JSON that says how the fleet reads its data, if that lives on the devices."""
    label_weights: tuple[float, ...] = ()
    """What each class weighs in the loss's mean. A shard then weighs what its labels do."""


APP = "flower-app"


Coefficient = complex
"""A shard's factor in a coded sum: a float, unless a server of release 0.1.0 chose it."""


class Term(NamedTuple):
    """A shard and its coefficient in a reply. Only a server of release 0.1.0 sets `imag`."""

    shard: int
    real: float
    imag: float


class ShardFile(NamedTuple):
    """The file of a shard that starts at the server."""

    shard: int
    digest: str
    size: int


class Source(NamedTuple):
    """A shard that was born on the device `home`, and whose replicas may go as far as `share`.

    `digest` names the list of its files, and `size` is theirs together. `config` is JSON.
    """

    shard: int
    digest: str
    size: int
    home: str
    share: str
    config: str = "{}"


class Member(NamedTuple):
    """A child's place in a plan. An idle child has no terms, and the group -1."""

    name: str
    group: int
    terms: tuple[Term, ...]
    standby: tuple[int, ...] = ()
    """The shards that it holds, and computes only as a backup worker."""


class Avoid(NamedTuple):
    """A shard, and the device below the receiver that should not compute it if another can."""

    shard: int
    device: str


class Assignment(NamedTuple):
    """What one worker does in a scheduled round. `worker` is its name below the sender."""

    worker: str
    shards: tuple[int, ...]
    """In the order in which to compute them."""
    shard_ms: float = 0.0
    """Its time for a typical shard, or 0 if that is not known."""
    probe: int = -1
    """A shard to compute only so as to be timed, or -1."""


class Cost(NamedTuple):
    """A shard's `load` in typical shards, and `sigma`, the standard deviation of its logarithm."""

    shard: int
    load: float
    sigma: float = 0.0
    move_ms: float = 0.0
    """How much longer it takes on any other worker, which must first load its data."""


class Queue(NamedTuple):
    """The shards that a worker has yet to finish. The first began `begun_ms` ago."""

    worker: str
    shards: tuple[int, ...]
    begun_ms: float
    slowdown: float = 1.0
    """How many times longer than expected its shards have taken in this round."""


class Note(NamedTuple):
    """What a reply says about one shard. The projection and norm are of the weighted vector."""

    shard: int
    weight: float
    real: float
    imag: float
    norm: float
    loss: float
    metrics: str
    sketch: float = 0.0
    """Tells apart replicas that differ in any element. It is 0 in a plain sum, and from 0.1.0."""
    full_ms: float = 0.0
    """Under a quorum, how long the shard took, or would have taken with its full batch."""


class Held(NamedTuple):
    """A work whose model a child has. The other fields are those of `Status`, for this work."""

    id: int
    parts: tuple[int, ...] = ()
    failed: tuple[int, ...] = ()
    expected_ms: float = 0.0


class TimingSample(NamedTuple):
    """A child's timing of one request, finished or not, that arrived `age_ms` ago.

    If no shard is `done`, `total_ms` is how long the first was waited for. The partitions of a
    Flower app may differ in size, so for those `shards` and `each_ms` list the single times.
    """

    sent_at: float
    age_ms: float
    done: int
    typical_ms: float
    total_ms: float
    work: str = ""
    shards: tuple[int, ...] = ()
    each_ms: tuple[float, ...] = ()


class Sample(NamedTuple):
    """One observation of a child: a download, a round trip, an outage or a computation."""

    device: str
    kind: str
    ms: float
    done: int = 0
    typical_ms: float = 0.0
    work: str = ""
    shards: tuple[int, ...] = ()
    each_ms: tuple[float, ...] = ()
    shared: int = 0
    failed: int = 0
    """In a sample of the kind "tries": how many of the `done` tries of a link were lost."""


class Fault(NamedTuple):
    """Something that went wrong on `device`, which is empty for the sender itself.

    `kind` is "setup", "exception", "non-finite", "check", "disagree", "garbled", "warning" or
    "note".
    """

    serial: int
    device: str
    plan: int
    kind: str
    text: str
    shard: int = -1
    detail: str = ""


class WorkerStatus(NamedTuple):
    """A live worker, as its gateway reports it to the server. The fields are those of `Status`."""

    name: str
    boot: int
    ready: tuple[int, ...]
    awaited: bool
    """Whether the gateway is waiting for a reply of this worker."""
    revision: int = 0
    calls: int = 0
    busy_ms: float = 0.0

    @property
    def capabilities(self) -> Capability:
        return capabilities_of(self.revision)


class Timing(NamedTuple):
    """When a child answered in a traced round, and how much of that time it held the work."""

    device: str
    elapsed_ms: float
    held_ms: float
    finished: bool


class Scoring(NamedTuple):
    """In the test `id`, this `worker` is to score a model on the test part that `shard` has.

    The model is a file of this `digest` and `size`, which the child fetches.
    """

    id: int
    worker: str
    shard: int
    digest: str
    size: int
