"""A plan: which device holds and computes each shard, as a gradient code over named devices."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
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
    """JNCSS's choice: a tolerance, its estimated round time, and the nodes expected in time."""

    gateway_stragglers: int
    worker_stragglers: int
    load: float
    """D, the shards of each worker, as a fraction where it does not divide."""
    estimate_ms: float
    nodes: dict[str, tuple[str, ...]]
    """Exactly n - s_e gateways, each with exactly m_i - s_w workers."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Who holds and who computes each shard, and how their replies add up to the exact sum.

    `code` counts gateways and workers in the order of `profile`, which it was planned for. `family`
    is the kind of code, "roots" or "repetition".
    """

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
    """The shards that each device holds, and computes only as a backup worker."""
    reach: tuple[str, ...] = ()
    """How far each shard may go, as in `ShardFacts`."""
    costs: tuple[float, ...] = ()
    """Each shard's time, as a multiple of a typical shard's. Empty if all are equal."""

    @property
    def top(self) -> Layer:
        """The gradient code between the server and the gateways, which the server decodes."""
        return layers(self.code)[0]

    @property
    def sites(self) -> tuple[Layer, ...]:
        """For each site, the gradient code between its gateway and its workers."""
        return layers(self.code)[1]

    @property
    def exact(self) -> bool:
        """Whether a round's sum has every shard. Only `greedy` leaves stragglers' shards out."""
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
        """The shards that each device holds: those that it computes, and its standby replicas."""
        devices = {**self.computing, **self.standby}
        none = frozenset[int]()
        return {d: self.computing.get(d, none).union(self.standby.get(d, ())) for d in devices}

    @cached_property
    def unreplicated(self) -> frozenset[int]:
        """The shards that only one worker holds."""
        held = Counter(k for site in self.workers for w in site for k in self.holdings.get(w, ()))
        return frozenset(shard for shard, holders in held.items() if holders == 1)

    @cached_property
    def workers(self) -> list[list[str]]:
        """The "gateway/worker" names of each site's workers, in the order of `profile`."""
        return [[device_name(g.name, worker.name) for worker in g.workers] for g in self.profile]

    @property
    def replicas(self) -> float:
        """How often a shard is computed in a healthy round, on average."""
        return sum(sum(site.loads) for site in self.sites) / len(self.top.shards)

    @property
    def survives(self) -> tuple[int, int]:
        """How many lost gateways, and lost workers in each site, every shard survives.

        This is less than the plan was made for if some shard may not leave its site or its device.
        """
        scopes = [self.reach[shard] for shard in self.top.shards] if self.reach else []
        alone = {site.name for site in self.profile if len(site.workers) == 1}
        on_one_board = any(is_worker(scope) or scope in alone for scope in scopes)
        return 0 if any(scopes) else self.tolerance[0], 0 if on_one_board else self.tolerance[1]

    @property
    def mixes_replicas(self) -> bool:
        """Whether decoding may combine several devices' results for a shard, which must agree."""
        return self.family == "roots" and self.replicas > 1

    @property
    def is_schedulable(self) -> bool:
        """Whether a scheduler may give each shard to any of its holders, round by round.

        That needs backup execution, and a plan that computes each shard only once.
        """
        return self.uses_backups and self.replicas == 1

    def replicas_in(self, gateway: str) -> int:
        """Return how many of a site's workers compute each of its shards in every round."""
        site = self.sites[[site.name for site in self.profile].index(gateway)]
        return sum(group.replicas for group in site.groups)

    def load(self, shards: Iterable[int]) -> float:
        """Return the time that these shards take together, in units of one typical shard."""
        return sum(self.costs[shard] if self.costs else 1.0 for shard in shards)

    def computable_by(self, workers: Collection[str]) -> set[int]:
        """Return the shards whose sum these workers can give. With a code it is all, or none."""
        if self.replicas == 1:
            return {shard for worker in workers for shard in self.holdings.get(worker, ())}
        away = frozenset(w for site in self.workers for w in site if w not in workers)
        return set(self.top.shards if self.decodes_without(away) else ())

    def decodes_without(self, absent: frozenset[str]) -> bool:
        """Return whether a round can finish while the `absent` gateways and workers stay silent.

        It can if the gradient code does without them, or backup workers hold their shards.
        """
        if absent not in self._decodes_without_cache:
            self._decodes_without_cache[absent] = self._decodes_without(absent)
        return self._decodes_without_cache[absent]

    @cached_property
    def _decodes_without_cache(self) -> dict[frozenset[str], bool]:
        return {}

    def _decodes_without(self, absent: frozenset[str]) -> bool:
        """Return whether a round can finish without the `absent` devices, bypassing the cache.

        Each site is checked for whether it can still give its sum, and then the server.
        """
        replying_sites, in_fleet = [], set[int]()
        for i, (gateway, site) in enumerate(zip(self.profile, self.sites, strict=True)):
            if gateway.name in absent:
                continue
            present = [j for j, worker in enumerate(self.workers[i]) if worker not in absent]
            held = (self.holdings.get(self.workers[i][j], ()) for j in present if self.uses_backups)
            in_site = set[int]().union(*held)
            in_fleet |= in_site
            if _decodes(site, present, in_site):
                replying_sites.append(i)
        return _decodes(self.top, replying_sites, in_fleet)

    def to_json(self, bits: int = USUAL_BITS) -> dict[str, Any]:
        """Return the document of `hgc-fl plan --json`.

        `bits` is the size of one element of a model or an update. Fewer than 32 means quantized.
        """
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
    """Return whether a parent can decode its sum when only the children `present` reply.

    `layer` is the gradient code over its children, and `present` has their indices. An absent
    child's reply can be made up by backup workers if all of its shards are in `held`.
    """
    nodes = range(len(layer.loads)) if held else ()
    covered = [node for node in nodes if held.issuperset(layer.coefficients(node))]
    return layer.decoder.weights({*present, *covered}) is not None
