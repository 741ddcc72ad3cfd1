"""Imitates links of limited rate, at the child's end of each.

A child reserves time on its link for every chunk, in both directions. A site's workers reserve it
in one small file, so they share a link as they would share their gateway's interface.
"""

import asyncio
import fcntl
import math
import os
import struct
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from device_agents.kit.settings import Endpoint
from device_agents.mqtt.connection import Connection, Listener, Will
from device_agents.mqtt.tcp import Tries
from hgc_fl.emulation.schedule import Schedule, rate_of

_TIME = struct.Struct("d")
_PACKET_BYTES = 1500
"""A chunk that fits a packet does not queue behind those of other children."""


@dataclass(frozen=True)
class Rate:
    """A link's present rate, and the file `bookings` that says when each way is next free."""

    bytes_per_s: Callable[[], float]
    bookings: Path
    slice_s: float = math.inf
    """A chunk is booked for at most this long at a time, since the rate may change."""


@dataclass(frozen=True)
class RateLimits:
    """The rate limits of one device.

    `own` is the rate of its link to its parent. `limited` says whether either link of its site has
    a rate: the uplink, or the one that the workers share.
    """

    own: Rate | None = None
    limited: bool = False


def rates_of(schedules: Mapping[str, Schedule], device: str, scratch: Path) -> RateLimits:
    """Return a device's rate limits, with the links' shared files in the folder `scratch`."""
    gateway, field = rate_of(device)
    site = schedules[gateway]
    bookings = scratch / f"{gateway}.{field}"
    own = Rate(partial(site.bytes_per_s, field), bookings, site.slice_s(field))
    return RateLimits(own if site.has(field) else None, site.has("mbit", "site_mbit"))


class _Direction:
    """One direction of a child's link, which passes chunks on in order at the link's rate."""

    def __init__(self, rate: Rate, place: int) -> None:
        """`place` is this direction's slot in the shared file: 0 for down, and 1 for up."""
        self.not_before = 0.0
        self._rate, self._offset = rate, place * _TIME.size
        self._file = os.open(rate.bookings, os.O_RDWR | os.O_CREAT, 0o600)
        self._queue: deque[tuple[float, int, Callable[[], None]]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def carry(self, size: int, arrive: Callable[[], None]) -> None:
        """Queue a chunk of `size` bytes, and call `arrive` when it has crossed the link."""
        if size <= _PACKET_BYTES and not self._queue:
            arrive()
            return
        self._queue.append((time.monotonic(), size, arrive))
        if len(self._queue) == 1:
            self._book()

    def clear(self) -> None:
        """Drop the chunks that are queued."""
        self._queue.clear()
        if self._timer:
            self._timer.cancel()

    def _book(self, crossed: float = 0.0) -> None:
        """Reserve the link for the first queued chunk, and set a timer for its arrival.

        A chunk starts when the link was free, so a process that runs late loses no rate. Of its
        bytes, earlier slices have `crossed` some.
        """
        queued, size, _ = self._queue[0]
        end, then = max(queued, self.not_before), self._arrive
        if size > _PACKET_BYTES:
            bytes_per_s = self._rate.bytes_per_s()
            if (seconds := (size - crossed) / bytes_per_s) > self._rate.slice_s:
                seconds = self._rate.slice_s
                then = partial(self._book, crossed + seconds * bytes_per_s)
            fcntl.flock(self._file, fcntl.LOCK_EX)
            stored = os.pread(self._file, _TIME.size, self._offset).ljust(_TIME.size, b"\0")
            end = max(end, *_TIME.unpack(stored)) + seconds
            os.pwrite(self._file, _TIME.pack(end), self._offset)
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._timer = asyncio.get_running_loop().call_at(end, then)

    def _arrive(self) -> None:
        """Deliver the first queued chunk, and reserve the link for the next."""
        arrive = self._queue.popleft()[2]
        if self._queue:
            self._book()
        arrive()


class Throttle:
    """Limits the rate of an MQTT connection, in both directions.

    It stands between a link and its connection: a `Connection` to the link, and a `Listener` to the
    connection.
    """

    def __init__(self, rate: Rate) -> None:
        self._down, self._up = _Direction(rate, 0), _Direction(rate, 1)

    def connect(self, endpoint: Endpoint, topics: Sequence[str], listener: Listener) -> "Throttle":
        """Open the real connection, and return this throttle for the link to use in its place."""
        self._listener = listener
        self._connection = Connection(endpoint, topics, self)
        return self

    def pause_until(self, due: float) -> None:
        """Hold incoming chunks back until `due`, a time of the monotonic clock."""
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
