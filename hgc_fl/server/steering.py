"""Keeps the plan right while rounds run.

There is a `current` plan, and at times a `next` one, whose shards the devices are fetching. The
adviser is asked when the fleet changes and every `replan-every` rounds. What it finds worthwhile
becomes `next`, and `next` becomes `current` once its devices are ready.
"""

import secrets
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from device_agents.protocol.messages import Job, ShardFile
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.planning.estimation import Observations
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.schemes import ADAPTIVE, NoPlan, make_plan, tolerance
from hgc_fl.planning.switching import Circumstances, shards_to_move
from hgc_fl.records.events import Observer
from hgc_fl.server.adviser import FIRST, Advice, Adviser, in_background
from hgc_fl.server.assignment import assignment
from hgc_fl.server.roster import Roster, listing

_DEBOUNCE_S = 0.3
_PLANNING_SHARE = 0.1
"""Regular re-planning takes at most this part of a core, however short the rounds are."""

_URGENT_GRACE_S = 2.0
_LEISURELY_GRACE_S = 120.0
"""How long a plan that could already decode waits for the last of its devices to get ready."""


@dataclass(frozen=True)
class RunSpec:
    """What a run is to compute, and how it is to plan."""

    job: Job
    files: tuple[ShardFile, ...]
    fleet: Fleet
    default_code: str
    cold_start: bool
    last_round: int
    """0 if it is not known."""
    memory: Path | None = None


@dataclass
class Deployed:
    """A plan that has been handed out."""

    id: int
    plan: Plan
    reason: str
    handed_out: float
    moved: int
    usable_since: float | None = None


class Steering:
    def __init__(
        self,
        spec: RunSpec,
        parent: Parent,
        roster: Roster,
        clock: Clock,
        observer: Observer,
        background: Callable[[Callable[[], Advice]], Future[Advice]] = in_background,
    ) -> None:
        self.current: Deployed | None = None
        self.next: Deployed | None = None
        self.observations = Observations()
        self._spec, self._parent, self._roster = spec, parent, roster
        self._clock, self._observer, self._background = clock, observer, background

        fleet, policy = spec.fleet, spec.fleet.policy(spec.default_code)
        prior = fleet.profile(cold=spec.cold_start)
        try:
            self._whole = make_plan(prior, fleet.shards, policy, seed=fleet.training.seed)
        except NoPlan as error:
            raise InputError(f"{fleet.source}: {error}") from None
        self._tolerance = s_e, s_w = tolerance(prior, policy)
        if policy.scheme in ADAPTIVE:  # Survivors owe the tolerance that the whole fleet has.
            s_e = min(s_e, self._whole.top.stragglers)
            s_w = min(s_w, *(site.stragglers for site in self._whole.sites if site.shards))
            s_w_key = s_w or policy.min_worker_stragglers
            policy = replace(policy, min_gateway_stragglers=s_e, min_worker_stragglers=s_w_key)
        self._adviser = Adviser(prior, fleet.shards, policy, fleet.training.seed)
        self._every = fleet.coding.replan_every if policy.scheme in ADAPTIVE else 0

        self._asked: tuple[Future[Advice], str] | None = None
        self._considered: frozenset[str] | None = None
        self._unplannable = False
        self._asked_round = 0
        self._rested_at = 0.0
        self._cached: dict[str, frozenset[int]] = {}
        self._move_ms = 0.0

    @property
    def ids(self) -> list[int]:
        return [deployed.id for deployed in (self.current, self.next) if deployed]

    @property
    def hopeless(self) -> bool:
        """Whether the devices that are present now are known to allow no plan."""
        return self._unplannable and not self._asked and self._considered == self._roster.absent

    def tick(self, round_: int) -> None:
        """Take finished advice, and ask for more if there is cause."""
        if self._asked and self._asked[0].done():
            self._take(self._asked[0].result(), self._asked[1])
            self._asked = None
        if self._asked:
            return
        absent, now = self._roster.absent, self._clock()
        settled = self.current and not self.next and now >= self._rested_at
        if self._considered is None and not absent:
            self._considered, self._asked_round = absent, round_
            self._hand_out(self._whole, FIRST)
        elif absent != self._considered:
            if now - self._roster.changed_at >= _DEBOUNCE_S:
                self._consider(absent, round_)
        elif settled and 0 < self._every <= round_ - self._asked_round:
            self._ask(round_, "", frozenset())

    def promote(self, urgent: bool) -> bool:
        """Make the next plan the current one if its devices are ready, and say whether."""
        if not (coming := self.next):
            return False
        now, absent = self._clock(), self._roster.absent
        unready = self.unready()
        if not coming.plan.decodes_without(absent | unready):
            return False
        coming.usable_since = coming.usable_since or now
        if unready and now - coming.usable_since < (
            _URGENT_GRACE_S if urgent else _LEISURELY_GRACE_S
        ):
            return False
        if self._spec.files and coming.moved:
            self._move_ms = 1e3 * (now - coming.handed_out) / coming.moved
        self.current, self.next = coming, None
        self._parent.keep_plans(self.ids)
        return True

    def unready(self) -> frozenset[str]:
        """Return the present devices that are still fetching shards or loading the task."""
        if not (coming := self.next):
            return frozenset()
        present = coming.plan.holdings.keys() - self._roster.absent
        return frozenset(d for d in present if coming.id not in self._roster.ready.get(d, ()))

    def measure(self) -> None:
        if history := self.observations.snapshot():
            self._observer(self._adviser.measure(history))

    def _consider(self, absent: frozenset[str], round_: int) -> None:
        before = self._considered if self._considered is not None else absent
        left, joined = absent - before, before - absent
        self._considered = absent
        latest = self.next or self.current
        if latest and not self._every and latest.plan.decodes_without(absent):
            planned = {f"{g.name}/{w.name}" for g in latest.plan.profile for w in g.workers}
            if all("/" not in device or device in planned for device in joined):
                self._unplannable = False
                return
        causes = [
            f"{listing(who)} {did}" for who, did in ((left, "left"), (joined, "joined")) if who
        ]
        self._ask(round_, " and ".join(causes), joined)

    def _ask(self, round_: int, cause: str, joined: frozenset[str]) -> None:
        self._asked_round = round_
        now = Circumstances(
            self._roster.absent,
            joined,
            self._tolerance,
            self._spec.last_round - round_,
            dict(self._cached),
            self._move_ms,
        )
        latest = self.next or self.current
        old = latest.plan if latest else None
        job = partial(self._adviser.advise, self.observations.snapshot(), old, now)
        self._asked = self._background(job), cause

    def _take(self, advice: Advice, cause: str) -> None:
        self._rested_at = self._clock() + advice.cpu_s / _PLANNING_SHARE
        self._unplannable = advice.plan is None
        if self.current:
            self._observer(advice.measured)
        if advice.plan and advice.reason:
            reason = f"{cause}; {advice.reason}" if cause else advice.reason
            self._hand_out(advice.plan, reason if self.current else FIRST)

    def _hand_out(self, plan: Plan, reason: str) -> None:
        moved = shards_to_move(plan, self._cached)
        self.next = Deployed(1 + secrets.randbits(52), plan, reason, self._clock(), moved)
        for device, held in plan.holdings.items():
            self._cached[device] = held | self._cached.get(device, frozenset())
        handed = assignment(plan, self.next.id, self._spec.job, self._spec.files)
        self._parent.keep_plans(self.ids)
        self._parent.add_plan(handed.own, handed.parts)
