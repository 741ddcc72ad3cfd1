"""What a run starts from: its first plan, and the adviser that makes the later ones."""

from dataclasses import dataclass, replace

from device_agents.protocol.messages import APP
from hgc_fl.errors import InputError
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import NO_COPIES, is_assumed
from hgc_fl.planning.schemes import ADAPTIVE, NoPlan, make_plan, tolerance
from hgc_fl.planning.switching import LEAST_GAIN
from hgc_fl.server.adviser import FIRST, Adviser, Evidence
from hgc_fl.server.memory import Memory
from hgc_fl.server.run_spec import RunSpec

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
    memory: Memory | None


def opening(spec: RunSpec, evidence: Evidence) -> Opening:
    """Raise `InputError` if the whole fleet allows no plan.

    Partitions that stay put are placed by the fleet file alone, so every run finds their files.
    """
    fleet, policy = spec.fleet, spec.fleet.policy(spec.default_code)
    prior = fleet.profile(cold=spec.cold_start)
    memory = Memory.of(spec.memory, spec.job, policy.bits) if spec.memory else None
    recalled = memory.recall(prior) if memory and not (spec.cold_start or spec.pinned) else None
    prior, seed = recalled or prior, fleet.training.seed
    for_app = spec.job.task == APP
    caution = _APP_CAUTION if for_app else 1
    copy_price = NO_COPIES if spec.pinned else caution * _COPY_PRICE
    first = replace(policy, copy_price=copy_price) if for_app else policy
    try:
        plan = make_plan(prior, fleet.shards, first, seed=seed, facts=evidence.facts)
    except NoPlan as error:
        raise InputError(f"{fleet.source}: {error}") from None
    if spec.pinned and not plan.deals:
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
    policy = replace(policy, copy_price=copy_price)
    adviser = Adviser(prior, not is_assumed(prior), fleet.shards, policy, seed, for_app)
    reason = f"{FIRST}, from what the last run measured" if recalled else FIRST
    plan = adviser.for_dealing(plan, evidence)
    return Opening(plan, reason, adviser, wanted, caution * LEAST_GAIN, memory)
