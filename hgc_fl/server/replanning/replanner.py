"""Keeps the plan right while rounds run: decides when to plan, and rolls out what is worth it.

It plans when a device comes or goes, when the measurements have drifted, and every `replan-every`
rounds. One job runs at a time, off the rounds' thread.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.names import is_worker, list_devices
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from hgc_fl.errors import RunError
from hgc_fl.planning.estimators.links import with_rates, with_sizes
from hgc_fl.planning.estimators.speeds import shard_costs
from hgc_fl.planning.model.profile import NO_CODED_REPLICAS, Policy, Profile, ShardFacts
from hgc_fl.planning.planners.schemes import ADAPTIVE, tolerance
from hgc_fl.planning.planners.switching import Circumstances
from hgc_fl.planning.tuning import MIN_SWITCH_GAIN
from hgc_fl.records.events import Measured, Observer
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.measurements import Measurements
from hgc_fl.server.membership import FleetView
from hgc_fl.server.replanning.planning_job import (
    FIRST_PLAN,
    PlanningInput,
    PlanningJob,
    PlanningResult,
    Proposal,
    RunJob,
    first_plan,
)
from hgc_fl.server.replanning.rollout import Rollout, SentPlan
from hgc_fl.server.replanning.saved_timings import SavedTimings
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.tuning import (
    APP_GAIN_FACTOR,
    DRIFT_CPU_SHARE,
    HYSTERESIS_FACTOR,
    HYSTERESIS_ROUNDS,
    HYSTERESIS_SWITCHES,
    MIN_ROUNDS_LEFT,
    PLANNING_CPU_SHARE,
    TICK_S,
)


@dataclass
class _Throttle:
    """When the replanner last planned for speed alone, and when it may again."""

    planned_round: int = 0
    plan_after: float = 0.0
    checked_samples: int = 0
    """How many samples there were at the last check for drift."""
    check_after: float = 0.0
    switches: deque[int] = field(default_factory=lambda: deque(maxlen=HYSTERESIS_SWITCHES))
    """The rounds in which the plan was changed for speed alone."""

    def hysteresis(self, round_: int) -> float:
        """Return the factor on the gain that a new plan needs in the round `round_`.

        It grows with the number of recent changes of plan.
        """
        recent = sum(round_ - switch < HYSTERESIS_ROUNDS for switch in self.switches)
        return HYSTERESIS_FACTOR ** max(recent - 1, 0)


class _MeanOverSums:
    """The mean of an estimate over a run's sums. Each value holds until the next is given."""

    def __init__(self) -> None:
        self._latest: tuple[int, float] | None = None
        self._total = 0.0

    def update(self, value: float | None, sums: int) -> float | None:
        """Take the estimate `value` after a count of `sums`, and return its mean over those sums.

        A `value` of None, or one before any sum, is returned as it is.
        """
        if value is None or not sums:
            return value
        since, before = self._latest or (0, value)
        self._total += (sums - since) * before
        self._latest = sums, value
        return self._total / sums


