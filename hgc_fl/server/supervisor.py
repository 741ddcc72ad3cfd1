"""Watches over the coordinator's waits: says whom each is for, and ends one that is in vain."""

from dataclasses import dataclass

from device_agents.protocol.names import list_devices
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from hgc_fl.errors import RunError
from hgc_fl.server.measurements import Measurements
from hgc_fl.server.membership import FleetView, Membership
from hgc_fl.server.replanning.replanner import Replanner
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.watchdog import Watchdog


@dataclass
class Supervisor:
    """Call `check` in each turn of a wait. The `Watchdog` has the bounds, and this the causes."""

    _spec: RunSpec
    _parent: Parent
    _membership: Membership
    _measurements: Measurements
    _replanner: Replanner
    _watchdog: Watchdog
    _clock: Clock

    def check(
        self, round_: int, kind: str, started: float, timeout_s: float, needs_plan: bool = True
    ) -> None:
        """Let the replanner work for the round `round_`, and raise `RunError` on timeout.

        `kind` is that of the work, such as training, or "" before the first plan. `timeout_s`
        counts from `started`, or in a scheduled round from when a worker last began a partition.
        Unless the wait `needs_plan`, it does not matter that too few devices are left for one.
        """
        self._replanner.tick(round_, self._fleet)
        if needs_plan and self._replanner.is_stuck(self._fleet):
            self._wait_without_plan()
            return
        self._watchdog.note_plan_possible()
        if self._spec.schedules_rounds(self._fleet.capabilities):  # Each call has its own limit.
            started = max(started, self._watchdog.last_call_at(self._measurements.workload.calls))
        if self._spec.pinned:
            timeout_s += self._spec.fleet.training.patience_s
        if self._spec.pinned and needs_plan:
            self._announce_pinned_workers()
        self._watchdog.check(kind, started, timeout_s, self._describe_wait)

    def _announce_pinned_workers(self) -> None:
        """Say which silent workers keep their partitions for now, and for how long."""
        pins = self._spec.pins
        if away := pins.awaited_workers:
            text = f"waiting for {list_devices(away)}, since partitions may not move"
            since = self._clock() - min(away.values())
            self._watchdog.announce(since, text, self._spec.fleet.training.patience_s)

    def _wait_without_plan(self) -> None:
        """Handle a moment at which too few devices are present for any plan.

        Devices that had only hung get another chance. A quarantine for a fault ends the run at
        once. Otherwise the missing devices have `patience-s` to come back.
        """
        since, patience_s = self._watchdog.planless_since(), self._spec.fleet.training.patience_s
        if self._membership.readmit_hung(self._membership.devices):
            return
        if error := self._membership.commonest_fault():
            raise error
        missing = list_devices(self._fleet.absent, 50)
        if self._clock() - since > patience_s:
            raise self._replanner.data_shortage(self._fleet.absent) or RunError(
                f"too few devices are left for a plan; missing: {missing}"
            )
        self._watchdog.announce(since, f"waiting for {missing}", patience_s)

    def _describe_wait(self) -> str:
        """Return whom the coordinator waits for, such as "waiting for lab/pi-1 to get ready"."""
        unready = self._replanner.unready(self._fleet)
        late = list_devices(unready or self._fleet.awaited or self._fleet.absent)
        text = f"waiting for {late or 'a plan'}{' to get ready' if unready else ''}"
        if lacking := sum(child.status.lacking for child in self._parent.children.values()):
            text += f", with {lacking / 1e6:.0f} MB still to be copied"
        return text

    @property
    def _fleet(self) -> FleetView:
        return self._membership.view
