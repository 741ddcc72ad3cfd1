"""All schemes side by side, on the same sampled delays."""

from dataclasses import dataclass, replace

import numpy as np

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name
from hgc_fl.coding import HierarchicalCode
from hgc_fl.planning.model.delays import Delays, Rates, SiteDelays, Times, limit_ms, sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import GatewayProfile, Policy, Profile, ShardFacts
from hgc_fl.planning.model.rounds import simulate_rounds
from hgc_fl.planning.planners.schemes import NoPlan, make_plan, tolerance

SCHEMES = ("uncoded", "greedy", "cgc-w", "cgc-e", "standard-gc", "hgc", "jncss", "auto")


@dataclass(frozen=True)
class SchemeTimes:
    """One scheme's plan, and how it does in the simulated rounds."""

    round_ms: Times
    max_worker_load: int
    server_messages: int
    plan: Plan
    backup_shards: float
    """Shards that are sent to backup workers in a round, on average."""


@dataclass(frozen=True)
class Comparison:
    """The schemes that fit the fleet, and for each of the others the reason why not."""

    limit_ms: float
    outcomes: dict[str, SchemeTimes]
    skipped: dict[str, str]


def compare(
    profile: Profile, shards: int, policy: Policy, seed: int = 0, facts: ShardFacts | None = None
) -> Comparison:
    """Plan every scheme for this number of `shards`, and time all on the same simulated rounds.

    No planner has searched on those rounds. A scheme that does not fit is listed with the reason.
    `facts` has the shards' costs and where they may go; None means equal and anywhere.
    """
    delays = sample_delays(profile, seed=seed)
    outcomes, skipped = {}, {}
    for scheme in SCHEMES:
        try:
            plan = plan_to_simulate(profile, shards, replace(policy, scheme=scheme), seed, facts)
        except NoPlan as reason:
            skipped[scheme] = str(reason)
            continue
        load = max(max(site.loads) for site in plan.sites)
        senders = plan.sites[0] if scheme == "standard-gc" else plan.top
        messages = int(np.count_nonzero(senders.loads)) - senders.stragglers
        rounds = simulate_rounds(plan, delays_for(plan, delays))
        outcomes[scheme] = SchemeTimes(
            rounds.ms, load, messages, plan, float(rounds.backup_shards.mean())
        )
    return Comparison(limit_ms(delays, shards), outcomes, skipped)


def plan_to_simulate(
    profile: Profile, shards: int, policy: Policy, seed: int, facts: ShardFacts | None = None
) -> Plan:
    """Return the plan of any scheme, also of `standard-gc`, which no fleet can run."""
    if policy.scheme != "standard-gc":
        return make_plan(profile, shards, policy, seed=seed, facts=facts)
    if facts and facts.confined:
        raise NoPlan("standard-gc would copy devices' data further than its `share` allows")
    return _standard_gc(profile, shards, policy)


def flat_stragglers(workers: list[int], gateway_stragglers: int, worker_stragglers: int) -> int:
    """Return how many stragglers one gradient code over all workers needs to match two layers.

    The two-layer code survives the loss of `gateway_stragglers` whole sites, and of
    `worker_stragglers` workers in each other site. `workers` has the size of each site. This is the
    paper's Corollary 1.
    """
    lost = sum(sorted(workers, reverse=True)[:gateway_stragglers])
    return lost + (len(workers) - gateway_stragglers) * worker_stragglers


def delays_for(plan: Plan, delays: Delays) -> Delays:
    """Return the delays to simulate `plan` with: `delays`, as one site for `standard-gc`.

    That scheme has no gateways, so each worker pays the delay of its site's uplink itself.
    """
    if plan.scheme != "standard-gc":
        return delays
    sites, (flat,) = delays.values(), plan.profile
    overhead = np.hstack([site.overhead + (site.download + site.upload)[:, None] for site in sites])
    overhead += np.hstack([_shared_uplink_ms(site.profile) for site in sites])
    nothing = np.zeros(len(overhead))
    return {flat.name: SiteDelays(flat, nothing, nothing, overhead, 0 * overhead)}


def _shared_uplink_ms(site: GatewayProfile) -> list[float]:
    """Return the time that limited bandwidth costs each of a site's workers without a gateway.

    Every worker's model and reply then cross both the site's link and the uplink, beside those of
    its neighbours.
    """
    rates, count = Rates.of(site), len(site.workers)
    each_ms = max(rates.uplink_down, rates.site_down) + max(rates.uplink_up, rates.site_up)
    return [count * each_ms] * count


def _standard_gc(profile: Profile, shards: int, policy: Policy) -> Plan:
    """Return a plan with one gradient code over all workers, as if they were a single site.

    `shards` is the number of shards. Raise `NoPlan` if `policy` asks to survive the loss of all
    gateways, or of all workers of a site.
    """
    sizes = [len(gateway.workers) for gateway in profile]
    s_e, s_w = tolerance(profile, policy)
    if s_e >= len(sizes) or s_w >= min(sizes):
        raise NoPlan(
            f"standard-gc needs gateway-stragglers of at most {len(sizes) - 1} "
            f"and worker-stragglers of at most {min(sizes) - 1} on this fleet"
        )
    workers = tuple(
        replace(w, name=device_name(g.name, w.name)) for g in profile for w in g.workers
    )
    family = "roots" if policy.bits == USUAL_BITS else policy.code
    stragglers = flat_stragglers(sizes, s_e, s_w)
    code = HierarchicalCode.balanced([len(workers)], shards, 0, stragglers, code=family)
    return Plan("standard-gc", family, (GatewayProfile("server", 0.0, 0.0, workers),), code)
