"""Imitates links of limited rate, at the child's end of each.

A child books every chunk on its link, in both directions. A site's workers book on the same one,
through a small file, so they share it as they would share their gateway's interface.
"""

import asyncio
import fcntl
import os
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from device_agents.kit.settings import Endpoint
from device_agents.mqtt.connection import Connection, Listener, Will
from device_agents.mqtt.tcp import Tries
from device_agents.protocol.names import gateway_of, worker_of
from hgc_fl.fleet import Fleet

_TIME = struct.Struct("d")
_SHORT_BYTES = 1500
"""A chunk that fits a packet does not queue behind those of other children."""


@dataclass(frozen=True)
class Rate:
    """A link's bytes a second. `bookings` holds when each direction is next free."""

    bytes_per_s: float
    bookings: Path


@dataclass(frozen=True)
class Limits:
    """That of a device's link to its parent, and whether either link of its site has one."""

    own: Rate | None = None
    limited: bool = False


def rates_of(fleet: Fleet, device: str, scale: float, scratch: Path) -> Limits:
    """`scale` multiplies all times, so 0 lifts the limits."""
    name, worker = gateway_of(device), worker_of(device)
    gateway = next(gateway for gateway in fleet.gateways if gateway.name == name)
    mbit = gateway.site_mbit if worker else gateway.mbit
    if not (mbit and scale):
        return Limits(None, bool(scale and (gateway.mbit or gateway.site_mbit)))
    bookings = scratch / f"{name}.{'site' if worker else 'uplink'}"
    return Limits(Rate(mbit * 1e6 / 8 / scale, bookings), True)


class _Direction:
    """Passes one child's chunks on in their order, each when the link has carried it."""

    def __init__(self, rate: Rate, place: int) -> None:
        self.not_before = 0.0
        self._bytes_per_s, self._offset = rate.bytes_per_s, place * _TIME.size
        self._file = os.open(rate.bookings, os.O_RDWR | os.O_CREAT, 0o600)
        self._queue: deque[tuple[float, int, Callable[[], None]]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def carry(self, size: int, arrive: Callable[[], None]) -> None:
        if size <= _SHORT_BYTES and not self._queue:
            arrive()
            return
        self._queue.append((time.monotonic(), size, arrive))
        if len(self._queue) == 1:
            self._book()

    def clear(self) -> None:
        self._queue.clear()
        if self._timer:
            self._timer.cancel()

    def _book(self) -> None:
        """A chunk starts when the link was free, so a process that runs late loses no rate."""
        queued, size, _ = self._queue[0]
        end = max(queued, self.not_before)
        if size > _SHORT_BYTES:
            fcntl.flock(self._file, fcntl.LOCK_EX)
            stored = os.pread(self._file, _TIME.size, self._offset).ljust(_TIME.size, b"\0")
            end = max(end, *_TIME.unpack(stored)) + size / self._bytes_per_s
            os.pwrite(self._file, _TIME.pack(end), self._offset)
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._timer = asyncio.get_running_loop().call_at(end, self._arrive)

    def _arrive(self) -> None:
        arrive = self._queue.popleft()[2]
        if self._queue:
            self._book()
        arrive()


class Throttle:
    """Stands between a link and its connection, and is to each what the other would be."""

    def __init__(self, rate: Rate) -> None:
        self._down, self._up = _Direction(rate, 0), _Direction(rate, 1)

    def connect(self, endpoint: Endpoint, topics: Sequence[str], listener: Listener) -> "Throttle":
        self._listener = listener
        self._connection = Connection(endpoint, topics, self)
        return self

    def pause_until(self, due: float) -> None:
        """Hold up what comes down."""
        self._down.not_before = due

    @property
    def up(self) -> bool:
        return self._connection.up

    @property
    def problem(self) -> str:
        return self._connection.problem

    def publish(self, topic: str, payload: bytes, acknowledged: bool) -> None:
        self._up.carry(
            len(payload), partial(self._connection.publish, topic, payload, acknowledged)
        )

    def take_tries(self) -> Tries:
        return self._connection.take_tries()

    def waited_s(self) -> float:
        return self._connection.waited_s()

    def close(self) -> None:
        self._connection.close()

    def connected(self) -> None:
        self._down.clear()
        self._up.clear()
        self._listener.connected()

    def received(self, topic: str, payload: bytes | bytearray) -> None:
        self._down.carry(len(payload), partial(self._listener.received, topic, payload))

    def acknowledged(self) -> None:
        self._listener.acknowledged()

    def new_will(self) -> Will | None:
        return self._listener.new_will()
