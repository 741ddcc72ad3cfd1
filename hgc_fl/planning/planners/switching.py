"""Whether a new plan is worth changing to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.names import device_name
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners.schemes import ADAPTIVE

LEAST_GAIN = 0.06
_LEAST_GAIN_MS = 2.0
"""A smaller gain is within the noise of the estimates, and chasing it would only churn."""

_HORIZON_ROUNDS = 300
"""Moving the shards must be repaid within this many rounds, or before the run ends."""


@dataclass(frozen=True)
class Circumstances:
    """What a decision rests on, besides the two plans."""

    absent: frozenset[str]
    joined: frozenset[str]
    tolerance: tuple[int, int]
    rounds_left: int
    cached: Mapping[str, frozenset[int]]
    """The shards that each device has been given before."""
    move_ms: float
    """How long one shard has taken to reach a device."""
    disagreed: bool = False
    """Copies of a shard have differed, so they must not be mixed."""
    least_gain: float = LEAST_GAIN
    scheduled: bool = False
    """Rounds are dealt where the plan allows it, and so follow the boards' speeds by themselves."""
    settled: bool = False
    """Rounds are sampled, or partitions stay put. A plan's rows then say nothing of their time."""


def without(profile: Profile, absent: frozenset[str]) -> Profile:
    """Return the sites that still have a gateway and a worker, and only their present workers."""
    sites = (
        replace(g, workers=tuple(w for w in g.workers if device_name(g.name, w.name) not in absent))
        for g in profile
        if g.name not in absent
    )
    return tuple(site for site in sites if site.workers)


def shards_to_move(plan: Plan, cached: Mapping[str, frozenset[int]]) -> int:
    """Return the most shards that any one device must fetch. Devices fetch side by side."""
    return max(
        len(held - cached.get(device, frozenset())) for device, held in plan.holdings.items()
    )


def reason_to_switch(old: Plan, new: Plan, now: Circumstances) -> str | None:
    """Return why `new`, which is planned for the present devices, should replace `old`, if so."""
    if not old.decodes_without(now.absent):
        return "too few of its devices were left to finish a round"
    if set(new.top.shards) - set(old.top.shards):
        return "it takes back data that was left out"
    if new.uses_backups != old.uses_backups or (now.disagreed and old.mixes):
        return "it suits what these devices can do"
    if old.uses_backups and now.absent.intersection(old.holdings):
        return "it does without them" if new.warnings else "it restores the tolerance"
    if new.tolerance > old.tolerance if old.uses_backups else _margin(new, now) > _margin(old, now):
        return "it restores the tolerance"
    recruits = now.joined.intersection(new.holdings).difference(old.holdings)
    if now.scheduled and new.is_schedulable and (now.settled or _can_follow(old, new)):
        if not old.is_schedulable:
            return "its rounds can be dealt"
        return "it puts the newcomers to work" if recruits else None
    old = replace(old, costs=new.costs)
    delays = sample_delays(new.profile, 2000, seed=2)
    old_ms, new_ms = (float(round_ms(plan, delays).mean()) for plan in (old, new))
    times = f"a round should take {new_ms:.0f} ms instead of {old_ms:.0f}"
    if recruits and (new.scheme not in ADAPTIVE or new_ms <= (1 + LEAST_GAIN) * old_ms):
        return f"it puts the newcomers to work, and {times}"
    gain_ms = old_ms - new_ms
    repaid_ms = gain_ms * min(now.rounds_left, _HORIZON_ROUNDS)
    worthwhile = gain_ms > max(now.least_gain * new_ms, _LEAST_GAIN_MS)
    if worthwhile and repaid_ms > now.move_ms * shards_to_move(new, now.cached):
        return times
    return None


def _can_follow(old: Plan, new: Plan) -> bool:
    """Say whether a round under `old` can be dealt just as `new` would run it."""
    held = (own <= old.holdings.get(device, frozenset()) for device, own in new.computing.items())
    return old.is_schedulable and all(held)


def _margin(plan: Plan, now: Circumstances) -> tuple[int, int]:
    """Return how many more gateways, and workers a site, may fail, up to the wanted tolerance."""
    spare_gateways, spare_workers = plan.top.stragglers, now.tolerance[1]
    for gateway, site in zip(plan.profile, plan.sites, strict=True):
        names = {device_name(gateway.name, worker.name) for worker in gateway.workers}
        spare = site.stragglers - len(names & now.absent & plan.holdings.keys())
        if site.shards and (gateway.name in now.absent or spare < 0):
            spare_gateways -= 1
        elif site.shards:
            spare_workers = min(spare_workers, spare)
    return min(spare_gateways, now.tolerance[0]), spare_workers
