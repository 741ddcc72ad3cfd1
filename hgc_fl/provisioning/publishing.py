"""`hgc-fl publish`: puts a run's model into the server's kit, and follows it to the devices."""

import io
import json
import secrets
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from device_agents.kit import shelf
from device_agents.kit.shelf import Bundle, Shelf
from device_agents.predicting.saved import ModelError, constants_in, description_in
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Incoming, Publish, Published, Status, WorkerStatus
from device_agents.protocol.names import device_name, gateway_of, list_devices
from device_agents.protocol.ports import HEARTBEAT_S
from device_agents.scheduling.tuning import SILENCE_S
from device_agents.tasks.registry import BUILT_IN
from hgc_fl.errors import InputError, RunError
from hgc_fl.provisioning.kits.sources import Record
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.checkpoint import write_npz
from hgc_fl.records.history import History
from hgc_fl.server.uplink import Uplink

State = Literal["has it", "down", "fetching", "failed"]

_ASK_EVERY_S = 0.25
_STUCK_S = 120.0
"""A device that is up has failed once no device has come any further for this long."""
_TOO_OLD = "its agent, or its gateway's, is too old; update the kits with `hgc-fl deploy`"


def files_of(run: Path) -> dict[str, bytes]:
    """Return what is published of the run in a folder, or raise `InputError`."""
    summary, weights = History.read(run).summary(), run / shelf.WEIGHTS
    if not weights.is_file():
        raise InputError(
            f"{run}: it has no {shelf.WEIGHTS}; name the --out of a run that has ended"
        )
    if summary["status"] == "unfinished":
        raise InputError(
            f"{run}: this run is going on, or was killed; let it end, or end it with --resume"
        )
    if summary["status"] == "failed":  # Its model may have diverged.
        raise InputError(
            f"{run}: this run has failed ({summary['message']}); finish it with --resume, or "
            "publish another"
        )
    files = {shelf.WEIGHTS: weights.read_bytes()}
    about = {"version": shelf.FORMAT_VERSION, "run": run.resolve().name, "round": summary["rounds"]}
    try:
        _require_intact(files[shelf.WEIGHTS])
        if (run / shelf.DESCRIPTION).exists():
            description = {k: v for k, v in description_in(run).items() if k != "code"}
            files[shelf.DESCRIPTION] = _as_json(description)
            if constants := constants_in(run):
                files[shelf.CONSTANTS] = _as_npz(constants)
    except ModelError as error:
        raise InputError(str(error)) from None
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{run}: its model is damaged ({error}); restore it") from error
    return files | {shelf.ABOUT: _as_json(about)}


def _as_json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode() + b"\n"


def _as_npz(arrays: Arrays) -> bytes:
    write_npz(file := io.BytesIO(), arrays)
    return file.getvalue()


def _require_intact(npz: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(npz)) as archive:
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")


