"""The inputs of planning: the devices' timings, the user's policy, and facts about the shards."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import gateway_of


@dataclass(frozen=True)
class WorkerProfile:
    """A worker's timings under the paper's runtime model, where they are c, 1 / gamma, tau and p.

    It computes for `shard_ms` a shard, plus a random time whose mean is `jitter_ms`. One try of a
    transfer takes `transfer_ms`, and is lost with the probability `failure_rate`.
    """

    name: str
    shard_ms: float
    jitter_ms: float
    transfer_ms: float
    failure_rate: float
    max_shards: int | None = None
    """The most shards that it may hold, standby replicas included."""
    transfer_jitter_ms: float = 0.0
    """The mean delay of a transfer that its tries do not explain. The paper has none."""


@dataclass(frozen=True)
class GatewayProfile:
    """A site's timings: those of its gateway's uplink (tau and p), and its workers'."""

    name: str
    transfer_ms: float
    failure_rate: float
    workers: tuple[WorkerProfile, ...]
    mbit: float | None = None
    """The rate of its uplink, each way. Its time comes on top of `transfer_ms`."""
    site_mbit: float | None = None
    """The rate that its workers share, each way."""
    down_bytes: int = 0
    up_bytes: int = 0
    """What one model, and one reply, put on a link."""
    transfer_jitter_ms: float = 0.0


Profile = tuple[GatewayProfile, ...]
"""The timings of a whole fleet, site by site."""


@dataclass(frozen=True)
class Policy:
    """What the user asks of a plan: the fleet file's `[coding]` table.

    A minimum of None means 1 where the fleet allows it.
    """

    scheme: str = "auto"
    code: str = "roots"
    gateway_stragglers: int = 1
    worker_stragglers: int = 2
    min_gateway_stragglers: int | None = None
    min_worker_stragglers: int | None = None
    any_code: bool = False
    """The user has left `code` open, so `auto` may take `repetition` in its place."""
    replica_price: float = 0.003
    """The fraction of a round that computing every shard once more must save, to be worth it."""
    uses_backups: bool = True
    """The agents support backup execution, so `auto` may get tolerance from standby replicas."""
    bits: int = USUAL_BITS


LINK_TIMINGS = ("transfer_ms", "failure_rate", "transfer_jitter_ms")

NO_CODED_REPLICAS = 100.0
"""A `replica_price` that no coded replica can pay."""

ASSUMED = {"shard_ms": 10.0, "jitter_ms": 5.0, "transfer_ms": 10.0, "failure_rate": 0.05}
"""The default timings, which stand while nothing is known of any device."""


def is_assumed(profile: Profile) -> bool:
    """Return whether every worker still has the default timings, so nothing is known of any."""
    workers = (worker for gateway in profile for worker in gateway.workers)
    return all(getattr(worker, key) == ASSUMED[key] for worker in workers for key in ASSUMED)


def mean_transfer_ms(link: GatewayProfile | WorkerProfile) -> float:
    """Return the mean time of one transfer over a device's link, with retries and jitter."""
    return link.transfer_ms / (1 - link.failure_rate) + link.transfer_jitter_ms


@dataclass(frozen=True)
class ShardFacts:
    """What a planner is told about the shards: their costs, and where they may be and are.

    By default all shards cost the same, may go anywhere, and are nowhere yet.
    """

    costs: tuple[float, ...] = ()
    """Each shard's time, as a multiple of a typical shard's. Empty if all are equal."""
    reach: tuple[str, ...] = ()
    """How far each shard may go: "" for the fleet, or one "gateway", or one "gateway/worker"."""
    left_out: frozenset[int] = frozenset()
    """The shards that no present device can get."""
    computed_by: Mapping[int, str] = field(default_factory=dict)
    """The worker that has computed each shard so far, and so has its data loaded."""
    cached: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """The shards that each device has been given before."""

    @property
    def confined(self) -> bool:
        """Whether some shard may not go to every device, or is left out of the rounds."""
        return any(self.reach) or bool(self.left_out)

    def cost(self, shard: int) -> float:
        """Return how long `shard` takes, as a multiple of a typical shard's time."""
        return self.costs[shard] if self.costs else 1.0

    def scope(self, shard: int) -> str:
        """Return the site or worker that `shard` may not leave, or "" if it may go anywhere."""
        return self.reach[shard] if self.reach else ""

    def allows(self, shard: int, device: str) -> bool:
        """Return whether `device` may hold `shard`, which may be confined to a site or a worker.

        A gateway may if one of its workers may.
        """
        return is_in_scope(self.scope(shard), device)


def is_in_scope(scope: str, device: str) -> bool:
    """Return whether `device` may hold data that is confined to `scope`.

    `scope` is "" for the whole fleet, a "gateway" for its site, or a "gateway/worker". A worker's
    own gateway counts as within its scope.
    """
    return scope in ("", device, gateway_of(device)) or gateway_of(scope) == device
