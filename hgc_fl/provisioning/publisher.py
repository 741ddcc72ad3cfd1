"""Gives the gateways the model that is published in the server's kit.

Every command that connects to the fleet does this, so a gateway that was down catches up at the
next one. Two commands at once would mix their pieces, so only the first serves those.
"""

import fcntl
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from device_agents.delivery.publishing import Subscriber, piece_of_bundle
from device_agents.kit.shelf import Shelf
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Fetch, Incoming, Publish, Published, Status
from device_agents.protocol.ports import Send


class Publisher:
    """Answers the gateways' heartbeats and requests with the model in the server's `kit`."""

    def __init__(self, kit: Path, send: Send) -> None:
        self._kit, self._shelf, self._send = kit, Shelf(kit), send
        self._gateways: dict[str, Subscriber] = {}
        self._lock: IO[bytes] | None = None

    def take(self, gateway: str, message: Incoming) -> None:
        """Look at a gateway's message, and send what it shows to be missing."""
        if isinstance(message, Status) and Capability.PUBLISHING in message.capabilities:
            self._take_status(gateway, message)
        elif isinstance(message, Published) and not message.device and gateway in self._gateways:
            self._gateways[gateway].answer = message
        elif isinstance(message, Fetch) and self._is_first():
            piece = piece_of_bundle(self._shelf.current, message)
            if piece:
                self._send(gateway, piece)

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def _take_status(self, name: str, status: Status) -> None:
        if name not in self._gateways or self._gateways[name].boot != status.boot:
            self._gateways[name] = Subscriber(status.boot)
        gateway, now = self._gateways[name], time.monotonic()
        bundle = self._shelf.current if gateway.is_due(now) and self._is_first() else None
        if bundle and not gateway.has(bundle.digest):
            self._send(name, Publish(bundle.digest, bundle.size))

    def _is_first(self) -> bool:
        """Return whether this command has the right to serve the model. It takes that if it can."""
        if not self._lock:
            with suppress(OSError):
                file = (self._kit / "fleet.toml").open("rb")
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    self._lock = file
                except OSError:
                    file.close()
        return bool(self._lock)
