"""Rolls plans out to the devices.

There is a `current` plan, and at times a `next` one, whose shards the devices are fetching. That
becomes `current` between two sums, once its devices are ready.
"""

import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.messages import Assign, Job, Member, ShardFile, Source, Term
from device_agents.protocol.names import worker_of
from device_agents.protocol.ports import Clock
from device_agents.roles.gateway import files_for
from device_agents.roles.parent import Parent
from device_agents.sums.code import held_by
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.planners.switching import shards_to_move
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.membership import FleetView
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.tuning import ROLLOUT_S, URGENT_ROLLOUT_S


@dataclass(frozen=True)
class SentPlan:
    """A plan that has been sent to the devices, which know it by its `id`."""

    id: int
    plan: Plan
    reason: str
    sent_at: float
    shards_moved: int
    """The most shards that any one device had to fetch for it."""


class Rollout:
    """Sends plans through `parent`, and switches to each when its devices are ready."""

    def __init__(
        self, spec: RunSpec, parent: Parent, clock: Clock, data: DeviceData | None
    ) -> None:
        self.current: SentPlan | None = None
        self.next: SentPlan | None = None
        self.cached: dict[str, frozenset[int]] = {}
        """The shards that each device has been given so far."""
        self.move_ms = 0.0
        """How long one shard has taken to reach a device."""
        self._spec, self._parent, self._clock, self._data = spec, parent, clock, data
        self._usable_since: float | None = None
        """When enough devices were first ready for the next plan to decode."""

    @property
    def ids(self) -> list[int]:
        """The ids of the current and the next plan, and of any under which work still lasts."""
        lasting = (r.work.plan for r in self._parent.rounds.values() if r.work.lasting)
        return list(dict.fromkeys([*(s.id for s in (self.current, self.next) if s), *lasting]))

    @property
    def latest(self) -> Plan | None:
        """The plan that was sent last, whether or not it is in use yet."""
        sent = self.next or self.current
        return sent.plan if sent else None

    def send(self, plan: Plan, reason: str) -> None:
        """Send `plan` to the devices as the next one, in place of any that is not yet in use."""
        spec, moved = self._spec, shards_to_move(plan, self.cached)
        self.next = SentPlan(1 + secrets.randbits(52), plan, reason, self._clock(), moved)
        self._usable_since = None
        for device, held in plan.holdings.items():
            self.cached[device] = held | self.cached.get(device, frozenset())
        messages = plan_messages(plan, self.next.id, spec.job, spec.files, spec.pinned)
        if data := self._data:
            messages = messages.with_sources(data.sources_for, data.homes_allowed_at)
        self._parent.keep_plans(self.ids)
        self._parent.add_plan(messages.own, messages.gateways)

    def promote(self, fleet: FleetView, urgent: bool) -> bool:
        """Make the next plan the current one if its devices are ready, and say whether it was.

        Once enough are ready to finish a round, it waits a while for the others. That wait is short
        if `urgent`, which means that no round can finish without this plan.
        """
        if not (coming := self.next):
            return False
        now, unready = self._clock(), self.unready(fleet)
        if not coming.plan.decodes_without(fleet.absent | unready):
            return False
        self._usable_since = self._usable_since or now
        wait_s = URGENT_ROLLOUT_S if urgent and not self._spec.pinned else ROLLOUT_S
        if unready and now - self._usable_since < wait_s:
            return False
        if (self._spec.files or self._data) and coming.shards_moved:
            self.move_ms = 1e3 * (now - coming.sent_at) / coming.shards_moved
        self.current, self.next = coming, None
        self._parent.keep_plans(self.ids)
        return True

    def unready(self, fleet: FleetView) -> frozenset[str]:
        """Return the present devices that are still fetching or loading for the next plan."""
        if not (coming := self.next):
            return frozenset()
        present = coming.plan.holdings.keys() - fleet.absent
        return frozenset(device for device in present if not fleet.is_ready(device, coming.id))


@dataclass(frozen=True)
class PlanMessages:
    """A plan as messages. `own` tells the server how to decode; the others go to gateways."""

    own: Assign
    gateways: dict[str, Assign]

    def with_sources(
        self,
        sources_for: Callable[[Collection[int]], tuple[Source, ...]],
        homes_allowed_at: Callable[[str], tuple[str, ...]],
    ) -> "PlanMessages":
        """Return messages that add where a site's shards come from, and whose data it may keep."""
        gateways = {
            site.name: replace(
                self.gateways[site.name],
                sources=sources_for(held_by(site)),
                keep=homes_allowed_at(site.name),
            )
            for site in self.own.members
        }
        return PlanMessages(self.own, gateways)


def plan_messages(
    plan: Plan, plan_id: int, job: Job, files: tuple[ShardFile, ...], pinned: bool = False
) -> PlanMessages:
    """Return the `Assign` messages that give each device its shards and coefficients.

    `files` are the shards that start at the server. With `pinned`, partitions may not leave their
    workers.
    """

    def member(device: str, layer: Layer, node: int, terms: Mapping[int, float]) -> Member:
        """Return a device's entry in its parent's plan: its group, coefficients and replicas.

        `layer` is the parent's gradient code, and `node` the device's index in it.
        """
        group = next((g for g, group in enumerate(layer.groups) if node in group.nodes), -1)
        row = tuple(Term(shard, c, 0.0) for shard, c in terms.items())
        return Member(worker_of(device) or device, group, row, plan.standby.get(device, ()))

    common = Assign(
        plan_id,
        job,
        tuple(Term(shard, 1.0, 0.0) for shard in plan.top.shards),
        uses_backups=plan.uses_backups,
        costs=plan.costs,
        revision=REVISION,
        work_stealing=plan.is_schedulable and not pinned,
        pinned=pinned,
    )
    members, gateways = [], {}
    for i, (site, layer) in enumerate(zip(plan.profile, plan.sites, strict=True)):
        members.append(gateway := member(site.name, plan.top, i, plan.code.coefficients(i)))
        workers = enumerate(plan.workers[i])
        gateways[site.name] = replace(
            common,
            name=site.name,
            terms=gateway.terms,
            files=files_for(gateway, files),
            members=tuple(member(w, layer, j, plan.code.coefficients(i, j)) for j, w in workers),
            quorum=layer.quorum,
            standby=gateway.standby,
            stands_by=plan.uses_backups and len(plan.profile) > 1,
        )
    return PlanMessages(replace(common, members=tuple(members), quorum=plan.top.quorum), gateways)
