"""Flow control. It keeps few bytes in flight, so that an urgent message can still go first."""

from __future__ import annotations

from collections import deque
from typing import Generic, TypeVar

from device_agents.protocol.chunks import CHUNK_BYTES

_MAX_WINDOW = 16 * CHUNK_BYTES
_QUICK_S = 0.25
"""A window grows while chunks are acknowledged within this time, and shrinks otherwise."""

_GAIN = 1.05
"""A link is offered this much more than its measured rate, so that a higher one shows."""
_AHEAD_S = 0.03
"""How much may be queued on a link, as the time that the link needs to carry it."""

Tag = TypeVar("Tag")


class Window(Generic[Tag]):
    """A congestion window: one receiver's unacknowledged chunks, and their limit in bytes."""

    def __init__(self) -> None:
        self.in_flight = 0
        self.chunks: deque[tuple[Tag, int, float]] = deque()
        """Each chunk's tag, its size, and when it was sent."""
        self.size = 4 * CHUNK_BYTES

    @property
    def full(self) -> bool:
        return self.in_flight >= self.size

    @property
    def widest(self) -> bool:
        """Whether the window has grown to its limit, which shows that the link is quick."""
        return self.size == _MAX_WINDOW

    def add(self, tag: Tag, size: int, now: float) -> None:
        self.in_flight += size
        self.chunks.append((tag, size, now))

    def acknowledge(self, now: float) -> tuple[Tag, int]:
        """Remove the oldest chunk, resize the window by its delay, and return its tag and size."""
        tag, size, sent = self.chunks.popleft()
        self.in_flight -= size
        if size < _MAX_WINDOW / 2:  # Else it was sent without regard to the window.
            change = size if now - sent < _QUICK_S else -size // 2
            self.size = min(max(self.size + change, CHUNK_BYTES), _MAX_WINDOW)
        return tag, size

    def clear(self) -> None:
        self.in_flight = 0
        self.chunks.clear()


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

    def acknowledged(self, in_flight: int, rate: float, now: float) -> None:
        """Allow sending sooner if fewer bytes are `in_flight` than the rate predicted."""
        self._clear_at = min(self._clear_at, now + in_flight / (_GAIN * rate))