class Delivery:
    """Follows a published `bundle` to the devices of a `kit`, over a connection to them."""

    def __init__(self, kit: ServerKit, uplink: Uplink, bundle: Bundle) -> None:
        self.errors: dict[str, str] = {}
        self._kit, self._uplink, self._bundle = kit, uplink, bundle
        self._request = Publish(bundle.digest, bundle.size, 1 + secrets.randbits(52))
        self._heard: dict[str, Status | WorkerStatus] = {}
        self._first_heard_at: dict[str, float] = {}
        self._answers: dict[str, Published] = {}
        self._asked_at = self._moved_at = 0.0

    def follow(self, wait_s: float, tell: Callable[[str], None]) -> dict[str, State]:
        """Wait until each device that is up has the model or has failed, and return their states.

        A silent gateway gets `wait_s`. `tell` prints progress.
        """
        started = told_at = self._moved_at = time.monotonic()
        while True:
            for gateway, message in self._uplink.receive(0.05):
                self._take(gateway, message)
            now = time.monotonic()
            if now - self._asked_at > _ASK_EVERY_S:
                self._ask(now)
            states = self._states(now)
            awaited = [
                device
                for device, state in states.items()
                if state == "fetching"
                or (state == "down" and self._may_come(device, started + wait_s, now))
            ]
            if not awaited:
                return states
            if now - told_at > 5:
                told_at = now
                lacking = sum(self._answers[d].lacking for d in awaited if d in self._answers)
                more = f" ({lacking / 1e6:.1f} MB to go)" if lacking > 1e5 else ""
                tell(f"waiting for {list_devices(awaited)}{more}")

    def _may_come(self, device: str, until: float, now: float) -> bool:
        """Return whether a device that has not been heard of may only be about to connect."""
        heard_at = self._first_heard_at.get(gateway_of(device))
        return now < (until if heard_at is None else min(until, heard_at + 2 * HEARTBEAT_S))

    def _ask(self, now: float) -> None:
        current = Shelf(self._kit.folder).current
        if not current or current.digest != self._bundle.digest:
            raise RunError("another command has published another model meanwhile")
        self._asked_at = now
        for gateway in self._first_heard_at:
            if Capability.PUBLISHING in self._heard[gateway].capabilities:
                self._uplink.send(gateway, self._request)

    def _take(self, gateway: str, message: Incoming) -> None:
        if isinstance(message, Status):
            self._first_heard_at.setdefault(gateway, time.monotonic())
            self._heard = {d: own for d, own in self._heard.items() if gateway_of(d) != gateway}
            self._heard |= {device_name(gateway, w.name): w for w in message.workers}
            self._heard[gateway] = message
        elif isinstance(message, Published) and message.digest == self._bundle.digest:
            if message.error and message.id != self._request.id:
                return  # It is about to try again.
            device = device_name(gateway, message.device)
            if not (before := self._answers.get(device)) or message.lacking < before.lacking:
                self._moved_at = time.monotonic()
            self._answers[device] = message

    def _states(self, now: float) -> dict[str, State]:
        """Return each device's state, and set `errors` to the reasons of those that have failed."""
        silences, states, self.errors = self._uplink.silences(), dict[str, State](), {}
        for device in self._kit.fleet.devices:
            gateway, answer = gateway_of(device), self._answers.get(device)
            if answer and answer.is_done:
                states[device] = "has it"
            elif device not in self._heard or silences.get(gateway, 0.0) > 3 * SILENCE_S:
                states[device] = "down"
            elif error := self._error_of(device, now):
                states[device], self.errors[device] = "failed", error
            else:
                states[device] = "fetching"
        return states

    def _error_of(self, device: str, now: float) -> str:
        """Return why a device that is up will not get the model, or ""."""
        gateway = gateway_of(device)
        if any(Capability.PUBLISHING not in self._heard[d].capabilities for d in (device, gateway)):
            return _TOO_OLD
        if device in self._answers and self._answers[device].error:
            return self._answers[device].error
        if gateway in self.errors:
            return "its gateway has failed to get it"
        is_stuck = now - self._moved_at > _STUCK_S
        return f"it has come no further in {_STUCK_S:.0f} s; check its log" if is_stuck else ""


def publish(
    run: Path, kit: ServerKit, wait_s: float, tell: Callable[[str], None]
) -> dict[str, Any]:
    """Publish the model of a `run`, and return the document of `publish --json`."""
    files, record = files_of(run), Record.read(kit.folder)
    if record and record.supernodes:
        raise InputError(
            f"{kit.folder}: a model cannot be published through SuperNodes; provision without "
            "--supernodes"
        )
    task = json.loads(files.get(shelf.DESCRIPTION, b"{}")).get("task")
    if task and task not in (*BUILT_IN, kit.fleet.training.task):
        tell(f"warning: these kits lack the task {task}, so `predict` will need --code on a board")
    with kit.broker(briefly=True), kit.connection() as uplink:
        bundle = Shelf(kit.folder).install(files)
        Shelf(kit.folder).note_tasks([kit.fleet.training.task])
        delivery = Delivery(kit, uplink, bundle)
        states = delivery.follow(wait_s, tell)
    devices = [
        {"name": device, "state": state}
        | ({"error": delivery.errors[device]} if state == "failed" else {})
        for device, state in states.items()
    ]
    return {"model": bundle.about(), "devices": devices}
