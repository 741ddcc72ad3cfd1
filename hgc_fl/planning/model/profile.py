"""What the planners are given: how fast each device is, and what the plan must survive.

What a planner is told about the shards, besides their number.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import gateway_of


@dataclass(frozen=True)
class WorkerProfile:
    """A worker under the paper's runtime model: c, 1 / gamma, tau and p."""

    name: str
    shard_ms: float
    jitter_ms: float
    transfer_ms: float
    failure_rate: float
    max_shards: int | None = None
    transfer_jitter_ms: float = 0.0
    """The mean delay of a transfer that its tries do not explain. The paper has none."""


@dataclass(frozen=True)
class GatewayProfile:
    """A gateway's link to the server (tau and p), and its workers."""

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


@dataclass(frozen=True)
class Policy:
    """The `[coding]` table. A minimum of None means 1 where the fleet allows it."""

    scheme: str = "auto"
    code: str = "roots"
    gateway_stragglers: int = 1
    worker_stragglers: int = 2
    min_gateway_stragglers: int | None = None
    min_worker_stragglers: int | None = None
    any_code: bool = False
    """The user has left `code` open, so `auto` may take plain sums in its place."""
    replica_price: float = 0.003
    """The part of a round that each further copy of the shards must gain, or it is only heat."""
    uses_backups: bool = True
    """The agents can hand work on, so `auto` may keep its tolerance with standby copies."""
    bits: int = USUAL_BITS


LINK_TIMINGS = ("transfer_ms", "failure_rate", "transfer_jitter_ms")

NO_CODED_REPLICAS = 100.0
"""A `replica_price` that no copy can pay."""

ASSUMED = {"shard_ms": 10.0, "jitter_ms": 5.0, "transfer_ms": 10.0, "failure_rate": 0.05}
"""What a device is taken to be like while nothing is known of any."""


def is_assumed(profile: Profile) -> bool:
    """Say whether nothing is known of any worker."""
    workers = (worker for gateway in profile for worker in gateway.workers)
    return all(getattr(worker, key) == ASSUMED[key] for worker in workers for key in ASSUMED)


def mean_transfer_ms(link: GatewayProfile | WorkerProfile) -> float:
    return link.transfer_ms / (1 - link.failure_rate) + link.transfer_jitter_ms


@dataclass(frozen=True)
class ShardFacts:
    """By default all shards are alike, may go anywhere, and are nowhere yet."""

    costs: tuple[float, ...] = ()
    """How long each takes beside a typical one."""
    reach: tuple[str, ...] = ()
    """How far each may go: "" for the fleet, or one "gateway", or one "gateway/worker"."""
    left_out: frozenset[int] = frozenset()
    """Those that no present device can get."""
    computed_by: Mapping[int, str] = field(default_factory=dict)
    """The worker that has computed each so far, and so has it warm."""
    cached: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """The shards that each device has been given before."""

    @property
    def confined(self) -> bool:
        """Whether some shard cannot go everywhere."""
        return any(self.reach) or bool(self.left_out)

    def cost(self, shard: int) -> float:
        return self.costs[shard] if self.costs else 1.0

    def scope(self, shard: int) -> str:
        return self.reach[shard] if self.reach else ""

    def allows(self, shard: int, device: str) -> bool:
        """Say whether `device` may hold `shard`. A gateway may if one of its workers may."""
        return within(self.scope(shard), device)


def within(scope: str, device: str) -> bool:
    return scope in ("", device, gateway_of(device)) or gateway_of(scope) == device
