"""Keeps the plan right while rounds run.

The adviser plans when the fleet changes, after any round whose measurements have drifted, and every
`replan-every` rounds. What it finds worthwhile is handed out.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from device_agents.protocol.names import is_worker, list_devices
from device_agents.protocol.ports import Clock
from hgc_fl.planning.model.profile import NO_CODED_REPLICAS, Policy, Profile
from hgc_fl.planning.planners.schemes import ADAPTIVE
from hgc_fl.planning.planners.switching import Circumstances
from hgc_fl.records.events import Measured, Observer
from hgc_fl.server.measurements import Knowledge
from hgc_fl.server.membership import Roster
from hgc_fl.server.planning_job import (
    Advice,
    Answer,
    Aside,
    Asking,
    Belief,
    opening,
)
from hgc_fl.server.rollout import Handout
from hgc_fl.server.run_spec import RunSpec

_DEBOUNCE_S = 0.1
_PLANNING_SHARE = 0.1
_DRIFT_SHARE = 0.3
"""The part of a core that regular planning takes at most, and planning after a drift."""

_LOOK_EVERY_S = 0.1

_CALM_ROUNDS = 20
"""Each further voluntary change of plan within this many rounds raises the gain that the next one
needs. The first does not, since it rests on few samples and may have to be corrected."""


@dataclass
class _Rhythm:
    """When the adviser last worked of its own accord, and when it may again."""

    planned_round: int = 0
    plan_after: float = 0.0
    looked_at_count: int = 0
    look_after: float = 0.0
    switches: deque[int] = field(default_factory=lambda: deque(maxlen=6))
    """The rounds of the voluntary changes of plan."""

    def reluctance(self, round_: int) -> float:
        recent = sum(round_ - switch < _CALM_ROUNDS for switch in self.switches)
        return 1.5 ** max(recent - 1, 0)


class Steering:
    def __init__(
        self,
        spec: RunSpec,
        plans: Handout,
        roster: Roster,
        knowledge: Knowledge,
        clock: Clock,
        observer: Observer,
        aside: Aside,
    ) -> None:
        self._plans, self._roster, self._knowledge = plans, roster, knowledge
        self._clock, self._observer, self._aside = clock, observer, aside
        self._opening = opening(spec, knowledge.evidence(frozenset()))
        self._adviser = self._opening.adviser
        knowledge.costs.expect(self._adviser.prior)
        self._opening_fits = True
        """Whether nothing has happened that the first plan did not expect."""
        self._last_round = spec.last_round
        adapts = self._adviser.policy.scheme in ADAPTIVE
        self._every = spec.fleet.coding.replan_every if adapts else 0
        self._belief = Belief(self._adviser.prior, self._adviser.prior, ())
        self._rhythm = _Rhythm()
        self._asked: tuple[Future[Answer], str] | None = None
        self._considered: frozenset[str] | None = None
        self._cause = ""
        """Why the plan must be made again, besides a change of the devices."""
        self._unplannable = self._disagreed = False

    @property
    def hopeless(self) -> bool:
        """Whether the devices that are present now are known to allow no plan."""
        return self._unplannable and not self._asked and self._considered == self._roster.absent

    @property
    def profile(self) -> Profile:
        """The whole fleet, as it was last believed to be."""
        return self._belief.profile

    def tick(self, round_: int) -> None:
        """Take finished advice, and ask for more if there is cause."""
        if self._asked and self._asked[0].done():
            self._take(*self._asked[0].result(), self._asked[1], round_)
            self._asked = None
        if self._asked:
            return
        absent, now = self._roster.absent, self._clock()
        if self._considered is None and not absent and self._opening_fits:
            self._considered, self._rhythm.planned_round = absent, round_
            self._plans.hand_out(self._opening.plan, self._opening.reason)
        elif absent != self._considered:
            if now - self._roster.changed_at >= _DEBOUNCE_S:
                self._consider(absent, round_)
        elif self._cause:
            self._ask(round_, self._cause)
        elif self._every and self._plans.current and not (self._plans.next or self._unplannable):
            self._keep_up(round_, now)

    def plan_again(self, cause: str) -> None:
        self._cause, self._opening_fits = cause, False

    def do_without_handing_on(self) -> None:
        """Plan from now on as agents of revision 0 need it."""
        if self._adviser.policy.scheme == "auto":
            self._opening_fits = False
            self._change_policy(
                "an agent cannot hand work on",
                uses_backups=False,
                replica_price=Policy.replica_price,
            )

    def stop_coding(self) -> None:
        """Plan from now on so that rounds can be dealt. Copies would be of the wrong shards."""
        if self._adviser.policy.scheme == "auto":
            coded = self._plans.current and not self._plans.current.plan.is_schedulable
            self._change_policy(
                "rounds are sampled" if coded else self._cause, replica_price=NO_CODED_REPLICAS
            )

    def stop_mixing(self) -> None:
        """Plan from now on with plain sums, whose copies need not agree."""
        self._disagreed = True
        self._change_policy("copies of a shard differ", code="repetition")

    def measure(self) -> None:
        """Report the measurements, and keep them for the next run."""
        if (evidence := self._knowledge.evidence(self._roster.absent)).history:
            belief = self._adviser.believe(evidence)
            self._report(self._adviser.report(belief))
            if self._opening.memory:
                self._opening.memory.keep(belief.profile)

    def _report(self, measured: Measured) -> None:
        workload = self._knowledge.workload
        uncoded_ms = workload.mean_of(measured.uncoded_round_ms)
        if self._knowledge.sampled or self._knowledge.incomplete:
            uncoded_ms = None  # The model knows only whole rounds on the whole fleet.
        self._observer(Measured(measured.profile, uncoded_ms, workload.usage()))

    def _change_policy(self, cause: str, **changes: Any) -> None:
        if (policy := replace(self._adviser.policy, **changes)) != self._adviser.policy:
            self._adviser, self._cause = replace(self._adviser, policy=policy), cause

    def _keep_up(self, round_: int, now: float) -> None:
        rhythm, knowledge = self._rhythm, self._knowledge
        if not knowledge.informed:
            return
        if self._every <= round_ - rhythm.planned_round and now >= rhythm.plan_after:
            self._ask(round_, "")
        elif knowledge.observations.count != rhythm.looked_at_count and now >= rhythm.look_after:
            self._ask(round_, "", unless=self._belief)

    def _consider(self, absent: frozenset[str], round_: int) -> None:
        before = self._considered if self._considered is not None else absent
        left, joined = absent - before, before - absent
        self._considered = absent
        latest = self._plans.next or self._plans.current
        if latest and not self._every and latest.plan.decodes_without(absent):
            planned = {worker for site in latest.plan.workers for worker in site}
            if all(device in planned for device in joined if is_worker(device)):
                self._unplannable = False
                return
        causes = [
            f"{list_devices(who)} {did}" for who, did in ((left, "left"), (joined, "joined")) if who
        ]
        self._ask(round_, " and ".join(causes), joined)

    def _ask(
        self,
        round_: int,
        cause: str,
        joined: frozenset[str] = frozenset(),
        unless: Belief | None = None,
    ) -> None:
        self._cause, last = "", self._last_round
        self._rhythm.looked_at_count = self._knowledge.observations.count
        now = Circumstances(
            self._roster.absent,
            joined,
            self._opening.tolerance,
            last - round_ + 1 if last else max(round_, 10),
            dict(self._plans.cached),
            self._plans.move_ms,
            self._disagreed,
            self._opening.least_gain * self._rhythm.reluctance(round_),
            self._knowledge.is_schedulable,
            self._knowledge.settled,
        )
        latest = self._plans.next or self._plans.current
        old = latest.plan if latest else None
        evidence = self._knowledge.evidence(self._roster.absent)
        job: Asking = partial(self._adviser.advise, evidence, old, now, unless)
        if now.settled and old and old.is_schedulable and not cause:
            job = partial(self._adviser.review, evidence, old)
        self._asked = self._aside(job), cause

    def _take(self, advice: Advice | None, cpu_s: float, cause: str, round_: int) -> None:
        now = self._clock()
        self._rhythm.look_after = now + max(_LOOK_EVERY_S, 2 * cpu_s / _PLANNING_SHARE)
        if advice is None:
            return
        self._rhythm.plan_after = now + cpu_s / _PLANNING_SHARE
        current = self._plans.current
        if not (
            self._knowledge.is_schedulable and current and current.plan.is_schedulable
        ):  # Deals follow a drift.
            self._rhythm.look_after = now + cpu_s / _DRIFT_SHARE
        self._belief, self._rhythm.planned_round = advice.belief, round_
        self._unplannable = advice.plan is None
        if self._plans.current:
            self._report(advice.measured)
        if advice.plan and advice.reason:
            if self._plans.current and not cause:
                self._rhythm.switches.append(round_)
            reason = f"{cause}; {advice.reason}" if cause else advice.reason
            self._plans.hand_out(
                advice.plan, reason if self._plans.current else self._opening.reason
            )
