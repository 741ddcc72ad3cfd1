"""The plans that the devices have been given.

There is a `current` plan, and at times a `next` one, whose shards the devices are fetching. That
becomes `current` between two sums, once its devices are ready.

A plan as the messages that hand it out, and the shards that devices then ask for.
"""

import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.messages import (
    Assign,
    Job,
    Member,
    ShardFile,
    Source,
    Term,
)
from device_agents.protocol.names import worker_of
from device_agents.protocol.ports import Clock
from device_agents.roles.gateway import files_for
from device_agents.roles.parent import Parent
from device_agents.sums.code import held_by
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.planners.switching import shards_to_move
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.membership import Roster
from hgc_fl.server.run_spec import RunSpec

_URGENT_GRACE_S = 2.0
_LEISURELY_GRACE_S = 120.0
"""How long a plan that could already decode waits for the last of its devices to get ready."""


@dataclass
class Deployed:
    """A plan that has been handed out."""

    id: int
    plan: Plan
    reason: str
    handed_out: float
    moved: int
    usable_since: float | None = None


class Handout:
    def __init__(
        self, spec: RunSpec, parent: Parent, roster: Roster, clock: Clock, data: DeviceData | None
    ) -> None:
        self.current: Deployed | None = None
        self.next: Deployed | None = None
        self.cached: dict[str, frozenset[int]] = {}
        """The shards that each device has been given so far."""
        self.move_ms = 0.0
        """How long one shard has taken to reach a device."""
        self._spec, self._parent, self._roster = spec, parent, roster
        self._clock, self._data = clock, data

    @property
    def ids(self) -> list[int]:
        return [deployed.id for deployed in (self.current, self.next) if deployed]

    def hand_out(self, plan: Plan, reason: str) -> None:
        moved = shards_to_move(plan, self.cached)
        self.next = Deployed(1 + secrets.randbits(52), plan, reason, self._clock(), moved)
        for device, held in plan.holdings.items():
            self.cached[device] = held | self.cached.get(device, frozenset())
        handed = plan_messages(
            plan, self.next.id, self._spec.job, self._spec.files, self._spec.pinned
        )
        if data := self._data:
            handed = handed.with_sources(data.sources_for, data.keep_for)
        self._parent.keep_plans(self.ids)
        self._parent.add_plan(handed.own, handed.parts)

    def promote(self, urgent: bool) -> bool:
        """Make the next plan the current one if its devices are ready, and say whether."""
        if not (coming := self.next):
            return False
        now, absent = self._clock(), self._roster.absent
        unready = self.unready()
        if not coming.plan.decodes_without(absent | unready):
            return False
        coming.usable_since = coming.usable_since or now
        grace_s = _URGENT_GRACE_S if urgent and not self._spec.pinned else _LEISURELY_GRACE_S
        if unready and now - coming.usable_since < grace_s:
            return False
        if (self._spec.files or self._data) and coming.moved:
            self.move_ms = 1e3 * (now - coming.handed_out) / coming.moved
        self.current, self.next = coming, None
        self._parent.keep_plans(self.ids)
        return True

    def unready(self) -> frozenset[str]:
        """Return the present devices that are still fetching shards or loading the task."""
        if not (coming := self.next):
            return frozenset()
        present = coming.plan.holdings.keys() - self._roster.absent
        return frozenset(d for d in present if coming.id not in self._roster.ready.get(d, ()))


@dataclass(frozen=True)
class PlanMessages:
    """`own` tells the server how to decode, and `parts` tell each gateway."""

    own: Assign
    parts: dict[str, Assign]

    def with_sources(
        self,
        sources_for: Callable[[Collection[int]], tuple[Source, ...]],
        keep_for: Callable[[str], tuple[str, ...]],
    ) -> "PlanMessages":
        """Tell each site where its shards were born, and whose data it may go on holding."""
        parts = {
            site.name: replace(
                self.parts[site.name], sources=sources_for(held_by(site)), keep=keep_for(site.name)
            )
            for site in self.own.members
        }
        return PlanMessages(self.own, parts)


def plan_messages(
    plan: Plan, plan_id: int, job: Job, files: tuple[ShardFile, ...], pinned: bool = False
) -> PlanMessages:
    def member(device: str, layer: Layer, node: int, terms: Mapping[int, float]) -> Member:
        group = next((g for g, group in enumerate(layer.groups) if node in group.nodes), -1)
        row = tuple(Term(shard, c, 0.0) for shard, c in terms.items())
        return Member(worker_of(device) or device, group, row, plan.standby.get(device, ()))

    everything = tuple(Term(shard, 1.0, 0.0) for shard in plan.top.shards)
    common = Assign(plan_id, job, everything, uses_backups=plan.uses_backups, costs=plan.costs)
    common = replace(
        common, revision=REVISION, work_stealing=plan.is_schedulable and not pinned, pinned=pinned
    )
    gateways, parts = [], {}
    for i, (site, layer) in enumerate(zip(plan.profile, plan.sites, strict=True)):
        gateways.append(gateway := member(site.name, plan.top, i, plan.code.coefficients(i)))
        workers = enumerate(plan.workers[i])
        parts[site.name] = replace(
            common,
            name=site.name,
            terms=gateway.terms,
            files=files_for(gateway, files),
            members=tuple(member(w, layer, j, plan.code.coefficients(i, j)) for j, w in workers),
            quorum=layer.quorum,
            standby=gateway.standby,
            stands_by=plan.uses_backups and len(plan.profile) > 1,
        )
    return PlanMessages(replace(common, members=tuple(gateways), quorum=plan.top.quorum), parts)
