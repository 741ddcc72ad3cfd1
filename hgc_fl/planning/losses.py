"""What a plan makes of the sudden loss of one worker, or of one site."""

from dataclasses import dataclass

from device_agents.protocol.names import is_worker
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.rounds import play
from hgc_fl.planning.runtime import draw

_CHECKED = 300
_TIMED = 16
"""In a large fleet only this many of the busiest devices are checked, and timed."""


@dataclass(frozen=True)
class Loss:
    """The dearest loss of its kind that the plan survives, and those that it does not survive."""

    device: str | None
    round_ms: float | None
    not_survived: list[str]


def losses(plan: Plan) -> dict[str, Loss]:
    """Return the loss of a "worker" and of a "site", for the round in which it happens."""
    delays = draw(plan.profile, 500)
    busiest = sorted(plan.computing, key=lambda device: -plan.load(plan.computing[device]))
    found = {}
    for kind in ("worker", "site"):
        devices = [d for d in busiest if is_worker(d) == (kind == "worker")][:_CHECKED]
        survived = [device for device in devices if plan.decodes_without(frozenset([device]))]
        times = {d: round(float(play(plan, delays, [d]).ms.mean()), 1) for d in survived[:_TIMED]}
        times = {device: ms for device, ms in times.items() if ms < float("inf")}
        worst = max(times, key=times.__getitem__, default=None)
        found[kind] = Loss(worst, times.get(worst or ""), sorted(set(devices) - set(survived)))
    return found
