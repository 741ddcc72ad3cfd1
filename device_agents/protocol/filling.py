"""A body that is passed on while it still arrives, or while it is still being added up.

It travels in a message as any other body does, as a memoryview, so code that only passes it on
need not know. A link sends as much of it as is filled. Whoever fills it holds back the end until
all has been checked, so a receiver never completes a message that was not sound at its sender.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from device_agents.protocol.messages import Body

if TYPE_CHECKING:
    from device_agents.protocol.steps import Steps

    _Bytes = np.ndarray[Any, np.dtype[np.uint8]]
else:
    _Bytes = np.ndarray


class Filling(_Bytes):
    """Bytes of which the first `filled` are final. If it is `broken`, the rest never comes."""

    filled = 0
    broken = False
    checks: dict[tuple[int, int], int]
    """The CRC-32 of those ranges for which it is known already."""
    wake: Callable[[], None] | None = None
    """Set by the link that waits for more."""
    steps: Steps | None = None
    """How the blocks of a model follow from those of the one before, as far as it is filled."""

    @classmethod
    def of(cls, size: int, zeroed: bool) -> Filling:
        filling = (np.zeros if zeroed else np.empty)(size, np.uint8).view(cls)
        filling.checks = {}
        return filling

    def fill_to(self, end: int) -> None:
        self.filled = end
        if self.wake:
            self.wake()

    def abandon(self) -> None:
        if self.filled < len(self):
            self.broken = True
            self.fill_to(self.filled)


def filling_of(body: Body) -> Filling | None:
    source = getattr(body, "obj", None)
    return source if isinstance(source, Filling) and len(source) == len(body) else None


def filled(body: Body) -> int:
    filling = filling_of(body)
    return len(body) if filling is None else filling.filled


def is_whole(body: Body) -> bool:
    return filled(body) == len(body)


def is_broken(body: Body) -> bool:
    filling = filling_of(body)
    return filling is not None and filling.broken
