"""Holds Ctrl-C back for a moment, so that steps which belong together are never split."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise the `KeyboardInterrupt` of a signal that comes during this block only at its end.

    Signals for which the program has a handler of its own are left alone.
    """
    came: list[int] = []
    held = [number for number in _SIGNALS if signal.getsignal(number) is signal.default_int_handler]
    if threading.current_thread() is not threading.main_thread():  # Signals reach no other.
        held = []
    try:
        for number in held:
            signal.signal(number, lambda number, _: came.append(number))
        yield
    finally:
        for number in held:
            signal.signal(number, signal.default_int_handler)
    if came:
        raise KeyboardInterrupt
