"""`hgc-fl doctor`: checks the server, and asks every device to check itself."""

import json
import secrets
import shlex
import time
from collections.abc import Callable
from dataclasses import replace

from device_agents.doctor import board, network, wifi
from device_agents.doctor.kit import REINSTALL
from device_agents.doctor.report import Check, Report
from device_agents.kit.manifest import USER_FOLDERS, Manifest, some
from device_agents.protocol.messages import Examine, Findings, Garbled, Status
from device_agents.protocol.names import device_name, gateway_of, is_worker, list_devices
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S
from device_agents.protocol.topics import Hop
from device_agents.version import PROTOCOL, __version__
from hgc_fl.provisioning.kits.sources import Record
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.server.uplink import Uplink

_EXAMINATION_S = 150.0
"""How long a device that is known to be alive may take over its checks."""

_REDEPLOY = "run `hgc-fl deploy`, or provision again and install its new kit"


def check_fleet(
    kit: ServerKit, wait_s: float, tell: Callable[[str], None], devices: list[str] | None = None
) -> list[Report]:
    """Return a report for the server, and one for each of `devices` (by default all).

    A device that is silent for `wait_s` gets a failed report. If the server cannot reach its own
    broker, only its report is returned. `tell` prints progress.
    """
    devices = kit.fleet.devices if devices is None else devices
    with kit.broker(briefly=True):
        hop, own = Hop.uplink(kit.endpoint.prefix), _check_own_kit(kit)
        reached = network.check_broker(
            "uplink", kit.endpoint, hop.echo(), [hop.from_all(kit.fleet.workers)]
        )
        checks = [board.check_memory(), *wifi.check_wifi(), *own, *reached]
        server = Report("server", __version__, PROTOCOL, board.describe(), checks)
        if checks[-1].fix:
            return [server]
        with kit.connection() as uplink:
            collector = _ReportCollector(devices)
            collector.run(uplink, wait_s, tell)
    record = Record.read(kit.folder)
    expected = record.kits if record else {}
    return [server, *(_with_staleness_check(collector.report(d), expected.get(d)) for d in devices)]


def _check_own_kit(kit: ServerKit) -> list[Check]:
    """Check that the user's code in the server's kit, and its source, are as provisioned.

    The server's other files, such as its fleet file, are the user's to edit.
    """
    checks = []
    if manifest := Manifest.read(kit.folder):
        shipped = manifest.within(USER_FOLDERS)
        if edited := shipped.differences(shipped.on_disk(kit.folder)):
            fix = "make the change in the source, and deploy or provision again"
            checks.append(Check("kit", f"not as it was provisioned: {some(edited)}", fix))
    if changed := kit.changes():
        found = f"changed since it was provisioned: {some(changed)}"
        checks.append(Check("source", found, advice="deploy or provision again"))
    return checks


def _with_staleness_check(report: Report, expected: dict[str, str] | None) -> Report:
    """Return `report`, with a check added if the device's kit is not the one last written.

    `expected` has the digests of the parts of that kit.
    """
    if not (expected and report.version) or any(c.name == "kit" and c.fix for c in report.checks):
        return report
    if report.kit:
        differing = Manifest(expected).differences(Manifest(report.kit))
        if not differing:
            return report
        check = Check("kit", f"it is stale, and differs in {some(differing)}", REINSTALL)
    elif expected.keys() & set(USER_FOLDERS):
        check = Check("kit", "it is from release 0.1.0, so its files may be stale", REINSTALL)
    else:
        check = Check("kit", "it is from release 0.1.0", advice=REINSTALL)
    return replace(report, checks=[*(c for c in report.checks if c.name != "kit"), check])


class _ReportCollector:
    """Asks devices to run their doctor, and collects their reports."""

    def __init__(self, devices: list[str]) -> None:
        self._devices = set(devices)
        self._request = Examine(secrets.randbits(52))
        self._alive: set[str] = set()
        self._garbled: dict[str, str] = {}
        self._reports: dict[str, Report] = {}

    def run(self, uplink: Uplink, wait_s: float, tell: Callable[[str], None]) -> None:
        """Repeat the request until all have answered, or until `wait_s` is over.

        A device that is known to be alive gets longer, since its checks may be slow.
        """
        started, beats = time.monotonic(), 0
        while missing := self._devices - self._reports.keys():
            waited_s = time.monotonic() - started
            if waited_s > wait_s + (_EXAMINATION_S if missing & self._alive else 0):
                return
            if waited_s >= beats * HEARTBEAT_S:
                uplink.send(EVERYONE, self._request)
                if beats % 5 == 3:
                    tell(f"waiting for {list_devices(missing)}")
                beats += 1
            for gateway, message in uplink.receive(0.2):
                self._take(gateway, message)

    def _take(self, gateway: str, message: object) -> None:
        """Note what a gateway's message shows: who is alive, who is garbled, or a report."""
        if isinstance(message, Garbled):
            self._garbled[gateway] = message.reason
        elif isinstance(message, Status):
            self._alive = {device for device in self._alive if gateway_of(device) != gateway}
            self._alive |= {
                gateway,
                *(device_name(gateway, worker.name) for worker in message.workers),
            }
            faults = (fault for fault in message.faults if fault.kind == "garbled" and fault.device)
            self._garbled |= {device_name(gateway, fault.device): fault.text for fault in faults}
        elif isinstance(message, Findings) and message.id == self._request.id:
            device = device_name(gateway, message.device)
            try:
                self._reports[device] = Report.from_json(device, json.loads(message.report))
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
                self._garbled[device] = "its report cannot be read"

    def report(self, device: str) -> Report:
        """Return a device's own report, or else a failed one that says why there is none."""
        if device in self._reports:
            return self._reports[device]
        gateway = gateway_of(device)
        if device in self._garbled:
            check = Check("protocol", self._garbled[device], _REDEPLOY)
        elif gateway != device and gateway not in self._alive:
            check = Check("reachable", "its gateway is silent", f"fix {gateway} first")
        else:
            home = f"/opt/hgc-fl/{'worker' if is_worker(device) else 'gateway'}"
            fix = (
                f"start its agent, or see `hgc-fl logs fleet.toml {shlex.quote(device)}`; if the "
                "agent runs, its certificates may be from other kits; to find out, run on the "
                f"board: `sudo -u hgc-fl {home}.setup/python {home}/agent.pyz doctor`"
            )
            check = Check("reachable", "it does not answer", fix)
        return Report(device, "", 0, {}, [check])
