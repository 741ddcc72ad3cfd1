"""Estimates and plans on a thread of its own, off the round's path.

What a run starts from: its first plan, and the adviser that makes the later ones.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

import numpy as np

from device_agents.protocol.messages import APP
from hgc_fl.errors import InputError
from hgc_fl.planning.estimators.fleet import blend_with_prior, estimate, has_drifted
from hgc_fl.planning.estimators.series import History
from hgc_fl.planning.estimators.speeds import heaviest_work, per_typical_shard
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import NO_CODED_REPLICAS, Policy, Profile, ShardFacts, is_assumed
from hgc_fl.planning.planners.replicas import with_extra_replicas
from hgc_fl.planning.planners.schemes import ADAPTIVE, NoPlan, make_plan, tolerance
from hgc_fl.planning.planners.switching import LEAST_GAIN, Circumstances, reason_to_switch, without
from hgc_fl.records.events import Measured
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.saved_timings import SavedTimings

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
        profile = blend_with_prior(measured, self.prior, history) if self.known else measured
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
        if not (self.for_app and plan.is_schedulable):
            return plan
        return with_extra_replicas(plan, evidence.facts, evidence.sizes, evidence.homes)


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


_COPY_PRICE = 0.1
"""Measured jitter may come from a core or a channel that devices share, and that further copies
would crowd. So a re-plan asks much more of a copy than `plan` does of given timings."""

_APP_CAUTION = 2
"""A partition that moves must load its data anew, so an app's changes must gain this much more."""


@dataclass(frozen=True)
class Opening:
    plan: Plan
    """It is for the whole fleet."""
    reason: str
    adviser: Adviser
    tolerance: tuple[int, int]
    least_gain: float
    memory: SavedTimings | None


def opening(spec: RunSpec, evidence: Evidence) -> Opening:
    """Raise `InputError` if the whole fleet allows no plan.

    Partitions that stay put are placed by the fleet file alone, so every run finds their files.
    """
    fleet, policy = spec.fleet, spec.fleet.policy(spec.default_code)
    prior = fleet.profile(cold=spec.cold_start)
    memory = SavedTimings.of(spec.memory, spec.job, policy.bits) if spec.memory else None
    recalled = memory.recall(prior) if memory and not (spec.cold_start or spec.pinned) else None
    prior, seed = recalled or prior, fleet.training.seed
    for_app = spec.job.task == APP
    caution = _APP_CAUTION if for_app else 1
    replica_price = NO_CODED_REPLICAS if spec.pinned else caution * _COPY_PRICE
    first = replace(policy, replica_price=replica_price) if for_app else policy
    try:
        plan = make_plan(prior, fleet.shards, first, seed=seed, facts=evidence.facts)
    except NoPlan as error:
        raise InputError(f"{fleet.source}: {error}") from None
    if spec.pinned and not plan.is_schedulable:
        raise InputError(
            f'{fleet.source}: move-partitions = false needs scheme = "auto", and room in max-shards'
        )
    wanted = tolerance(prior, policy)
    if policy.scheme in ADAPTIVE:  # Survivors owe the tolerance that the whole fleet has.
        gateways, workers = plan.tolerance
        least_workers = workers or policy.min_worker_stragglers
        policy = replace(
            policy, min_gateway_stragglers=gateways, min_worker_stragglers=least_workers
        )
    policy = replace(policy, replica_price=replica_price)
    adviser = Adviser(prior, not is_assumed(prior), fleet.shards, policy, seed, for_app)
    reason = f"{FIRST}, from what the last run measured" if recalled else FIRST
    plan = adviser.for_dealing(plan, evidence)
    return Opening(plan, reason, adviser, wanted, caution * LEAST_GAIN, memory)
