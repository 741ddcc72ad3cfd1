"""A plan: a code, laid over named devices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.hierarchical import layers
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.profile import Profile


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
    def holdings(self) -> dict[str, frozenset[int]]:
        """The shards of each device that has any, by "gateway" or "gateway/worker"."""
        held = {}
        for i, gateway in enumerate(self.profile):
            held[gateway.name] = self.code.shards_of(i)
            for j, worker in enumerate(gateway.workers):
                held[f"{gateway.name}/{worker.name}"] = self.code.shards_of(i, j)
        return {device: frozenset(shards) for device, shards in held.items() if shards}

    def decodes_without(self, absent: frozenset[str]) -> bool:
        """Say whether a round can finish while the `absent` devices stay silent."""
        able = []
        for i, (gateway, site) in enumerate(zip(self.profile, self.sites, strict=True)):
            names = (f"{gateway.name}/{worker.name}" for worker in gateway.workers)
            present = [j for j, name in enumerate(names) if name not in absent]
            if gateway.name not in absent and site.decoder.weights(present):
                able.append(i)
        return self.top.decoder.weights(able) is not None

    def to_json(self) -> dict[str, Any]:
        """Return the document of `hgc-fl plan --json`."""
        return {
            "scheme": self.scheme,
            "code": self.family,
            "exact": self.exact,
            "shards": len(self.top.shards),
            "gateway_stragglers": self.top.stragglers,
            "mean_round_ms": round(self.mean_round_ms, 1),
            "estimate_ms": self.selection and round(self.selection.estimate_ms, 1),
            "warnings": list(self.warnings),
            "gateways": [
                {
                    "name": gateway.name,
                    "worker_stragglers": self.sites[i].stragglers,
                    "shards": self.code.shards_of(i),
                    "workers": [
                        {"name": worker.name, "shards": self.code.shards_of(i, j)}
                        for j, worker in enumerate(gateway.workers)
                    ],
                }
                for i, gateway in enumerate(self.profile)
            ],
        }
