"""Membership: which devices can be counted on, from their heartbeats and their faults.

    a device is   while                                           and is
    present       its heartbeats arrive                           given work
    quarantined   it serves its time for a fault, or for a hang   absent
    gone          no heartbeat arrives                            absent

A quarantine ends when its time is up, or when the device restarts.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import and_
from typing import Literal

from device_agents.protocol.capabilities import CURRENT, Capability
from device_agents.protocol.messages import Fault, Status, WorkerStatus
from device_agents.protocol.names import device_name, gateway_of, list_devices
from device_agents.protocol.ports import Clock
from hgc_fl.errors import RunError
from hgc_fl.server.tuning import (
    FAILURES_TO_BLAME_SHARD,
    FIRST_QUARANTINE_S,
    MAX_QUARANTINE_DOUBLINGS,
    REPEAT_WARNING_S,
)

NoticeKind = Literal["left", "joined", "fault", "warning", "note"]
Notify = Callable[[NoticeKind, str, str, str], None]
"""Takes a notice's kind, device, text and detail."""

_TWO_AGENTS = "two agents run from its kit; stop one, and give each board a kit of its own"
_PLAIN_SUMS = "the run goes on with plain sums, which take one result for each shard"
_ADVICE = {
    "non-finite": "the model has diverged, or the data is not finite; lower the learning rate",
    "disagree": 'the task is not reproducible; seed it, or set code = "repetition"',
    "exception": "the traceback is in the server's log",
    "setup": "the traceback is in the server's log; `hgc-fl doctor` checks real devices",
}


@dataclass(frozen=True)
class FleetView:
    """The membership at one moment."""

    absent: frozenset[str]
    """The devices that are gone or quarantined."""
    changed_at: float = 0.0
    """When that set last changed."""
    statuses: Mapping[str, Status | WorkerStatus] = field(default_factory=dict)
    """The latest status of each device that is heard from, quarantined or not."""
    awaited: frozenset[str] = frozenset()
    """The devices that owe a reply. A gateway is named only if none of its workers does."""

    @cached_property
    def capabilities(self) -> Capability:
        """What every device that is heard from can do."""
        return reduce(and_, (status.capabilities for status in self.statuses.values()), CURRENT)

    @cached_property
    def workers(self) -> Mapping[str, WorkerStatus]:
        """The statuses of the workers alone."""
        return {d: s for d, s in self.statuses.items() if isinstance(s, WorkerStatus)}

    def lacking(self, needed: Capability) -> list[str]:
        """Return the devices whose agents are too old for a capability."""
        if needed in self.capabilities:
            return []
        return [d for d, status in self.statuses.items() if needed not in status.capabilities]

    def is_ready(self, device: str, plan: int) -> bool:
        """Say whether a device has the shards and the task of the plan with this id."""
        return device in self.statuses and plan in self.statuses[device].ready

    def ready_workers(self, plan: int) -> list[str]:
        """Return the workers that are present, behind a present gateway, and ready for a plan.

        `plan` is its id. A worker is ready once it has the plan's shards and has loaded its task.
        """
        present = (w for w in self.workers if self.absent.isdisjoint((w, gateway_of(w))))
        return [worker for worker in present if self.is_ready(worker, plan)]


@dataclass(frozen=True)
class _Quarantine:
    until: float
    fault: Fault | None
    """None for a device that has hung, and so may only have been slow."""


