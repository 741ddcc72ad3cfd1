"""Makes a plan from a fleet's timings and the `[coding]` table, by whichever scheme that names.

As in the paper, `s_e` is the number of gateways that may straggle, and `s_w` the number of workers
in each site. The pair is a *tolerance*.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

from device_agents.protocol.names import is_worker
from device_agents.wording import plural
from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.hierarchical import layers
from hgc_fl.coding.layer import Layer
from hgc_fl.errors import InputError
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan, Selection
from hgc_fl.planning.model.profile import Policy, Profile, ShardFacts
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners.auto import AutoPlanner
from hgc_fl.planning.planners.confined import confined_code
from hgc_fl.planning.planners.jncss import ranked

ADAPTIVE = ("auto", "jncss")
"""The schemes that choose their own tolerance from the timings."""


class NoPlan(InputError):
    """The fleet cannot give what is asked for. The message says what it can give."""


def make_plan(
    profile: Profile,
    shards: int,
    policy: Policy,
    *,
    seed: int = 0,
    relax: bool = False,
    facts: ShardFacts | None = None,
    samples: int | None = None,
) -> Plan:
    """Plan `policy.scheme` for the devices in `profile` and this number of `shards`.

    Raise `NoPlan` if the fleet cannot tolerate as many stragglers as `policy` asks; with `relax`,
    tolerate fewer, and put a warning in the plan. `facts` has the shards' costs, and where they may
    be and are; None means equal and anywhere. The plan's mean round is taken over `samples`
    simulated rounds, by default up to 40,000. Equal arguments give equal plans.
    """
    if policy.scheme == "standard-gc":
        raise NoPlan(
            "the scheme standard-gc uses no gateways, so it exists only in `hgc-fl simulate`; "
            "choose another scheme"
        )
    profile = tuple(gateway for gateway in profile if gateway.workers)
    if not profile:
        raise NoPlan("no gateway has a worker; add at least one to the fleet file")
    wanted, facts = tolerance(profile, policy), facts or ShardFacts()
    if facts.confined and policy.scheme != "auto":
        return _with_mean_round(
            _confined_plan(profile, shards, policy, wanted, facts), facts, samples, seed
        )
    sizes = [len(gateway.workers) for gateway in profile]
    may_idle = relax or policy.scheme in ADAPTIVE
    for s_e, s_w in _tolerances_down_from(wanted, len(profile) - 1, max(sizes) - 1):
        usable = tuple(gateway for gateway in profile if len(gateway.workers) > s_w)
        if policy.scheme == "auto" and policy.uses_backups and (relax or facts.confined):
            usable = profile  # A site that has shrunk still works, and others stand by for it.
        if len(usable) <= s_e or (len(usable) < len(profile) and not may_idle):
            continue
        if not (found := _plan_with_tolerance(usable, shards, policy, (s_e, s_w), facts, seed)):
            continue
        s_w = min(s_w, *(len(gateway.workers) - 1 for gateway in usable))
        best = _with_mean_round(
            replace(_with_idle_sites(found, profile), tolerance=(s_e, s_w)), facts, samples, seed
        )
        if (s_e, s_w) == wanted:
            return best
        if relax:
            return replace(best, warnings=_lowered_tolerance_warnings(wanted, best))
        if _only_defaults_lowered(policy, wanted, (s_e, s_w)):
            return best
        prefix = "min-" if policy.scheme in ADAPTIVE else ""
        raise NoPlan(
            f"{policy.scheme} cannot tolerate the loss of {_describe(*wanted)} on this fleet; "
            "it runs with "
            f"{prefix}gateway-stragglers = {s_e} and {prefix}worker-stragglers = {s_w}"
        )
    raise NoPlan(
        f"the workers' max-shards leave {policy.scheme} no room for {plural(shards, 'shard')}; "
        "raise max-shards, lower shards, or add workers"
    )


def _lowered_tolerance_warnings(wanted: tuple[int, int], plan: Plan) -> tuple[str, ...]:
    """Return a warning if `plan` survives fewer losses than `wanted`, or else an empty tuple.

    `wanted` is (gateways, workers in each site). Losses that no plan could survive, because a shard
    may not leave its site or its worker, are not warned of.
    """
    scopes = [plan.reach[shard] for shard in plan.top.shards] if plan.reach else []
    before = 0 if any(scopes) else wanted[0], 0 if any(map(is_worker, scopes)) else wanted[1]
    if before == plan.survives:
        return ()
    return (f"the tolerance is lowered from {_describe(*before)} to {_describe(*plan.survives)}",)


def _with_mean_round(plan: Plan, facts: ShardFacts, samples: int | None, seed: int) -> Plan:
    """Return `plan` with its mean round time, and with where `facts` lets each shard go.

    The mean is over `samples` simulated rounds, or up to 40,000 if that is None.
    """
    mean_ms = float(round_ms(plan, sample_delays(plan.profile, samples, seed)).mean())
    return replace(plan, mean_round_ms=mean_ms, reach=facts.reach)


def _confined_plan(
    profile: Profile, shards: int, policy: Policy, wanted: tuple[int, int], facts: ShardFacts
) -> Plan:
    """Plan one of the paper's schemes when `facts` ties some shards to a site or a worker.

    `shards` is the number of shards, and `wanted` the stragglers to tolerate, as (gateways, workers
    in each site). The plan warns if it tolerates fewer. Raise `NoPlan` if it does not fit
    `max-shards`.
    """
    s_w = wanted[1]
    if policy.scheme == "jncss":
        choices = (c for c in ranked(profile, shards, 0, s_w) if not c.gateway_stragglers)
        s_w = next((choice.worker_stragglers for choice in choices), s_w)
    greedy = policy.scheme == "greedy"
    code = confined_code(profile, shards, 0 if greedy else s_w, policy.code, facts)
    if greedy:
        code = _greedy_code(code, *wanted)
    if not _fits_max_shards(code, profile):
        raise NoPlan(
            f"the workers' max-shards leave {policy.scheme} no room for the devices' data; "
            "raise max-shards"
        )
    top, sites = layers(code)
    kept = top.stragglers, min(site.stragglers for site in sites if site.shards)
    lowered = (
        f"`share` lowers the tolerance from {_describe(*wanted)} to {_describe(*kept)}, "
        "since it limits where data may be replicated"
    )
    warnings = (lowered,) if kept[0] < wanted[0] or kept[1] < wanted[1] else ()
    plan = Plan(policy.scheme, policy.code, profile, code, costs=facts.costs)
    return replace(plan, warnings=warnings, tolerance=kept)


def _greedy_code(uncoded: HierarchicalCode, s_e: int, s_w: int) -> HierarchicalCode:
    """Return `uncoded` as the scheme `greedy` runs it, leaving stragglers' shards out of the sum.

    Those are the `s_e` slowest gateways, and the `s_w` slowest workers of each site.
    """
    top, sites = layers(uncoded)
    return HierarchicalCode(top.dropping(s_e), tuple(site.dropping(s_w) for site in sites))


def tolerance(profile: Profile, policy: Policy) -> tuple[int, int]:
    """Return how many late gateways, and late workers in each site, a plan must tolerate.

    Where `auto` or `jncss` is given no minimum, that is 1 if the fleet in `profile` has a device to
    spare, and else 0.
    """
    if policy.scheme in ADAPTIVE:
        s_e, s_w = policy.min_gateway_stragglers, policy.min_worker_stragglers
        smallest = min(len(gateway.workers) for gateway in profile)
        return (
            min(1, len(profile) - 1) if s_e is None else s_e,
            min(1, smallest - 1) if s_w is None else s_w,
        )
    return (
        0 if policy.scheme in ("uncoded", "cgc-w") else policy.gateway_stragglers,
        0 if policy.scheme in ("uncoded", "cgc-e") else policy.worker_stragglers,
    )


def _tolerances_down_from(
    wanted: tuple[int, int], most_e: int, most_w: int
) -> list[tuple[int, int]]:
    """Return the numbers of stragglers to try, as (gateways, workers in each site), best first.

    None exceeds `wanted`, `most_e` gateways or `most_w` workers. Pairs that tolerate both a gateway
    and a worker come first.
    """
    pairs = product(range(min(wanted[0], most_e) + 1), range(min(wanted[1], most_w) + 1))
    return sorted(pairs, key=lambda pair: (all(pair), sum(pair), pair), reverse=True)


def _only_defaults_lowered(policy: Policy, wanted: tuple[int, int], got: tuple[int, int]) -> bool:
    """Return whether `got` falls short of `wanted` only in minimums that the user did not set.

    Both are numbers of tolerated stragglers, as (gateways, workers in each site). Only `auto` and
    `jncss` have such minimums.
    """
    given = (policy.min_gateway_stragglers, policy.min_worker_stragglers)
    kept = (g is None or w == s for g, w, s in zip(given, wanted, got, strict=True))
    return policy.scheme in ADAPTIVE and all(kept)


def _describe(s_e: int, s_w: int) -> str:
    """Return `s_e` gateways and `s_w` workers in words: "1 gateway and 2 workers per site"."""
    return f"{plural(s_e, 'gateway')} and {plural(s_w, 'worker')} per site"


def _plan_with_tolerance(
    profile: Profile,
    shards: int,
    policy: Policy,
    least: tuple[int, int],
    facts: ShardFacts,
    seed: int,
) -> Plan | None:
    """Return the plan of `policy.scheme` for `shards` shards, or None if none fits `max-shards`.

    It tolerates the stragglers in `least`, as (gateways, workers in each site). `facts` has the
    shards' costs, and where they may be and are.
    """
    s_e, s_w = least
    sizes = [len(gateway.workers) for gateway in profile]
    if policy.scheme != "auto":
        return next(_papers_plans(profile, shards, policy, s_e, s_w, facts), None)
    # Where a site of one worker has made the default 0, the larger sites still tolerate one.
    for most in dict.fromkeys([1 if policy.min_worker_stragglers is None else s_w, s_w]):
        if most > s_w and min(sizes) > 1:
            continue
        each = [min(most, size - 1) for size in sizes]
        others = islice(_papers_plans(profile, shards, policy, s_e, s_w, facts), 1)
        if plan := AutoPlanner(profile, shards, policy, (s_e, each), facts, seed).best(others):
            return plan
    return None


def _papers_plans(
    profile: Profile, shards: int, policy: Policy, s_e: int, s_w: int, facts: ShardFacts
) -> Iterator[Plan]:
    """Yield the plans of one of the paper's schemes for `shards` shards that fit `max-shards`.

    A fixed scheme has one, for `s_e` late gateways and `s_w` late workers in each site. `jncss` and
    `auto` get JNCSS's choices that tolerate at least so many, the fastest first. `facts` gives the
    shards' costs.
    """
    sizes = [len(gateway.workers) for gateway in profile]

    def balanced(s_e: int, s_w: int) -> HierarchicalCode:
        """Return an evenly loaded gradient code for `s_e` late gateways, `s_w` workers a site."""
        return HierarchicalCode.balanced(sizes, shards, s_e, s_w, code=policy.code)

    def plan_if_it_fits(code: HierarchicalCode, choice: Selection | None = None) -> Iterator[Plan]:
        """Yield `code` as a plan if it fits `max-shards`. `choice` is JNCSS's, if that chose it."""
        if _fits_max_shards(code, profile):
            yield Plan(policy.scheme, policy.code, profile, code, 0.0, choice, costs=facts.costs)

    if policy.scheme == "greedy":
        yield from plan_if_it_fits(_greedy_code(balanced(0, 0), s_e, s_w))
    elif policy.scheme not in ADAPTIVE:
        yield from plan_if_it_fits(balanced(s_e, s_w))
    else:
        limits = [w.max_shards for g in profile for w in g.workers if w.max_shards is not None]
        for choice in ranked(profile, shards, s_e, s_w):
            if len(limits) < sum(sizes) or choice.load <= max(limits):
                code = balanced(choice.gateway_stragglers, choice.worker_stragglers)
                yield from plan_if_it_fits(code, choice)


def _fits_max_shards(code: HierarchicalCode, profile: Profile) -> bool:
    """Return whether the gradient code gives no worker more shards than its `max-shards`."""
    return all(
        worker.max_shards is None or load <= worker.max_shards
        for gateway, site in zip(profile, layers(code)[1], strict=True)
        for worker, load in zip(gateway.workers, site.loads, strict=True)
    )


def _with_idle_sites(plan: Plan, profile: Profile) -> Plan:
    """Return `plan` over all of `profile`, with the gateways that it left out as idle ones."""
    if len(plan.profile) == len(profile):
        return plan
    names = [gateway.name for gateway in profile]
    places = [names.index(gateway.name) for gateway in plan.profile]
    groups = [replace(g, nodes=tuple(places[n] for n in g.nodes)) for g in plan.top.groups]
    top = Layer.of_groups(plan.top.shards, len(profile), groups)
    top = replace(top, stragglers=plan.top.stragglers, quorum=plan.top.quorum)
    sites = [Layer.of_groups((), len(gateway.workers), []) for gateway in profile]
    for place, site in zip(places, plan.sites, strict=True):
        sites[place] = site
    return replace(plan, profile=profile, code=HierarchicalCode(top, tuple(sites)))
