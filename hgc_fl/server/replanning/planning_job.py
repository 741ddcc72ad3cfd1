"""The replanner's computing: from a copy of the measurements to a proposed plan.

Nothing here changes any state, so it runs on a thread of its own while the rounds go on.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial

from device_agents.protocol.messages import APP
from device_agents.scheduling.tuning import SPEED_CHANGE
from hgc_fl.errors import InputError
from hgc_fl.planning.estimators.fleet import blend_with_prior, estimate, has_drifted
from hgc_fl.planning.estimators.links import with_sizes
from hgc_fl.planning.estimators.series import History
from hgc_fl.planning.estimators.speeds import heaviest_work, per_typical_shard
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import NO_CODED_REPLICAS, Policy, Profile, ShardFacts, is_assumed
from hgc_fl.planning.planners.replicas import with_extra_replicas
from hgc_fl.planning.planners.schemes import ADAPTIVE, NoPlan, make_plan
from hgc_fl.planning.planners.switching import Circumstances, reason_to_switch, without_devices
from hgc_fl.records.events import Measured
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.tuning import (
    APP_GAIN_FACTOR,
    MEASURED_REPLICA_PRICE,
    PLANNING_SAMPLES,
)

FIRST_PLAN = "the first plan"


@dataclass(frozen=True)
class PlanningInput:
    """A copy of all that has been measured of the devices and the shards."""

    history: History
    costs: tuple[float, ...]
    """How long each shard takes beside a typical one. Empty if all take equally long."""
    facts: ShardFacts
    has_enough_data: bool = True
    """Whether the shards that are not left out reach `min-coverage`."""
    link_bytes: tuple[int, int] = (0, 0)
    """What a model, and a sum, put on a link."""
    sizes: Mapping[int, int] = field(default_factory=dict)
    """The bytes of each shard of data on the devices."""
    pinned_to: Mapping[int, str] = field(default_factory=dict)
    """The worker that each partition must stay on."""


@dataclass(frozen=True)
class FleetEstimate:
    """The fleet's timings as `measured`, and blended with the prior as a `profile` to plan with."""

    measured: Profile
    profile: Profile
    costs: tuple[float, ...]


@dataclass(frozen=True)
class Proposal:
    """The result of a planning job."""

    estimate: FleetEstimate
    measured: Measured
    plan: Plan | None
    """None if the present devices allow no plan."""
    reason: str | None
    """Why to switch to that plan, or None if it is not worth it."""


