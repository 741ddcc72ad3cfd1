"""Estimates and plans on a thread of its own, off the round's path."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

import numpy as np

from hgc_fl.planning.drift import has_drifted, steadied
from hgc_fl.planning.estimation import estimate
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import Policy, Profile
from hgc_fl.planning.schemes import NoPlan, make_plan
from hgc_fl.planning.series import History
from hgc_fl.planning.shards import ShardFacts
from hgc_fl.planning.sizes import heaviest_work, per_typical_shard
from hgc_fl.planning.spares import with_spares
from hgc_fl.planning.switching import Circumstances, reason_to_switch, without
from hgc_fl.records.events import Measured

FIRST = "the run starts with it"


_SAMPLES = 2000


@dataclass(frozen=True)
class Evidence:
    """All that has been seen of the devices and the shards."""

    history: History
    costs: tuple[float, ...]
    facts: ShardFacts
    enough: bool = True
    """Whether the shards that are not left out reach `min-coverage`."""
    link_bytes: tuple[int, int] = (0, 0)
    """What a model and a sum have put on a link."""
    sizes: Mapping[int, int] = field(default_factory=dict)
    """The bytes of each shard of data on the devices."""
    homes: Mapping[int, str] = field(default_factory=dict)
    """The worker that each partition must stay on."""


@dataclass(frozen=True)
class Belief:
    """The timings as measured, and those that are planned with, which lean on earlier knowledge."""

    measured: Profile
    profile: Profile
    costs: tuple[float, ...]


@dataclass(frozen=True)
class Advice:
    """`plan` is None if the present devices allow none. `reason` is None if it is not worth it."""

    belief: Belief
    measured: Measured
    plan: Plan | None
    reason: str | None


@dataclass(frozen=True)
class Adviser:
    """`prior` is `known` if it comes from the fleet file or an earlier run, and is not assumed."""

    prior: Profile
    known: bool
    shards: int
    policy: Policy
    seed: int
    for_app: bool = False

    def believe(self, evidence: Evidence) -> Belief:
        history = per_typical_shard(heaviest_work(evidence.history), evidence.costs)
        down, up = evidence.link_bytes
        prior = tuple(
            replace(g, down_bytes=down, up_bytes=up)
            if down > g.down_bytes or up > g.up_bytes
            else g
            for g in self.prior
        )
        measured = estimate(history, prior)
        profile = steadied(measured, self.prior, history) if self.known else measured
        return Belief(measured, profile, evidence.costs)

    def report(self, belief: Belief) -> Measured:
        """An app's round holds more than the model knows of, so none is estimated for it."""
        if self.for_app:
            return Measured(belief.measured, None)
        unlimited = tuple(
            replace(g, workers=tuple(replace(w, max_shards=None) for w in g.workers))
            for g in belief.measured
        )
        facts = ShardFacts(belief.costs)
        uncoded = make_plan(
            unlimited, self.shards, Policy("uncoded"), facts=facts, samples=_SAMPLES
        )
        return Measured(belief.measured, uncoded.mean_round_ms)

    def advise(
        self, evidence: Evidence, old: Plan | None, now: Circumstances, unless: Belief | None
    ) -> Advice | None:
        """Plan for the present devices, `unless` they are much as they were believed to be."""
        belief = self.believe(evidence)
        if old and unless and not _differ(belief, unless, old):
            return None
        present = without(belief.profile, now.absent)
        facts = replace(evidence.facts, costs=belief.costs)
        if not evidence.enough:
            return Advice(belief, self.report(belief), None, None)
        try:
            plan = make_plan(
                present,
                self.shards,
                self.policy,
                seed=self.seed,
                relax=True,
                facts=facts,
                samples=_SAMPLES,
            )
        except NoPlan:
            return Advice(belief, self.report(belief), None, None)
        plan = self.for_dealing(plan, evidence)
        reason = reason_to_switch(old, plan, now) if old else FIRST
        return Advice(belief, self.report(belief), plan, reason)

    def review(self, evidence: Evidence, plan: Plan) -> Advice:
        """Measure, where no measurement could be a reason to leave `plan`."""
        belief = self.believe(evidence)
        return Advice(belief, self.report(belief), plan, None)

    def for_dealing(self, plan: Plan, evidence: Evidence) -> Plan:
        if not (self.for_app and plan.deals):
            return plan
        return with_spares(plan, evidence.facts, evidence.sizes, evidence.homes)


def _differ(new: Belief, old: Belief, plan: Plan) -> bool:
    ratios = np.divide(new.costs or 1.0, old.costs or 1.0)
    return bool(np.ptp(np.log(ratios)) > 0.3) or has_drifted(new.profile, old.profile, plan)


Asking = Callable[[], Advice | None]
Answer = tuple[Advice | None, float]
"""With the seconds of a core that it took."""
Aside = Callable[[Asking], Future[Answer]]


def in_background(job: Asking) -> Future[Answer]:
    """Unlike an executor's thread, this one does not hold up the exit after Ctrl-C."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result((job(), time.thread_time()))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="hgc-planner", daemon=True).start()
    return future