class Replanner:
    """Owns the run's plans. Call `tick` often, and `adopt_next` between two sums.

    The constructor makes the first plan, and raises `InputError` if the whole fleet allows none.
    """

    def __init__(
        self,
        spec: RunSpec,
        parent: Parent,
        measurements: Measurements,
        data: DeviceData | None,
        clock: Clock,
        observer: Observer,
        run_job: RunJob,
    ) -> None:
        self._spec, self._measurements, self._data = spec, measurements, data
        self._clock, self._observer, self._run_job = clock, observer, run_job
        self._rollout = Rollout(spec, parent, clock, data)
        policy = spec.fleet.policy(spec.default_code)
        self._saved = SavedTimings.of(spec.memory, spec.job, policy.bits) if spec.memory else None
        prior, self._first_reason = self._prior_timings()
        self._first_plan, self._planner = first_plan(spec, prior, self._input(frozenset()))
        self._first_plan_fits = True
        """Whether nothing has happened that the first plan did not expect."""
        self._tolerance = tolerance(prior, policy)
        self._every = spec.fleet.coding.replan_every if policy.scheme in ADAPTIVE else 0
        self._profile = prior
        self._throttle, self._uncoded_ms = _Throttle(), _MeanOverSums()
        self._job: tuple[Future[PlanningResult], str] | None = None
        """The job that is running, and its cause."""
        self._planned_without: frozenset[str] | None = None
        """The devices that were absent when the membership was last planned for."""
        self._cause = ""
        """Why the plan must be made again, besides a change of the membership."""
        self._found_no_plan = self._replicas_disagreed = False

    @property
    def current(self) -> SentPlan | None:
        """The plan under which sums are made, or None before the first."""
        return self._rollout.current

    @property
    def plan_ids(self) -> list[int]:
        """The ids of the plans that the devices should have."""
        return self._rollout.ids

    @property
    def profile(self) -> Profile:
        """The timings of the whole fleet as they were last estimated.

        That lags by a round, in which a large model would go to too many workers. So while a site
        has no rate, the first that are measured are filled in.
        """
        measured, has_rates = self._measurements, all(site.site_mbit for site in self._profile)
        if has_rates or max(measured.link_bytes) <= CHUNK_BYTES:
            return self._profile
        sized = with_sizes(self._profile, *measured.link_bytes)
        return with_rates(measured.observations.snapshot(), sized)

    def is_stuck(self, fleet: FleetView) -> bool:
        """Say whether the present devices can neither finish a round nor be given a new plan."""
        no_new_plan = (
            self._found_no_plan and not self._job and self._planned_without == fleet.absent
        )
        return no_new_plan and not (
            self.current and self.current.plan.decodes_without(fleet.absent)
        )

    def data_shortage(self, absent: frozenset[str]) -> RunError | None:
        """Return the error to end with if the devices' data falls below `min-coverage`; else None.

        Only the data that workers can get without the `absent` devices counts.
        """
        if not (data := self._data):
            return None
        left_out, examples = data.unreachable_shards(absent), self._measurements.examples
        return (
            None
            if data.meets_min_coverage(left_out, examples)
            else data.coverage_error(left_out, examples)
        )

    def adopt_next(self, fleet: FleetView, urgent: bool) -> bool:
        """Make the plan that is being rolled out current, if its devices are ready. Say if it was.

        `urgent` means that no round can finish without it, so it waits less for the last devices.
        """
        return self._rollout.promote(fleet, urgent)

    def unready(self, fleet: FleetView) -> frozenset[str]:
        """Return the present devices that are still getting ready for the next plan."""
        return self._rollout.unready(fleet)

    def tick(self, round_: int, fleet: FleetView) -> None:
        """Take the result of a finished planning job, and start another if there is cause."""
        if self._job and self._job[0].done():
            future, cause = self._job
            self._take_result(*future.result(), cause, round_, fleet)
            self._job = None
        if self._job:
            return
        if self._planned_without is None and not fleet.absent and self._first_plan_fits:
            self._planned_without, self._throttle.planned_round = fleet.absent, round_
            self._rollout.send(self._first_plan, self._first_reason)
        elif fleet.absent != self._planned_without:
            if self._clock() - fleet.changed_at >= TICK_S:
                self._plan_for_membership(round_, fleet)
        elif self._cause:
            self._start_job(round_, fleet, self._cause)
        elif self._every and self.current and not (self._rollout.next or self._found_no_plan):
            self._plan_for_speed(round_, fleet)

    def plan_for_new_data(self, devices: list[str]) -> None:
        """Plan again soon, to take in the data of devices that answered after the run began."""
        self._cause = f"re-planned with the data of {list_devices(devices)}"
        self._first_plan_fits = False

    def avoid_backups(self) -> None:
        """Tolerate stragglers by computing each shard several times, from now on.

        It is for agents that cannot be backup workers, and only the scheme `auto` changes.
        """
        if self._planner.policy.scheme == "auto":
            self._first_plan_fits = False
            cause = "re-planned for agents that cannot be backup workers"
            self._change_policy(cause, uses_backups=False, replica_price=Policy.replica_price)

    def avoid_coded_replicas(self) -> None:
        """Compute each shard only once from now on, so that sampled rounds can be scheduled."""
        if self._planner.policy.scheme == "auto":
            is_coded = self.current and not self.current.plan.is_schedulable
            cause = "re-planned for sampled rounds" if is_coded else self._cause
            self._change_policy(cause, replica_price=NO_CODED_REPLICAS)

    def avoid_mixing(self) -> None:
        """Use plain sums from now on, since replicas of a shard have given different results."""
        self._replicas_disagreed = True
        self._change_policy("re-planned since replicas of a shard disagree", code="repetition")

    def finish(self, fleet: FleetView) -> None:
        """Report the final measurements, and save the timings for the next run."""
        if (given := self._input(fleet.absent)).history:
            estimate = self._planner.estimate(given)
            self._report(self._planner.report(estimate))
            if self._saved:
                self._saved.save(estimate.profile)

    def _prior_timings(self) -> tuple[Profile, str]:
        """Return the timings to start from, and the reason to log for the first plan.

        They are the last run's if there are any. Partitions that may not move are placed by the
        fleet file alone, so that every run finds their files on the same workers.
        """
        spec = self._spec
        prior = spec.fleet.profile(cold=spec.cold_start)
        may_load = not (spec.cold_start or spec.pinned)
        if self._saved and may_load and (saved := self._saved.load(prior)):
            return saved, f"{FIRST_PLAN}, from what the last run measured"
        return prior, FIRST_PLAN

    def _input(self, absent: frozenset[str]) -> PlanningInput:
        """Return a copy of what planning needs, which another thread can safely read."""
        measured, shards = self._measurements, self._spec.fleet.shards
        facts = self._shard_facts(absent)
        sources = self._data.sources_for(set(range(shards)) - facts.left_out) if self._data else ()
        return PlanningInput(
            measured.observations.snapshot(),
            shard_costs(measured.costs.slowest_work_forecasts(), shards),
            facts,
            not self.data_shortage(absent),
            measured.link_bytes,
            {source.shard: source.size for source in sources},
            dict(self._spec.pins.workers),
        )

    def _shard_facts(self, absent: frozenset[str]) -> ShardFacts:
        """Return where each shard may go, who computes it now, and who has fetched it."""
        computing = self.current.plan.computing if self.current else {}
        warm = {k: device for device, own in computing.items() if is_worker(device) for k in own}
        cached = dict(self._rollout.cached)
        if not (data := self._data):
            return ShardFacts(computed_by=warm, cached=cached)
        warm = dict(enumerate(data.homes)) | warm
        return ShardFacts((), data.reach, data.unreachable_shards(absent), warm, cached)

    def _report(self, measured: Measured) -> None:
        """Send the observer the measured timings, with each worker's usage."""
        seen = self._measurements
        uncoded_ms = self._uncoded_ms.update(measured.uncoded_round_ms, seen.workload.sums)
        if seen.any_sampled or seen.any_absent:
            uncoded_ms = None  # The model knows only whole rounds on the whole fleet.
        self._observer(Measured(measured.profile, uncoded_ms, seen.workload.usage()))

    def _change_policy(self, cause: str, **changes: Any) -> None:
        """Set these `changes` in the planning policy, and plan again if that alters it.

        `cause` is the reason that the log gives for the new plan.
        """
        if (policy := replace(self._planner.policy, **changes)) != self._planner.policy:
            self._planner, self._cause = replace(self._planner, policy=policy), cause

    def _plan_for_speed(self, round_: int, fleet: FleetView) -> None:
        """Start the regular planning job if it is due, or else one that checks for changed speeds.

        That one needs new timing samples, and plans only if the timings have drifted. Both are
        throttled.
        """
        throttle, now = self._throttle, self._clock()
        if not self._measurements.suffice_to_plan:
            return
        has_new_samples = self._measurements.observations.count != throttle.checked_samples
        if self._every <= round_ - throttle.planned_round and now >= throttle.plan_after:
            self._start_job(round_, fleet, "")
        elif has_new_samples and now >= throttle.check_after:
            self._start_job(round_, fleet, "", unless_like=self._profile)

    def _plan_for_membership(self, round_: int, fleet: FleetView) -> None:
        """Start a planning job because devices have left or joined.

        A run that never plans for speed keeps its plan while that decodes and has every newcomer.
        """
        before = fleet.absent if self._planned_without is None else self._planned_without
        left, joined = fleet.absent - before, before - fleet.absent
        self._planned_without = fleet.absent
        latest = self._rollout.latest
        if latest and not self._every and latest.decodes_without(fleet.absent):
            planned = {worker for site in latest.workers for worker in site}
            if all(device in planned for device in joined if is_worker(device)):
                self._found_no_plan = False
                return
        changes = [f"without {list_devices(left)}"] if left else []
        changes += [f"with {list_devices(joined)}"] if joined else []
        cause = f"re-planned {' and '.join(changes)}" if changes else ""
        self._start_job(round_, fleet, cause, joined)

    def _start_job(
        self,
        round_: int,
        fleet: FleetView,
        cause: str,
        joined: frozenset[str] = frozenset(),
        unless_like: Profile | None = None,
    ) -> None:
        """Start planning off this thread. `cause` is for the log, and is empty if only for speed.

        With `unless_like`, the job plans only if the timings have drifted from that profile.
        `joined` are the devices that have come since the last planning.
        """
        spec, self._cause = self._spec, ""
        self._throttle.checked_samples = self._measurements.observations.count
        is_scheduled = spec.schedules_rounds(fleet.capabilities)
        min_gain = MIN_SWITCH_GAIN * (APP_GAIN_FACTOR if self._planner.for_app else 1)
        circumstances = Circumstances(
            fleet.absent,
            joined,
            self._tolerance,
            spec.last_round - round_ + 1 if spec.last_round else max(round_, MIN_ROUNDS_LEFT),
            dict(self._rollout.cached),
            self._rollout.move_ms,
            self._replicas_disagreed,
            min_gain * self._throttle.hysteresis(round_),
            is_scheduled,
            is_scheduled and (self._measurements.any_sampled or spec.pinned),
        )
        old, given = self._rollout.latest, self._input(fleet.absent)
        job: PlanningJob = partial(self._planner.propose, given, old, circumstances, unless_like)
        if circumstances.sampled_or_pinned and old and old.is_schedulable and not cause:
            job = partial(self._planner.keep, given, old)
        self._job = self._run_job(job), cause

    def _take_result(
        self, proposal: Proposal | None, cpu_s: float, cause: str, round_: int, fleet: FleetView
    ) -> None:
        """Keep a finished planning job's estimates, and roll out its plan if that is worth it.

        `proposal` is None if the job found the timings unchanged. `cause` is why it ran, and is
        empty if only for speed. The pause before the next job is in proportion to `cpu_s`, the time
        that this one took.
        """
        now, throttle, current = self._clock(), self._throttle, self.current
        throttle.check_after = now + max(TICK_S, 2 * cpu_s / PLANNING_CPU_SHARE)
        if proposal is None:
            return
        throttle.plan_after = now + cpu_s / PLANNING_CPU_SHARE
        is_scheduled = self._spec.schedules_rounds(fleet.capabilities)
        if not (is_scheduled and current and current.plan.is_schedulable):
            throttle.check_after = now + cpu_s / DRIFT_CPU_SHARE  # No scheduler follows a drift.
        self._profile, throttle.planned_round = proposal.estimate.profile, round_
        self._found_no_plan = proposal.plan is None
        if current:
            self._report(proposal.measured)
        if proposal.plan and proposal.reason:
            if current and not cause:
                throttle.switches.append(round_)
            reason = f"{cause}; {proposal.reason}" if cause else proposal.reason
            self._rollout.send(proposal.plan, reason if current else self._first_reason)
