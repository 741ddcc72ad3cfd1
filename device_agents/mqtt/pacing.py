"""Flow control: as many bytes in flight as fill a link, and so few that urgent ones can overtake.

A link is full when its *bandwidth-delay product* is in flight: its rate times its round trip. All
beyond that waits in a queue, ahead of the next heartbeat. So a `Window` measures both, and allows
that product and a short queue.
"""

from __future__ import annotations

from collections import deque
from typing import Generic, NamedTuple, TypeVar

from device_agents.protocol.chunks import BLOCK_BYTES, CHUNK_BYTES
from device_agents.protocol.ports import MAX_BYTES_PER_S

_QUEUE_S = 0.25
"""The queue that a window allows, as the time that the link needs to carry it. It keeps the link
busy while an acknowledgement is late."""

_NEAR_WINDOW = 16 * CHUNK_BYTES
"""The largest window on a link without delay. More would only cost memory."""

_GROWTH = 4
"""A window grows by at most this factor in a round trip, and beyond `_NEAR_WINDOW` only while it is
used. A shaper that lets bursts pass makes its link look faster than it is."""

_GAIN = 1.05
"""A link is offered this much more than its measured rate, so that a higher one shows."""
_AHEAD_S = 0.03
"""How much may be queued on a link, as the time that the link needs to carry it."""

Tag = TypeVar("Tag")


class Sent(NamedTuple):
    """Bytes that await one acknowledgement, and how many were in flight `ahead` of them."""

    size: int
    at: float
    ahead: int
    paced: bool


class Window(Generic[Tag]):
    """A congestion window: one receiver's unacknowledged chunks, and their limit in bytes."""

    def __init__(self) -> None:
        self.in_flight = 0
        self.chunks: deque[tuple[Tag, Sent]] = deque()
        self.size = 4 * CHUNK_BYTES
        self.round_trip_s = 0.0
        """The link's round trip without queues, or 0 before the first acknowledgement."""
        self._acknowledged: deque[tuple[float, int]] = deque()
        """The time and the bytes of each acknowledgement since the link was last without a queue.
        """
        self._acknowledged_bytes = 0

    @property
    def full(self) -> bool:
        """Whether the next chunk must wait. It may overshoot the limit, if a block of it fits."""
        return self.in_flight + BLOCK_BYTES > self.size

    @property
    def wide(self) -> bool:
        """Whether the window has grown so far that its link must be quick."""
        return self.size >= _NEAR_WINDOW

    def add(self, tag: Tag, size: int, now: float, paced: bool = True) -> None:
        """Record bytes that have left. Unless they are `paced`, they have ignored this window."""
        self.chunks.append((tag, Sent(size, now, self.in_flight, paced)))
        self.in_flight += size

    def acknowledge(self, now: float) -> tuple[Tag, int]:
        """Remove the oldest chunk, resize the window by its delay, and return its tag and size."""
        tag, sent = self.chunks.popleft()
        self.in_flight -= sent.size
        # A short chunk on an empty link, such as a long message's header, shows a longer route too.
        is_unqueued = sent.ahead + sent.size < BLOCK_BYTES
        if is_unqueued or not 0 < self.round_trip_s <= now - sent.at:
            self.round_trip_s = now - sent.at
        rate, round_trip_s = self._rate_behind(sent, now), self.round_trip_s
        if sent.paced:
            wanted = rate * round_trip_s + max(rate * _QUEUE_S, CHUNK_BYTES)
            used = max(self.size, _NEAR_WINDOW, _GROWTH * (sent.ahead + sent.size))
            most = min(used, _NEAR_WINDOW + MAX_BYTES_PER_S * round_trip_s)
            most = min(most, self.size + (_GROWTH - 1) * sent.size)
            self.size = int(max(min(wanted, most), self.size - sent.size // 2))
        return tag, sent.size

    def clear(self) -> None:
        self.in_flight = 0
        self.chunks.clear()

    def _rate_behind(self, sent: Sent, now: float) -> float:
        """Return the link's bytes a second, as the acknowledgement of `sent` shows them.

        On an empty link it would have come after one round trip. For the time since then the link
        has been busy, with the bytes that were acknowledged meanwhile.
        """
        busy_since = min(sent.at + self.round_trip_s, now - 1e-6)
        self._acknowledged.append((now, sent.size))
        self._acknowledged_bytes += sent.size
        while self._acknowledged[0][0] < busy_since:
            self._acknowledged_bytes -= self._acknowledged.popleft()[1]
        return self._acknowledged_bytes / (now - busy_since)


class Pacer:
    """Limits a sender to the measured rate of a shared link. Rates are in bytes a second.

    Whatever a broker is given, it sends to all its clients side by side. Only a sender that keeps
    to the link's rate can serve one before another.
    """

    def __init__(self) -> None:
        self._clear_at = 0.0

    def wait_s(self, rate: float, now: float) -> float:
        """Return how long to wait before the next chunk. With 0 or less, it may go now."""
        return self._clear_at - now - max(_AHEAD_S, 2 * CHUNK_BYTES / rate)

    def sent(self, size: int, rate: float, now: float) -> None:
        """Record that `size` more bytes are queued on the link."""
        self._clear_at = max(self._clear_at, now) + size / (_GAIN * rate)

    def acknowledged(self, in_flight: int, rate: float, round_trip_s: float, now: float) -> None:
        """Allow sending sooner if fewer bytes are queued than the rate predicted.

        Of those `in_flight`, a round trip's worth is travelling, and not queued.
        """
        self._clear_at = min(self._clear_at, now + in_flight / (_GAIN * rate) - round_trip_s)
