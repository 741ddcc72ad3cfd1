"""`seen.json` in the server's kit: when each device was last heard from, in seconds since 1970.

It only adds to what `status` shows, so a file that cannot be read or written is done without.
"""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from device_agents.kit.settings import Endpoint
from device_agents.protocol.messages import Incoming, Status
from device_agents.protocol.names import device_name
from device_agents.stored import require_known, write_text
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.publisher import Publisher
from hgc_fl.server.uplink import MOMENT_S, Uplink

FORMAT_VERSION = 1
_FILE = "seen.json"


class FleetUplink(Uplink):
    """An `Uplink` whose `silences` also covers the workers, from their gateways' heartbeats.

    A gateway knows better while it lives, but it may go down with its whole site. This also hands
    out the model that is published in the server's `kit`.
    """

    def __init__(self, endpoint: Endpoint, fleet: Fleet, kit: Path) -> None:
        super().__init__(endpoint, list(fleet.workers))
        self._publisher = Publisher(kit, self.send)
        self._devices = frozenset(fleet.devices)
        self._listed_at: dict[str, float] = {}

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._publisher.close()

    def receive(self, wait_s: float = MOMENT_S) -> list[tuple[str, Incoming]]:
        received = super().receive(wait_s)
        for gateway, message in received:
            self._publisher.take(gateway, message)
            if isinstance(message, Status):
                listed = {device_name(gateway, worker.name) for worker in message.workers}
                self._listed_at |= dict.fromkeys(listed & self._devices, time.monotonic())
        return received

    def silences(self) -> dict[str, float]:
        listed_at, now = self._listed_at.copy(), time.monotonic()
        return {worker: now - at for worker, at in listed_at.items()} | super().silences()


def note_silences(server: Path, silent_s: Mapping[str, float]) -> dict[str, float]:
    """Record in the kit `server` that each device was last heard `silent_s` seconds ago.

    Return when each device on record was last heard, in seconds since 1970.
    """
    seen: dict[str, float] = {}
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        document = json.loads((server / _FILE).read_bytes())
        require_known(document["version"], FORMAT_VERSION, _FILE, ValueError)
        seen = {device: float(at) for device, at in document["devices"].items()}
    now = time.time()
    for device, seconds in silent_s.items():
        seen[device] = max(seen.get(device, 0.0), round(now - seconds, 1))
    with suppress(OSError):
        write_text(server / _FILE, json.dumps({"version": FORMAT_VERSION, "devices": seen}) + "\n")
    return seen
