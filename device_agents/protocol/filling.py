"""Streaming: a message body that is forwarded while it still arrives, or is still being summed.

Such a body travels in a message as any other does, as a memoryview, so code that only forwards it
need not know. A link sends as much of it as is filled. The code that fills it holds back the end
until all has been checked, so a receiver never completes a message that failed its sender's check.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable, TypeVar

import numpy as np

from device_agents.protocol.messages import Body

if TYPE_CHECKING:
    _Bytes = np.ndarray[Any, np.dtype[np.uint8]]
else:
    _Bytes = np.ndarray

_Self = TypeVar("_Self", bound="Filling")


class Filling(_Bytes):
    """A buffer that is filled from the front. Its first `filled` bytes are final.

    If it is `broken`, the rest will never come. Its `data` serves as a message's body.
    """

    filled = 0
    broken = False
    checks: dict[tuple[int, int], int]
    """The CRC-32 of each byte range (start, end) for which it is known already."""
    wake: Callable[[], None] | None = None
    """Called whenever more is filled. The link that is sending this body sets it."""

    @classmethod
    def of(cls: type[_Self], size: int, zeroed: bool) -> _Self:
        """Return an unfilled buffer of `size` bytes, which are uninitialised unless `zeroed`."""
        filling = (np.zeros if zeroed else np.empty)(size, np.uint8).view(cls)
        filling.checks = {}
        return filling

    def fill_to(self, end: int) -> None:
        """Mark the first `end` bytes as final, and wake the link that waits for them."""
        self.filled = end
        if self.wake:
            self.wake()

    def abandon(self) -> None:
        """Mark the buffer as broken, unless it is full already."""
        if self.filled < len(self):
            self.broken = True
            self.fill_to(self.filled)


def filling_of(body: Body) -> Filling | None:
    """Return the `Filling` of which `body` is a full view, or None for an ordinary body."""
    source = getattr(body, "obj", None)
    return source if isinstance(source, Filling) and len(source) == len(body) else None


def filled(body: Body) -> int:
    """Return how many bytes at the start of `body` are final. An ordinary body is all final."""
    filling = filling_of(body)
    return len(body) if filling is None else filling.filled


def is_whole(body: Body) -> bool:
    """Return whether every byte of `body` has arrived."""
    return filled(body) == len(body)


def is_broken(body: Body) -> bool:
    """Return whether `body` was abandoned, and so will never be whole."""
    filling = filling_of(body)
    return filling is not None and filling.broken
