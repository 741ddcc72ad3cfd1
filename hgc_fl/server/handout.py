"""The plans that the devices have been given.

There is a `current` plan, and at times a `next` one, whose shards the devices are fetching. That
becomes `current` between two sums, once its devices are ready.
"""

import secrets
from dataclasses import dataclass

from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.switching import shards_to_move
from hgc_fl.server.assignment import assignment
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.roster import Roster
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
        handed = assignment(plan, self.next.id, self._spec.job, self._spec.files, self._spec.pinned)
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
