"""From a fleet's profile and the `[coding]` table to a plan."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import NoRoom
from hgc_fl.coding.hierarchical import layers
from hgc_fl.coding.layer import Layer
from hgc_fl.errors import InputError
from hgc_fl.planning import auto
from hgc_fl.planning.jncss import ranked
from hgc_fl.planning.plan import Plan, Selection
from hgc_fl.planning.profile import Policy, Profile
from hgc_fl.planning.runtime import draw, round_ms

ADAPTIVE = ("auto", "jncss")
"""The schemes that choose their own tolerance from the timings."""


class NoPlan(InputError):
    """The fleet cannot give what is asked for. The message says what it can give."""


def make_plan(
    profile: Profile, shards: int, policy: Policy, *, seed: int = 0, relax: bool = False
) -> Plan:
    """Plan `policy.scheme` for `profile`. The same arguments always give the same plan.

    With `relax`, a tolerance that the fleet cannot give is lowered, and the plan warns of it.
    """
    if policy.scheme == "standard-gc":
        raise NoPlan("standard-gc has no gateways, so only `simulate` shows it; use another scheme")
    profile = tuple(gateway for gateway in profile if gateway.workers)
    if not profile:
        raise NoPlan("no gateway has a worker")
    wanted = tolerance(profile, policy)
    sizes = [len(gateway.workers) for gateway in profile]
    may_idle = relax or policy.scheme in ADAPTIVE
    for s_e, s_w in _falling(wanted, len(profile) - 1, max(sizes) - 1):
        usable = tuple(gateway for gateway in profile if len(gateway.workers) > s_w)
        if len(usable) <= s_e or (len(usable) < len(profile) and not may_idle):
            continue
        plans = [_widened(plan, profile) for plan in _plans(usable, shards, policy, s_e, s_w, seed)]
        if not plans:
            continue
        delays = draw(profile, seed=seed)
        timed = [replace(p, mean_round_ms=float(round_ms(p, delays).mean())) for p in plans]
        best = min(timed, key=lambda plan: plan.mean_round_ms)
        if (s_e, s_w) == wanted:
            return best
        if relax:
            lowered = f"the tolerance is lowered from {_words(*wanted)} to {_words(s_e, s_w)}"
            return replace(best, warnings=(lowered,))
        if _by_default(policy, wanted, (s_e, s_w)):
            return best
        prefix = "min-" if policy.scheme in ADAPTIVE else ""
        raise NoPlan(
            f"{policy.scheme} cannot survive {_words(*wanted)} on this fleet; it can with "
            f"{prefix}gateway-stragglers = {s_e} and {prefix}worker-stragglers = {s_w}"
        )
    raise NoPlan(
        f"the workers' max-shards leave {policy.scheme} no room for {shards} shards; "
        "raise max-shards, lower shards, or add workers"
    )


def tolerance(profile: Profile, policy: Policy) -> tuple[int, int]:
    """Return the gateway and worker stragglers that a plan for `profile` must allow at least."""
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


def _falling(wanted: tuple[int, int], most_e: int, most_w: int) -> list[tuple[int, int]]:
    """Return tolerances up to `wanted`, those that still protect both layers first."""
    pairs = product(range(min(wanted[0], most_e) + 1), range(min(wanted[1], most_w) + 1))
    return sorted(pairs, key=lambda pair: (all(pair), sum(pair), pair), reverse=True)


def _by_default(policy: Policy, wanted: tuple[int, int], got: tuple[int, int]) -> bool:
    """Say whether only minimums that the user left open were lowered."""
    given = (policy.min_gateway_stragglers, policy.min_worker_stragglers)
    kept = (g is None or w == s for g, w, s in zip(given, wanted, got, strict=True))
    return policy.scheme in ADAPTIVE and all(kept)


def _words(s_e: int, s_w: int) -> str:
    return f"{s_e} gateway(s) and {s_w} worker(s) a site"


def _plans(
    profile: Profile, shards: int, policy: Policy, s_e: int, s_w: int, seed: int
) -> Iterator[Plan]:
    """Yield the scheme's candidates that fit `max-shards`."""
    sizes = [len(gateway.workers) for gateway in profile]

    def plan(code: HierarchicalCode, selection: Selection | None = None) -> Plan:
        return Plan(policy.scheme, policy.code, profile, code, selection=selection)

    def balanced(s_e: int, s_w: int) -> HierarchicalCode:
        return HierarchicalCode.balanced(sizes, shards, s_e, s_w, code=policy.code)

    if policy.scheme not in ADAPTIVE:
        code = balanced(0, 0) if policy.scheme == "greedy" else balanced(s_e, s_w)
        if policy.scheme == "greedy":
            top, sites = layers(code)
            code = HierarchicalCode(top.dropping(s_e), tuple(s.dropping(s_w) for s in sites))
        if _fits(code, profile):
            yield plan(code)
        return

    if policy.scheme == "auto":
        minimums = [[s_w] * len(sizes)]
        if policy.min_worker_stragglers is None and min(sizes) == 1:
            minimums.insert(0, [min(1, size - 1) for size in sizes])
        for least in minimums:
            with suppress(NoRoom):
                yield plan(auto.search(profile, shards, s_e, least, policy.code, seed))
                break
    limits = [w.max_shards for g in profile for w in g.workers if w.max_shards is not None]
    for choice in ranked(profile, shards, s_e, s_w):
        if len(limits) == sum(sizes) and choice.load > max(limits):
            continue
        code = balanced(choice.gateway_stragglers, choice.worker_stragglers)
        if _fits(code, profile):
            yield plan(code, choice if policy.scheme == "jncss" else None)
            return


def _fits(code: HierarchicalCode, profile: Profile) -> bool:
    return all(
        worker.max_shards is None or load <= worker.max_shards
        for gateway, site in zip(profile, layers(code)[1], strict=True)
        for worker, load in zip(gateway.workers, site.loads, strict=True)
    )


def _widened(plan: Plan, profile: Profile) -> Plan:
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
