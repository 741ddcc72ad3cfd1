"""What a planner is told about the shards, besides their number."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from device_agents.protocol.names import gateway_of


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