class Membership:
    """Follows the fleet's devices, reports who comes and goes, and quarantines the faulty.

    With `can_avoid_mixing`, replicas that disagree are nobody's fault: the plan can change to one
    that never mixes two results for a shard.
    """

    def __init__(
        self, devices: Collection[str], clock: Clock, notify: Notify, can_avoid_mixing: bool = False
    ) -> None:
        self.devices = frozenset(devices)
        self._clock, self._notify, self._can_avoid_mixing = clock, notify, can_avoid_mixing
        self._view = FleetView(self.devices, clock())
        self._announces = self._replicas_disagree = False
        self._earlier_boots: deque[tuple[str, int]] = deque(maxlen=100)
        self._quarantined: dict[str, _Quarantine] = {}
        self._quarantine_counts: Counter[str] = Counter()
        self._seen_faults: deque[int] = deque(maxlen=10 * len(devices) + 1000)
        """Their serial numbers. Each heartbeat repeats its device's latest faults."""
        self._muted_until: dict[str, float] = {}
        self._failed: set[str] = set()
        self._failed_on_shard: dict[int, set[str]] = {}

    @property
    def view(self) -> FleetView:
        return self._view

    @property
    def lost(self) -> frozenset[str]:
        """The devices that are absent, or that have failed in the present attempt at a sum."""
        return self._view.absent.union(self._failed)

    @property
    def replicas_disagree(self) -> bool:
        """Whether two replicas of a shard have given different results in this run."""
        return self._replicas_disagree

    def start_announcing(self) -> None:
        """Report each device that comes or goes from now on.

        Until then nothing is reported, since every device comes while the fleet assembles.
        """
        self._announces = True

    def begin_sum(self) -> None:
        """Start a new count of the devices that fail on each shard."""
        self._failed_on_shard.clear()

    def begin_attempt(self) -> None:
        """Forget who failed in the last attempt at a sum. Their quarantines go on."""
        self._failed.clear()

    def update(
        self,
        gateways: Mapping[str, Status],
        awaited: Collection[str],
        faults: Iterable[Fault],
        plans: Collection[int],
    ) -> None:
        """Read the present gateways' latest heartbeats, which speak for their workers too.

        `awaited` are the gateways that owe a reply, and `faults` those that the server has found
        itself. `plans` are the ids of the plans in use; faults under any other are ignored. Raise
        `RunError` for a fault that no plan can avoid.
        """
        statuses: dict[str, Status | WorkerStatus] = {}
        owing, faults = set[str](), list(faults)
        for name, status in gateways.items():
            workers = {device_name(name, worker.name): worker for worker in status.workers}
            statuses[name] = status
            statuses |= {device: w for device, w in workers.items() if device in self.devices}
            if name in awaited:
                owing |= {device for device, worker in workers.items() if worker.awaited} or {name}
            faults += [f._replace(device=device_name(name, f.device)) for f in status.faults]
        before = self._view.statuses
        self._view = replace(self._view, statuses=statuses, awaited=frozenset(owing))
        self._note_comings_and_goings(_boots(before), _boots(statuses))
        seen = set(self._seen_faults) if faults else set()
        for fault in faults:
            if fault.serial not in seen and (fault.plan in plans or not fault.plan):
                self._seen_faults.append(fault.serial)
                self._take_fault(fault)
        now = self._clock()
        self._quarantined = {d: q for d, q in self._quarantined.items() if q.until > now}
        self._update_absent()

    def quarantine_hung(self, devices: Collection[str], waited_s: float) -> None:
        """Quarantine devices that send heartbeats, but have not replied within `waited_s`."""
        for device in devices:
            self._quarantine(device, None)
            self._notify("fault", device, f"it has not replied within {waited_s:.0f} s", "")

    def readmit_hung(self, devices: Collection[str]) -> bool:
        """End the quarantine of those `devices` that were only late, and say if there were any.

        A device that was quarantined for a fault stays so.
        """
        before = self._quarantined
        self._quarantined = {d: q for d, q in before.items() if q.fault or d not in devices}
        self._update_absent()
        return len(self._quarantined) < len(before)

    def commonest_fault(self) -> RunError | None:
        """Return an error that names the commonest fault of the quarantined devices, if any."""
        faults = [q.fault for q in self._quarantined.values() if q.fault]
        if not faults:
            return None
        kind = Counter(fault.kind for fault in faults).most_common(1)[0][0]
        first, *others = (fault for fault in faults if fault.kind == kind)
        also = f" (also {list_devices(fault.device for fault in others)})" if others else ""
        advice = f"; {_ADVICE[kind]}" if kind in _ADVICE else ""
        return RunError(f"{first.device}: {first.text}{also}{advice}")

    def _update_absent(self) -> None:
        """Put the devices that are now gone or quarantined into the view."""
        absent = self.devices.difference(self._view.statuses).union(self._quarantined)
        if absent != self._view.absent:
            self._view = replace(self._view, absent=absent, changed_at=self._clock())

    def _note_comings_and_goings(self, before: Mapping[str, int], after: Mapping[str, int]) -> None:
        """Report which devices have joined, restarted or left.

        `before` and `after` have each device's boot number, which changes when its process
        restarts. Restarting or leaving ends a quarantine. A boot number that comes back shows that
        two agents run as the same device.
        """
        came = {device for device, boot in after.items() if before.get(device) != boot}
        for device in came & before.keys():
            self._quarantined.pop(device, None)
            self._earlier_boots.append((device, before[device]))
        doubled = {device for device in came if (device, after[device]) in self._earlier_boots}
        for device in doubled:
            self._notify_once("warning", device, _TWO_AGENTS, key=f"{device} twice")
        if not self._announces:
            return
        for device in sorted(came - doubled):
            text = "it restarted" if device in before else "its heartbeats have started"
            self._notify("joined", device, text, "")
        for device in sorted(before.keys() - after.keys()):
            self._quarantined.pop(device, None)
            gateway = gateway_of(device)  # One that has just started knows no worker yet.
            if gateway == device or (gateway in after and gateway not in came):
                self._notify("left", device, "its heartbeats have stopped", "")

    def _take_fault(self, fault: Fault) -> None:
        """Report a new fault, and quarantine its device unless it is only a note or a warning."""
        device, text = fault.device, fault.text
        if fault.kind == "note":
            self._notify_once("note", device, text, key=text)
        elif device not in self.devices:
            return
        elif fault.kind == "warning":
            self._notify_once("warning", device, text, key=text)
        elif fault.kind == "garbled":
            self._notify_once("warning", device, text, key=device, mute_s=REPEAT_WARNING_S)
        elif fault.kind == "disagree" and self._can_avoid_mixing:
            self._replicas_disagree = True
            self._notify_once("warning", device, f"{text}; {_PLAIN_SUMS}", key=_PLAIN_SUMS)
        else:
            self._failed.add(device)
            if device not in self._quarantined or not self._quarantined[device].fault:
                self._notify("fault", device, text, fault.detail)
                self._quarantine(device, fault)
            if fault.shard >= 0:
                self._count_failure_on_shard(device, fault.shard)

    def _count_failure_on_shard(self, device: str, shard: int) -> None:
        """Count a device's failure on a shard, and raise `RunError` if the shard is to blame.

        It is once `FAILURES_TO_BLAME_SHARD` devices, in several sites, have failed on it in one
        sum.
        """
        failing = self._failed_on_shard.setdefault(shard, set())
        failing.add(device)
        in_several_sites = len(set(map(gateway_of, failing))) > 1
        is_the_shards_fault = len(failing) >= FAILURES_TO_BLAME_SHARD and in_several_sites
        if is_the_shards_fault and (error := self.commonest_fault()):
            raise error

    def _notify_once(
        self, kind: NoticeKind, device: str, text: str, key: str, mute_s: float = math.inf
    ) -> None:
        """Send a notice, and then none with the same `key` for `mute_s`."""
        if self._muted_until.get(key, 0.0) <= self._clock():
            self._muted_until[key] = self._clock() + mute_s
            self._notify(kind, device, text, "")

    def _quarantine(self, device: str, fault: Fault | None) -> None:
        """Give a device no work for a time that doubles with each of its quarantines.

        `fault` is the cause, or None for a device that has only not replied in time.
        """
        doublings = min(self._quarantine_counts[device], MAX_QUARANTINE_DOUBLINGS)
        self._quarantine_counts[device] += 1
        until = self._clock() + FIRST_QUARANTINE_S * 2**doublings
        self._quarantined[device] = _Quarantine(until, fault)


def _boots(statuses: Mapping[str, Status | WorkerStatus]) -> dict[str, int]:
    """Return each device's boot number, which changes when its process restarts."""
    return {device: status.boot for device, status in statuses.items()}