@dataclass(frozen=True)
class Planner:
    """Plans for one run's shards and policy.

    `prior` has the timings that hold before any measurement: those of the fleet file or of the last
    run, or else assumed ones.
    """

    prior: Profile
    shards: int
    policy: Policy
    seed: int
    for_app: bool = False

    def estimate(self, given: PlanningInput) -> FleetEstimate:
        """Fit the runtime model's timings to the measurements."""
        history = per_typical_shard(heaviest_work(given.history), given.costs)
        profile = measured = estimate(history, with_sizes(self.prior, *given.link_bytes))
        if not is_assumed(self.prior):
            profile = blend_with_prior(measured, self.prior, history)
        return FleetEstimate(measured, profile, given.costs)

    def report(self, fleet: FleetEstimate) -> Measured:
        """Return the measured timings, with the predicted mean round if it waited for every worker.

        For an app that round is None, since its rounds include work that the runtime model leaves
        out.
        """
        if self.for_app:
            return Measured(fleet.measured, None)
        unlimited = tuple(
            replace(g, workers=tuple(replace(w, max_shards=None) for w in g.workers))
            for g in fleet.measured
        )
        facts = ShardFacts(fleet.costs)
        uncoded = make_plan(
            unlimited, self.shards, Policy("uncoded"), facts=facts, samples=PLANNING_SAMPLES
        )
        return Measured(fleet.measured, uncoded.mean_round_ms)

    def propose(
        self,
        given: PlanningInput,
        old: Plan | None,
        circumstances: Circumstances,
        unless_like: Profile | None,
    ) -> Proposal | None:
        """Plan for the present devices, and say whether the new plan should replace `old`.

        `given` has the measurements, `old` is None before the first plan, and `circumstances` says
        who is absent and what a switch must gain. Return None, without planning, if `unless_like`
        is given and the timings have not drifted from it.
        """
        fleet = self.estimate(given)
        if old and unless_like and not has_drifted(fleet.profile, unless_like, old):
            return None
        if not given.has_enough_data:
            return Proposal(fleet, self.report(fleet), None, None)
        try:
            plan = self._plan(fleet, given.facts, circumstances)
        except NoPlan:
            return Proposal(fleet, self.report(fleet), None, None)
        plan = self.with_room_to_schedule(plan, given)
        reason = reason_to_switch(old, plan, circumstances) if old else FIRST_PLAN
        return Proposal(fleet, self.report(fleet), plan, reason)

    def _plan(self, fleet: FleetEstimate, facts: ShardFacts, circumstances: Circumstances) -> Plan:
        """Return the best plan for the devices that are present, or raise `NoPlan`.

        Coded replicas end the scheduling of each round, and make workers load more partitions. So
        where rounds are scheduled they must beat a fresh plan without them by more than noise.
        """
        plan_with = partial(
            make_plan,
            without_devices(fleet.profile, circumstances.absent),
            self.shards,
            seed=self.seed,
            relax=True,
            facts=replace(facts, costs=fleet.costs),
            samples=PLANNING_SAMPLES,
        )
        plan = plan_with(self.policy)
        if plan.is_schedulable or not (circumstances.scheduled and self.policy.scheme == "auto"):
            return plan
        plain = plan_with(replace(self.policy, replica_price=NO_CODED_REPLICAS))
        return plan if plain.mean_round_ms > SPEED_CHANGE * plan.mean_round_ms else plain

    def keep(self, given: PlanningInput, plan: Plan) -> Proposal:
        """Return new estimates from the measurements in `given`, with a proposal to keep `plan`.

        It is for runs in which no other plan could be faster.
        """
        fleet = self.estimate(given)
        return Proposal(fleet, self.report(fleet), plan, None)

    def with_room_to_schedule(self, plan: Plan, given: PlanningInput) -> Plan:
        """Return an app's plan with extra replicas, which give the scheduler more choice.

        Any other plan, or one that cannot be scheduled round by round, is returned as it is.
        """
        if not (self.for_app and plan.is_schedulable):
            return plan
        return with_extra_replicas(plan, given.facts, given.sizes, given.pinned_to)


def first_plan(spec: RunSpec, prior: Profile, given: PlanningInput) -> tuple[Plan, Planner]:
    """Return a run's plan for the whole fleet, and the planner of its later plans.

    `prior` has the timings to plan with, and `given` says where each shard may go. Raise
    `InputError` if even the whole fleet allows no plan.
    """
    fleet, policy = spec.fleet, spec.fleet.policy(spec.default_code)
    for_app, seed = spec.job.task == APP, fleet.training.seed
    price = MEASURED_REPLICA_PRICE * (APP_GAIN_FACTOR if for_app else 1)
    later = replace(policy, replica_price=NO_CODED_REPLICAS if spec.pinned else price)
    first = later if for_app else policy
    try:
        plan = make_plan(prior, fleet.shards, first, seed=seed, facts=given.facts)
    except NoPlan as error:
        raise InputError(f"{fleet.source}: {error}") from None
    if spec.pinned and not plan.is_schedulable:
        raise InputError(
            f'{fleet.source}: move-partitions = false needs scheme = "auto", and room in max-shards'
        )
    if policy.scheme in ADAPTIVE:  # Survivors owe the tolerance that the whole fleet has.
        gateways, workers = plan.tolerance
        least_workers = workers or policy.min_worker_stragglers
        later = replace(later, min_gateway_stragglers=gateways, min_worker_stragglers=least_workers)
    planner = Planner(prior, fleet.shards, later, seed, for_app)
    return planner.with_room_to_schedule(plan, given), planner


PlanningJob = Callable[[], Proposal | None]
PlanningResult = tuple[Proposal | None, float]
"""With the seconds of a core that the job took."""
RunJob = Callable[[PlanningJob], Future[PlanningResult]]


def run_in_thread(job: PlanningJob) -> Future[PlanningResult]:
    """Start `job` on a daemon thread. An executor's thread would hold up the exit after Ctrl-C."""
    future: Future[PlanningResult] = Future()

    def run() -> None:
        try:
            future.set_result((job(), time.thread_time()))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="hgc-planner", daemon=True).start()
    return future
