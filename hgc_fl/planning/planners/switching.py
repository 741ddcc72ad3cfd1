"""Decides whether a new plan should replace the current one, and says why."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.names import device_name
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners.schemes import ADAPTIVE

_RESTORES_TOLERANCE = "the new plan restores the tolerance"
_USES_NEW_DEVICES = "the new plan gives work to devices that joined"


@dataclass(frozen=True)
class Circumstances:
    """The state of the run that a decision to switch plans rests on, besides the two plans."""

    absent: frozenset[str]
    joined: frozenset[str]
    """The devices that have come since the last decision."""
    tolerance: tuple[int, int]
    """The wanted tolerance: gateways, and workers in each site."""
    rounds_left: int
    cached: Mapping[str, frozenset[int]]
    """The shards that each device has been given before."""
    move_ms: float
    """How long one shard has taken to reach a device."""
    replicas_disagreed: bool = False
    """Replicas of a shard have given different results, so they must not be mixed."""
    min_gain: float = tuning.MIN_SWITCH_GAIN
    """The fraction of a round that a new plan must gain, if speed is its only merit."""
    scheduled: bool = False
    """Each round is scheduled where the plan allows it, and so adapts to speeds by itself."""
    sampled_or_pinned: bool = False
    """Rounds are sampled, or partitions stay put. A plan's loads then do not predict them."""


def without_devices(profile: Profile, absent: frozenset[str]) -> Profile:
    """Return `profile` without the `absent` devices, and without sites that have no worker left."""
    sites = (
        replace(g, workers=tuple(w for w in g.workers if device_name(g.name, w.name) not in absent))
        for g in profile
        if g.name not in absent
    )
    return tuple(site for site in sites if site.workers)


def shards_to_move(plan: Plan, cached: Mapping[str, frozenset[int]]) -> int:
    """Return the most shards that any one device must fetch before `plan` can start.

    `cached` has the shards that each device has already. Devices fetch side by side.
    """
    return max(
        len(held - cached.get(device, frozenset())) for device, held in plan.holdings.items()
    )


def reason_to_switch(old: Plan, new: Plan, state: Circumstances) -> str | None:
    """Return why `new` should replace `old`, in words for the run's log, or None to keep `old`.

    `new` is planned for the devices that are present. `state` says which have left or joined, how
    many rounds remain, and what moving a shard costs. Surviving losses comes first, whatever it
    costs. Speed counts only if it repays moving the shards.
    """
    if reason := _safety_reason(old, new, state):
        return reason
    adds_devices = bool(state.joined.intersection(new.holdings).difference(old.holdings))
    if state.scheduled and new.is_schedulable:
        if state.sampled_or_pinned and not old.is_schedulable:
            return "the new plan computes each shard once, so that rounds can be scheduled"
        if state.sampled_or_pinned or _can_schedule_like(old, new):
            return _USES_NEW_DEVICES if adds_devices else None
    return _speed_reason(old, new, state, adds_devices)


def _safety_reason(old: Plan, new: Plan, state: Circumstances) -> str | None:
    """Return why `new` must replace `old` however fast that is, or None if it need not.

    It must if `old` cannot finish a round, leaves data out, survives fewer losses, needs replicas
    to agree that do not, or differs in its use of backup execution. With backup execution it also
    must if `old` gives shards to a device that `state` has as absent.
    """
    if not old.decodes_without(state.absent):
        return "too few devices were left to finish a round under the old plan"
    if set(new.top.shards) - set(old.top.shards):
        return "data that was left out is included again"
    if new.uses_backups != old.uses_backups:
        return f"the new plan {'uses' if new.uses_backups else 'needs no'} backup execution"
    if state.replicas_disagreed and old.mixes_replicas:
        return "the old plan needed all replicas of a shard to give the same result"
    if not old.uses_backups:
        gains_tolerance = _tolerance_left(new, state) > _tolerance_left(old, state)
        return _RESTORES_TOLERANCE if gains_tolerance else None
    if state.absent.intersection(old.holdings):
        return "the remaining devices take over the work" if new.warnings else _RESTORES_TOLERANCE
    return _RESTORES_TOLERANCE if new.tolerance > old.tolerance else None


def _speed_reason(old: Plan, new: Plan, state: Circumstances, adds_devices: bool) -> str | None:
    """Return the two plans' predicted round times in words if they justify `new`, or else None.

    A plan that `adds_devices`, by giving shards to some that have just joined, need not be faster.
    Any other must be clearly faster, and repay the time that moving its shards takes within the
    rounds that `state` has left.
    """
    old = replace(old, costs=new.costs)
    delays = sample_delays(new.profile, tuning.SWITCH_ROUNDS, seed=2)
    old_ms, new_ms = (float(round_ms(plan, delays).mean()) for plan in (old, new))
    times = f"a round should take {new_ms:.0f} ms"
    if round(new_ms) != round(old_ms):
        times += f" instead of {old_ms:.0f} ms"
    is_no_slower = new_ms <= (1 + tuning.MIN_SWITCH_GAIN) * old_ms
    if adds_devices and (new.scheme not in ADAPTIVE or is_no_slower):
        return f"{_USES_NEW_DEVICES}, and {times}"
    gain_ms = old_ms - new_ms
    repaid_ms = gain_ms * min(state.rounds_left, tuning.PAYBACK_ROUNDS)
    is_clear_gain = gain_ms > max(state.min_gain * new_ms, tuning.MIN_SWITCH_GAIN_MS)
    if is_clear_gain and repaid_ms > state.move_ms * shards_to_move(new, state.cached):
        return times
    return None


def _can_schedule_like(old: Plan, new: Plan) -> bool:
    """Return whether `old` already holds each shard where `new` would compute it.

    The scheduler can then run a round just as `new` would, with no switch.
    """
    held = (own <= old.holdings.get(device, frozenset()) for device, own in new.computing.items())
    return old.is_schedulable and all(held)


def _tolerance_left(plan: Plan, state: Circumstances) -> tuple[int, int]:
    """Return how many more lost gateways, and workers in each site, a plan's gradient code bears.

    The devices that `state` has as absent count as lost already, and neither number exceeds what
    the user asked for. Backup execution is not counted.
    """
    spare_gateways, spare_workers = plan.top.stragglers, state.tolerance[1]
    for gateway, site in zip(plan.profile, plan.sites, strict=True):
        names = {device_name(gateway.name, worker.name) for worker in gateway.workers}
        spare = site.stragglers - len(names & state.absent & plan.holdings.keys())
        if site.shards and (gateway.name in state.absent or spare < 0):
            spare_gateways -= 1
        elif site.shards:
            spare_workers = min(spare_workers, spare)
    return min(spare_gateways, state.tolerance[0]), spare_workers
