"""Ctrl-C and SIGTERM: how they stop a command, and how steps that belong together delay them."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_S = 5.0
"""For this long after an interrupt, further ones are ignored, so that the run can be saved."""


class Interrupts:
    """A signal handler that raises `KeyboardInterrupt`, but not again while the run is saved."""

    def __init__(self) -> None:
        self._raised_at = -math.inf

    @property
    def came(self) -> bool:
        return self._raised_at > -math.inf

    def install(self) -> None:
        """Handle SIGTERM, and SIGINT unless the parent process has had it ignored."""
        signal.signal(signal.SIGTERM, self)
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
            signal.signal(signal.SIGINT, self)

    def __call__(self, _number: int, _frame: FrameType | None) -> None:
        if (now := time.monotonic()) - self._raised_at > _GRACE_S:
            self._raised_at = now
            raise KeyboardInterrupt


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise the `KeyboardInterrupt` of a signal that comes during this block only at its end.

    Signals for which the program has a handler of its own are left alone.
    """
    came: list[int] = []
    held = {
        number: handler
        for number in _SIGNALS
        if isinstance(handler := signal.getsignal(number), Interrupts)
        or handler is signal.default_int_handler
    }
    if threading.current_thread() is not threading.main_thread():  # Signals reach no other.
        held = {}
    try:
        for number in held:
            signal.signal(number, lambda number, _: came.append(number))
        yield
    finally:
        for number, handler in held.items():
            signal.signal(number, handler)
    if came:
        signal.raise_signal(came[0])
