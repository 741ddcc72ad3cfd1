"""When measurements overrule what was known before, and when they call for a new plan."""

from dataclasses import replace
from typing import TypeVar

from device_agents.protocol.names import device_name
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import (
    LINK_TIMINGS,
    GatewayProfile,
    Profile,
    WorkerProfile,
    mean_transfer_ms,
)
from hgc_fl.planning.runtime import Rates
from hgc_fl.planning.series import History

_Linked = TypeVar("_Linked", GatewayProfile, WorkerProfile)

_ENOUGH = 20
"""With fewer samples than this, a mean says less than the fleet file or the last run does."""

_MOVED = 1.15
_MATTERS = 0.04
"""A device's time has drifted if it has moved by that factor, and by this part of a round."""


def steadied(measured: Profile, known: Profile, history: History) -> Profile:
    """Return `measured`, with what was `known` wherever a few samples do not contradict that."""

    def count(device: str, kind: str) -> int:
        return len(history.get((device, kind), ()))

    def link(device: str, new: _Linked, old: _Linked) -> _Linked:
        plausible = old.transfer_ms / 1.5 <= new.transfer_ms <= 3 * mean_transfer_ms(old) + 5
        if _stands(count(device, "download"), plausible):
            return replace(new, **{key: getattr(old, key) for key in LINK_TIMINGS})
        return new

    def worker(device: str, new: WorkerProfile, old: WorkerProfile) -> WorkerProfile:
        plausible = old.shard_ms / _MOVED <= new.shard_ms <= _MOVED * old.shard_ms + old.jitter_ms
        if _stands(count(device, "compute"), plausible):
            new = replace(new, shard_ms=old.shard_ms, jitter_ms=old.jitter_ms)
        return link(device, new, old)

    sites = []
    for new, old in zip(measured, known, strict=True):
        pairs = zip(new.workers, old.workers, strict=True)
        workers = tuple(worker(device_name(new.name, w.name), w, before) for w, before in pairs)
        sites.append(replace(link(new.name, new, old), workers=workers))
    return tuple(sites)


def has_drifted(now: Profile, before: Profile, plan: Plan) -> bool:
    """Say whether a busy device has changed much since `before`, or an idle one has got faster."""
    old, new = _times_ms(before, plan), _times_ms(now, plan)
    for device, ms in new.items():
        low, high = sorted((ms, old[device]))
        moved = high > max(_MOVED * low, low + _MATTERS * plan.mean_round_ms + 1)
        if moved and (device in plan.computing or ms == low):
            return True
    return False


def _stands(samples: int, plausible: bool) -> bool:
    """One sample may be a stall, so it takes two to contradict."""
    return samples < (_ENOUGH if plausible else 2)


def _times_ms(profile: Profile, plan: Plan) -> dict[str, float]:
    times = {}
    for gateway in profile:
        times[gateway.name] = 2 * mean_transfer_ms(gateway) + sum(Rates.of(gateway))
        for worker in gateway.workers:
            device = device_name(gateway.name, worker.name)
            load = plan.load(plan.computing.get(device, ())) or 1.0
            times[device] = 2 * mean_transfer_ms(worker) + worker.jitter_ms + load * worker.shard_ms
    return times
