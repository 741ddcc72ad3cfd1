"""Who can be counted on: the devices that are heard from and have not been set aside."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_

from device_agents.protocol.capabilities import CURRENT, Capability
from device_agents.protocol.messages import Fault, WorkerStatus
from device_agents.protocol.names import device_name, gateway_of, list_devices
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from hgc_fl.errors import RunError

Tell = Callable[[str, str, str, str], None]
"""Takes a notice's kind, device, text and detail."""

_FIRST_COOL_DOWN_S = 30.0
_FAILURES_ON_A_SHARD = 3
"""When this many devices fail on one shard in one round, the fault is not theirs."""

_TWINS = "two agents run from its kit; stop one, and give each board a kit of its own"
_PLAIN_SUMS = "the run goes on with plain sums, which take one copy of each shard"
_ADVICE = {
    "non-finite": "the model has diverged, or the data is not finite; lower the learning rate",
    "disagree": 'the task is not reproducible; seed it, or set code = "repetition"',
    "exception": "the traceback is in the server's log",
    "setup": "the traceback is in the server's log; `hgc-fl doctor` checks real devices",
}


@dataclass(frozen=True)
class _Suspension:
    until: float
    fault: Fault | None
    """None for a device that merely missed a deadline."""


class Roster:
    def __init__(
        self, devices: Collection[str], clock: Clock, tell: Tell, may_stop_mixing: bool = False
    ) -> None:
        """With `may_stop_mixing`, copies that differ are a `disagreement` and nobody's fault."""
        self.devices = frozenset(devices)
        self.absent = self.devices
        self.changed_at = clock()
        self.failed: dict[str, Fault] = {}
        """The devices that have failed in the present attempt at a round."""
        self.ready: Mapping[str, tuple[int, ...]] = {}
        self.awaited: frozenset[str] = frozenset()
        self.rolls: dict[str, WorkerStatus] = {}
        self._revisions: dict[str, Capability] = {}
        self.disagreement = False
        self._may_stop_mixing = may_stop_mixing
        self.quiet = True
        """While the fleet is still assembling, comings and goings are not worth a notice."""
        self._clock = clock
        self._tell = tell
        self._boots: dict[str, int] = {}
        self._former: deque[tuple[str, int]] = deque(maxlen=100)
        self._suspended: dict[str, _Suspension] = {}
        self._suspensions: Counter[str] = Counter()
        self._seen: deque[int] = deque(maxlen=10 * len(devices) + 1000)
        self._warned: dict[str, float] = {}
        self._failed_on: dict[int, set[str]] = {}

    @property
    def capabilities(self) -> Capability:
        """The lowest revision of the protocol among the devices that are heard from."""
        return reduce(and_, self._revisions.values(), CURRENT)

    def workers_ready_for(self, plan: int) -> list[str]:
        present = (d for d in self.rolls if self.absent.isdisjoint((d, gateway_of(d))))
        return [worker for worker in present if plan in self.ready[worker]]

    def lacking(self, needed: Capability) -> list[str]:
        return [device for device, own in self._revisions.items() if needed not in own]

    def new_round(self) -> None:
        self._failed_on.clear()

    def update(self, parent: Parent, plans: Collection[int]) -> None:
        """Read the latest heartbeats. Raise `RunError` if they show a fault that no plan avoids."""
        boots, ready, awaited, faults = {}, {}, set(), list(parent.faults)
        self.rolls, self._revisions, asked = {}, {}, parent.awaited
        for name, child in parent.children.items():
            status = child.status
            boots[name], ready[name] = status.boot, status.ready
            rolls = {device_name(name, roll.name): roll for roll in status.workers}
            for device in rolls.keys() & self.devices:
                boots[device], ready[device] = rolls[device].boot, rolls[device].ready
                self.rolls[device], self._revisions[device] = (
                    rolls[device],
                    rolls[device].capabilities,
                )
            self._revisions[name] = status.capabilities
            if name in asked:
                awaited |= {device for device, roll in rolls.items() if roll.awaited} or {name}
            faults += [f._replace(device=device_name(name, f.device)) for f in status.faults]
        self.ready, self.awaited = ready, frozenset(awaited)
        self._take_boots(boots)
        seen = set(self._seen) if faults else set()
        for fault in faults:
            if fault.serial not in seen and (fault.plan in plans or not fault.plan):
                self._seen.append(fault.serial)
                self._take_fault(fault)
        now = self._clock()
        self._suspended = {d: s for d, s in self._suspended.items() if s.until > now}
        self._recount()

    def _recount(self) -> None:
        absent = self.devices.difference(self._boots).union(self._suspended)
        if absent != self.absent:
            self.absent, self.changed_at = absent, self._clock()

    def set_overdue(self, devices: Collection[str], waited_s: float) -> None:
        for device in devices:
            self._suspend(device, None)
            self._tell("fault", device, f"it has not replied within {waited_s:.0f} s", "")

    def readmit(self, devices: Collection[str]) -> bool:
        """Count again on those of `devices` who only missed a deadline, and say if any did."""
        before = len(self._suspended)
        self._suspended = {d: s for d, s in self._suspended.items() if s.fault or d not in devices}
        self._recount()
        return len(self._suspended) < before

    def commonest_fault(self) -> RunError | None:
        """Return the commonest fault of those who are set aside, as the cause of the run's end."""
        faults = [s.fault for s in self._suspended.values() if s.fault]
        if not faults:
            return None
        kind = Counter(fault.kind for fault in faults).most_common(1)[0][0]
        alike = [fault for fault in faults if fault.kind == kind]
        others = f" (also {list_devices(f.device for f in alike[1:])})" if alike[1:] else ""
        advice = f"; {_ADVICE[kind]}" if kind in _ADVICE else ""
        return RunError(f"{alike[0].device}: {alike[0].text}{others}{advice}")

    def _take_boots(self, boots: dict[str, int]) -> None:
        before, self._boots = self._boots, boots
        came = {device for device, boot in boots.items() if before.get(device) != boot}
        for device in came & before.keys():
            self._suspended.pop(device, None)
        self._former.extend((device, before[device]) for device in came & before.keys())
        twins = {device for device in came if (device, boots[device]) in self._former}
        for device in twins:
            self._warn(device, _TWINS, key=f"{device} twice", quiet_s=1e9)
        if self.quiet:
            return
        for device in sorted(came - twins):
            self._tell("joined", device, "it restarted" if device in before else "it is here", "")
        for device in sorted(before.keys() - boots.keys()):
            self._suspended.pop(device, None)
            gateway = gateway_of(device)  # One that has just started knows no worker yet.
            if gateway == device or (gateway in boots and gateway not in came):
                self._tell("left", device, "its heartbeats have stopped", "")

    def _take_fault(self, fault: Fault) -> None:
        if fault.kind == "note":
            self._warn(fault.device, fault.text, fault.text, 1e9, "note")
            return
        if fault.device not in self.devices:
            return
        if fault.kind in ("warning", "garbled"):
            key, quiet_s = (fault.text, 1e9) if fault.kind == "warning" else (fault.device, 10.0)
            self._warn(fault.device, fault.text, key, quiet_s)
            return
        if fault.kind == "disagree" and self._may_stop_mixing:
            self.disagreement = True
            self._warn(fault.device, f"{fault.text}; {_PLAIN_SUMS}", _PLAIN_SUMS, 1e9)
            return
        self.failed[fault.device] = fault
        if fault.device not in self._suspended or not self._suspended[fault.device].fault:
            self._tell("fault", fault.device, fault.text, fault.detail)
            self._suspend(fault.device, fault)
        if fault.shard >= 0:
            failing = self._failed_on.setdefault(fault.shard, set())
            failing.add(fault.device)
            sites = {gateway_of(device) for device in failing}
            if (
                len(failing) >= _FAILURES_ON_A_SHARD
                and len(sites) > 1
                and (error := self.commonest_fault())
            ):
                raise error

    def _warn(
        self, device: str, text: str, key: str, quiet_s: float, kind: str = "warning"
    ) -> None:
        if self._warned.get(key, 0.0) <= self._clock():
            self._warned[key] = self._clock() + quiet_s
            self._tell(kind, device, text, "")

    def _suspend(self, device: str, fault: Fault | None) -> None:
        cool_down_s = _FIRST_COOL_DOWN_S * 2 ** min(self._suspensions[device], 10)
        self._suspensions[device] += 1
        self._suspended[device] = _Suspension(self._clock() + cool_down_s, fault)
