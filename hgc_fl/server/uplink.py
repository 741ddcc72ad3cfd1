"""The server's MQTT link to its gateways, served by a thread of its own."""

import asyncio
import queue
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from device_agents.kit.settings import Endpoint
from device_agents.mqtt.link import Link
from device_agents.protocol.messages import Incoming, Message
from device_agents.protocol.topics import Hop
from device_agents.scheduling.tuning import SILENCE_S

_CLOSE_S = 5.0
MOMENT_S = 0.01
"""How long `receive` waits, by default, if nothing has arrived."""


class Uplink:
    """A `Channel` over an MQTT broker. It is connected while it is used as a context manager.

    Its methods may be called from any thread.
    """

    silence_s = SILENCE_S
    carries_data = True

    def __init__(self, endpoint: Endpoint, gateways: Sequence[str]) -> None:
        self.connected = threading.Event()
        self._link = Link.to_children(endpoint, Hop.uplink(endpoint.prefix), gateways)
        self._inbox: queue.SimpleQueue[tuple[str, Incoming]] = queue.SimpleQueue()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="hgc-link", daemon=True)

    def __enter__(self) -> Self:
        self._loop.call_soon(
            self._link.open, lambda *received: self._inbox.put(received), self.connected.set
        )
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._link.close)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(_CLOSE_S)
        if not self._thread.is_alive():
            self._loop.close()

    @property
    def problem(self) -> str:
        """Why there is no connection to the broker, or "" if there is one."""
        return self._link.problem

    def silences(self) -> dict[str, float]:
        """Return the seconds since the last heartbeat of each gateway that has been heard."""
        return self._link.silences()

    def carried_bytes(self) -> int:
        """Return the bytes of all models and sums that have crossed, to and from all gateways."""
        return self._link.carried_bytes

    def round_trip_s(self, peer: str) -> float:
        return self._link.round_trip_s(peer)

    def send(self, peer: str, message: Message) -> None:
        self._loop.call_soon_threadsafe(self._link.send, peer, message)

    def receive(self, wait_s: float = MOMENT_S) -> list[tuple[str, Incoming]]:
        """Return all that has arrived. If that is nothing, wait up to `wait_s` for something."""
        received = []
        with suppress(queue.Empty):
            received.append(self._inbox.get(timeout=wait_s))
            while True:
                received.append(self._inbox.get_nowait())
        return received
