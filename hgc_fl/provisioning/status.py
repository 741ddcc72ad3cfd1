"""`hgc-fl status`: listens to the gateways' heartbeats, and asks each device for a brief report.

It sends no ping, which would end a run's plans. An agent of an earlier release is not asked, since
it would run its whole doctor. Its gateway's heartbeat says whether it is up.
"""

import json
import logging
import math
import secrets
import time
from contextlib import suppress
from datetime import datetime
from typing import Any

from device_agents.kit.shelf import Shelf
from device_agents.protocol.capabilities import Capability, release_of
from device_agents.protocol.messages import Examine, Findings, Incoming, Status, WorkerStatus
from device_agents.protocol.names import device_name, gateway_of, is_worker
from device_agents.protocol.ports import HEARTBEAT_S
from hgc_fl.provisioning.kits.sources import Record
from hgc_fl.provisioning.publishing import Delivery
from hgc_fl.provisioning.seen import note_silences
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.readings import expected, is_plausible_number
from hgc_fl.server.uplink import Uplink

log = logging.getLogger(__name__)

Row = dict[str, Any]


def fleet_status(kit: ServerKit, wait_s: float) -> list[Row]:
    """Poll the fleet for up to `wait_s`, and return a row for each device.

    A row has no key for what is not known of its device.
    """
    poll = _StatusPoll(kit.fleet.devices)
    with kit.broker(briefly=True), kit.connection() as uplink:
        poll.run(uplink, wait_s)
        _catch_up(kit, uplink, poll.reports)
    up = poll.up
    seen = note_silences(kit.folder, poll.silent_s | dict.fromkeys(up, 0.0))
    record = Record.read(kit.folder)
    rows = []
    for device in kit.fleet.devices:
        row: Row = {"name": device, "up": device in up}
        if device in poll.reports:
            row |= poll.reports[device]
            parts = row.pop("kit")
            if record and device in record.kits:
                row["kit_current"] = parts == record.kits[device]
        elif device in up:
            row |= poll.earlier_version(device)
        elif device in seen:
            at = datetime.fromtimestamp(seen[device]).astimezone()
            row["last_seen"] = at.isoformat(timespec="seconds")
        rows.append(row)
    return rows


def _catch_up(kit: ServerKit, uplink: Uplink, reports: dict[str, Row]) -> None:
    """Give the published model to a site whose gateway has missed it, and correct its `reports`."""
    if not (bundle := Shelf(kit.folder).current):
        return
    about = bundle.about()
    if any(not is_worker(d) and row.get("model", about) != about for d, row in reports.items()):
        states = Delivery(kit, uplink, bundle).follow(2 * HEARTBEAT_S, log.warning)
        for device in reports:
            if states.get(device) == "has it":
                reports[device]["model"] = about


class _StatusPoll:
    """Finds out which devices are up, and collects their brief reports."""

    def __init__(self, devices: list[str]) -> None:
        self.heard: dict[str, Status | WorkerStatus] = {}
        """The latest status of each gateway that was heard, and of the workers that it lists."""
        self.reports: dict[str, Row] = {}
        self.silent_s: dict[str, float] = {}
        self._devices = set(devices)
        self._request = Examine(secrets.randbits(52), brief=True)
        self._asked_at: dict[str, float] = {}

    @property
    def up(self) -> set[str]:
        """The devices that have reported, or that are heard but too old to report.

        One that could have reported and has not is down, whatever its gateway says.
        """
        return self._devices & {*self.reports, *self._too_old_to_report()}

    def earlier_version(self, device: str) -> Row:
        """Return the release of an agent that is too old to report it, if that can be told.

        A gateway of 0.1.0 does not pass on what its workers can do.
        """
        if is_worker(device) and not self.heard[gateway_of(device)].capabilities:
            return {}
        return (
            {}
            if self._can_report(device)
            else {"version": release_of(self.heard[device].capabilities)}
        )

    def run(self, uplink: Uplink, wait_s: float) -> None:
        """Ask each gateway once a heartbeat, until all devices are up or `wait_s` is over."""
        deadline = time.monotonic() + wait_s
        while self.up != self._devices and time.monotonic() < deadline:
            for gateway, message in uplink.receive(0.05):
                self._take(gateway, message)
            now = time.monotonic()
            for gateway in {gateway_of(device) for device in self._devices - self.up}:
                able = gateway in self.heard and self._can_report(gateway)
                if able and now - self._asked_at.get(gateway, -math.inf) > HEARTBEAT_S:
                    self._asked_at[gateway] = now
                    uplink.send(gateway, self._request)

    def _can_report(self, device: str) -> bool:
        return Capability.READINGS in self.heard[device].capabilities

    def _too_old_to_report(self) -> set[str]:
        """Return the heard devices that cannot give a brief report, or whose gateway cannot."""
        earlier = {device for device in self.heard if not self._can_report(device)}
        return {device for device in self.heard if earlier & {device, gateway_of(device)}}

    def _take(self, gateway: str, message: Incoming) -> None:
        """Record a gateway's heartbeat, or a device's report. A malformed report is ignored."""
        if isinstance(message, Status):
            self.heard = {d: r for d, r in self.heard.items() if gateway_of(d) != gateway}
            self.heard[gateway] = message
            self.heard |= {device_name(gateway, w.name): w for w in message.workers}
        elif isinstance(message, Findings) and message.id == self._request.id:
            with suppress(
                ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError
            ):
                self._read_report(gateway, message.device, json.loads(message.report))

    def _read_report(self, gateway: str, worker: str, document: Any) -> None:
        """Keep only the expected fields of a report, since a device may send anything."""
        row: Row = {"version": str(document["version"]), "kit": dict(document["kit"])}
        if "model" in document:
            model = document["model"]
            row["model"] = model and {
                "id": str(model["id"]),
                "run": str(model["run"]),
                "round": int(model["round"]),
            }
        self.reports[device_name(gateway, worker)] = row | expected(document["readings"])
        if not worker:
            for name, seconds in document["silent_s"].items():
                if device_name(gateway, name) in self._devices and is_plausible_number(seconds):
                    self.silent_s[device_name(gateway, name)] = seconds
