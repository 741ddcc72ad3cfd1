"""All schemes side by side, on the same sampled delays."""

from dataclasses import dataclass, replace

import numpy as np

from hgc_fl.coding.allocation import apportion
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import Policy, Profile
from hgc_fl.planning.runtime import Delays, Times, all_but, draw, limit_ms, round_ms
from hgc_fl.planning.schemes import NoPlan, make_plan, tolerance

SCHEMES = ("uncoded", "greedy", "cgc-w", "cgc-e", "standard-gc", "hgc", "jncss", "auto")


@dataclass(frozen=True)
class Outcome:
    """How one scheme does. `plan` is None for `standard-gc`, which has no gateways."""

    round_ms: Times
    max_worker_load: int
    server_messages: int
    plan: Plan | None

    @property
    def exact(self) -> bool:
        return self.plan is None or self.plan.exact


@dataclass(frozen=True)
class Comparison:
    """The schemes that fit the fleet, and for each of the others the reason why not."""

    delays: Delays
    limit_ms: float
    outcomes: dict[str, Outcome]
    skipped: dict[str, str]


def compare(profile: Profile, shards: int, policy: Policy, seed: int = 0) -> Comparison:
    """Plan every scheme, and time it on samples that no planner has searched on."""
    delays = draw(profile, seed=seed)
    outcomes, skipped = {}, {}
    for scheme in SCHEMES:
        asked = replace(policy, scheme=scheme)
        try:
            if scheme == "standard-gc":
                outcomes[scheme] = _standard_gc(profile, shards, asked, delays)
                continue
            plan = make_plan(profile, shards, asked, seed=seed)
        except NoPlan as reason:
            skipped[scheme] = str(reason)
            continue
        load = max(max(site.loads) for site in plan.sites)
        messages = int(np.count_nonzero(plan.top.loads)) - plan.top.stragglers
        outcomes[scheme] = Outcome(round_ms(plan, delays), load, messages, plan)
    return Comparison(delays, limit_ms(delays, shards), outcomes, skipped)


def flat_stragglers(workers: list[int], gateway_stragglers: int, worker_stragglers: int) -> int:
    """Return the stragglers that a one-layer code needs to survive as much (Corollary 1)."""
    lost = sum(sorted(workers, reverse=True)[:gateway_stragglers])
    return lost + (len(workers) - gateway_stragglers) * worker_stragglers


def _standard_gc(profile: Profile, shards: int, policy: Policy, delays: Delays) -> Outcome:
    """One code over all workers. Each of them pays its gateway's link delay."""
    sizes = [len(gateway.workers) for gateway in profile]
    s_e, s_w = tolerance(profile, policy)
    if s_e >= len(sizes) or s_w >= min(sizes):
        raise NoPlan(
            f"standard-gc needs gateway-stragglers of at most {len(sizes) - 1} "
            f"and worker-stragglers of at most {min(sizes) - 1} on this fleet"
        )
    stragglers, count = flat_stragglers(sizes, s_e, s_w), sum(sizes)
    loads = apportion(shards * (stragglers + 1), [1] * count, [shards] * count)
    times = np.hstack(
        [
            site.workers_ms(site_loads) + (site.download + site.upload)[:, None]
            for site, site_loads in zip(
                delays.values(), np.split(loads, np.cumsum(sizes)[:-1]), strict=True
            )
        ]
    )[:, loads > 0]
    return Outcome(all_but(times, stragglers), int(loads.max()), times.shape[1] - stragglers, None)
