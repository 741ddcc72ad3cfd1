"""A plan: a code, laid over named devices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name, is_worker
from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.hierarchical import layers
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.profile import Profile


@dataclass(frozen=True)
class Selection:
    """A tolerance, its estimated round time, and the nodes that are expected to be in time."""

    gateway_stragglers: int
    worker_stragglers: int
    load: float
    """D, the shards of each worker, as a fraction where it does not divide."""
    estimate_ms: float
    nodes: dict[str, tuple[str, ...]]
    """Exactly n - s_e gateways, each with exactly m_i - s_w workers."""


@dataclass(frozen=True, eq=False)
class Plan:
    """`code` counts gateways and workers in the order of `profile`, which it was planned for."""

    scheme: str
    family: str
    profile: Profile
    code: HierarchicalCode
    mean_round_ms: float = 0.0
    selection: Selection | None = None
    """Algorithm 2's result, if that made the plan."""
    warnings: tuple[str, ...] = ()
    tolerance: tuple[int, int] = (0, 0)
    """The gateways, and the workers in each site, that it was made to survive at least."""
    uses_backups: bool = False
    """Whether a late device's shards go to their other holders within the round."""
    standby: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The shards that each device holds, and computes only when they are handed on to it."""
    reach: tuple[str, ...] = ()
    """How far each shard may go, as in `ShardFacts`."""
    costs: tuple[float, ...] = ()
    """How long each shard takes beside a typical one. Empty if all are alike."""

    @property
    def top(self) -> Layer:
        return layers(self.code)[0]

    @property
    def sites(self) -> tuple[Layer, ...]:
        return layers(self.code)[1]

    @property
    def exact(self) -> bool:
        return self.scheme != "greedy"

    @cached_property
    def computing(self) -> dict[str, frozenset[int]]:
        """The shards that each device computes in every round, by "gateway" or "gateway/worker"."""
        found = {}
        for i, (gateway, site) in enumerate(zip(self.profile, self.sites, strict=True)):
            found[gateway.name] = frozenset(site.shards)
            for j, worker in enumerate(self.workers[i]):
                found[worker] = frozenset(site.coefficients(j))
        return {device: shards for device, shards in found.items() if shards}

    @cached_property
    def holdings(self) -> dict[str, frozenset[int]]:
        """The same with the standby shards."""
        devices = {**self.computing, **self.standby}
        none = frozenset[int]()
        return {d: self.computing.get(d, none).union(self.standby.get(d, ())) for d in devices}

    @cached_property
    def workers(self) -> list[list[str]]:
        return [[device_name(g.name, worker.name) for worker in g.workers] for g in self.profile]

    @property
    def replicas(self) -> float:
        """How often a shard is computed in a healthy round, on average."""
        return sum(sum(site.loads) for site in self.sites) / len(self.top.shards)

    @property
    def survives(self) -> tuple[int, int]:
        """The tolerance that holds for every shard, although some may not leave their place."""
        scopes = [self.reach[shard] for shard in self.top.shards] if self.reach else []
        alone = {site.name for site in self.profile if len(site.workers) == 1}
        on_one_board = any(is_worker(scope) or scope in alone for scope in scopes)
        return 0 if any(scopes) else self.tolerance[0], 0 if on_one_board else self.tolerance[1]

    @property
    def mixes(self) -> bool:
        """Whether a sum may be decoded from several copies of a shard, which must then agree."""
        return self.family == "roots" and self.replicas > 1

    @property
    def is_schedulable(self) -> bool:
        """Whether each shard is computed once, so that any of its holders may be the one."""
        return self.uses_backups and self.replicas == 1

    def replicas_in(self, gateway: str) -> int:
        """Return how often a site computes each of its shards."""
        site = self.sites[[site.name for site in self.profile].index(gateway)]
        return sum(group.replicas for group in site.groups)

    def load(self, shards: Iterable[int]) -> float:
        """Return how many typical shards these are worth."""
        return sum(self.costs[shard] if self.costs else 1.0 for shard in shards)

    def decodes_without(self, absent: frozenset[str]) -> bool:
        """Say whether a round can finish while the `absent` devices stay silent."""
        if absent not in self._verdicts:
            self._verdicts[absent] = self._decodes_without(absent)
        return self._verdicts[absent]

    @cached_property
    def _verdicts(self) -> dict[frozenset[str], bool]:
        return {}

    def _decodes_without(self, absent: frozenset[str]) -> bool:
        able, in_fleet = [], set[int]()
        for i, (gateway, site) in enumerate(zip(self.profile, self.sites, strict=True)):
            if gateway.name in absent:
                continue
            present = [j for j, worker in enumerate(self.workers[i]) if worker not in absent]
            held = (self.holdings.get(self.workers[i][j], ()) for j in present if self.uses_backups)
            in_site = set[int]().union(*held)
            in_fleet |= in_site
            able += [i] if _decodes(site, present, in_site) else []
        return _decodes(self.top, able, in_fleet)

    def to_json(self, bits: int = USUAL_BITS) -> dict[str, Any]:
        """Return the document of `hgc-fl plan --json`."""
        return {
            "scheme": self.scheme,
            "code": self.family,
            "exact": self.exact and bits >= USUAL_BITS,
            "rounded": bits < USUAL_BITS,
            "bits": bits,
            "shards": max(self.top.shards) + 1,
            "gateway_stragglers": self.top.stragglers,
            "survives": dict(zip(("gateways", "workers"), self.survives, strict=True)),
            "mean_round_ms": round(self.mean_round_ms, 1),
            "estimate_ms": self.selection and round(self.selection.estimate_ms, 1),
            "warnings": list(self.warnings),
            "gateways": [
                {
                    "name": gateway.name,
                    "worker_stragglers": self.sites[i].stragglers,
                    "shards": self.code.shards_of(i),
                    "standby": list(self.standby.get(gateway.name, ())),
                    "workers": [
                        {
                            "name": worker.name,
                            "shards": self.code.shards_of(i, j),
                            "standby": list(self.standby.get(self.workers[i][j], ())),
                        }
                        for j, worker in enumerate(gateway.workers)
                    ],
                }
                for i, gateway in enumerate(self.profile)
            ],
        }


def _decodes(layer: Layer, present: list[int], held: set[int]) -> bool:
    """A row is known if its node is present, or if others hold all of its shards."""
    nodes = range(len(layer.loads)) if held else ()
    covered = [node for node in nodes if held.issuperset(layer.coefficients(node))]
    return layer.decoder.weights({*present, *covered}) is not None
