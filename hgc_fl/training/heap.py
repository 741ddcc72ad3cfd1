"""Keeps the server's memory flat over the rounds.

Flower's records refer to themselves, so their arrays wait for Python's full collection, which comes
by the number of objects and not by their size. glibc then keeps the freed pages.
"""

import ctypes
import gc

from device_agents.compute.processes.memory import anonymous_bytes

_GROWTH = 1.1
"""Memory is reclaimed when it has grown by this factor."""

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


class Heap:
    """Reclaims what earlier rounds have left behind. Call `close` when the run ends.

    Until then the objects from before the run are frozen, so that a collection takes a millisecond
    and not a tenth of a second.
    """

    def __init__(self) -> None:
        self._limit_bytes: float | None = None
        self._has_frozen = not gc.get_freeze_count()
        if self._has_frozen:
            gc.freeze()

    def after_round(self) -> None:
        """Reclaim memory if it has grown. The round after that shows how much a round needs."""
        if self._limit_bytes is None:
            self._limit_bytes = _GROWTH * anonymous_bytes()
        elif anonymous_bytes() > self._limit_bytes:
            self._limit_bytes = None
            if gc.isenabled():
                gc.collect()
            if _malloc_trim:
                _malloc_trim(0)

    def close(self) -> None:
        if self._has_frozen:
            gc.unfreeze()
