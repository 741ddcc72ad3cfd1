"""Stops stale work in the middle of a shard, in the way that Ctrl-C stops a script.

A worker computes on its process's main thread. Another thread calls `request`, and a signal then
raises `Interrupted` there, but only inside a block that is marked `interruptible`. That ends a
loop, a sleep or a wait at once, and a single long call of a compiled library when it returns.
"""

from __future__ import annotations

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNAL = signal.SIGURG
"""Nothing else uses it, and a process without the handler ignores it."""

_requested = _allowed = False


class Interrupted(BaseException):
    """Raised in stale work. Like `KeyboardInterrupt`, it passes a task's `except Exception`."""


def install() -> None:
    """Install the signal handler that raises `Interrupted`. Call this once, on the main thread."""
    signal.signal(_SIGNAL, _on_signal)


def request() -> None:
    """Interrupt the main thread's `interruptible` block, or its next one, until `withdraw`."""
    global _requested
    _requested = True
    signal.pthread_kill(threading.main_thread().ident or 0, _SIGNAL)


def withdraw() -> None:
    """Cancel a requested interruption, so that later `interruptible` blocks run undisturbed."""
    global _requested
    _requested = False


@contextmanager
def interruptible() -> Iterator[None]:
    """Mark a block of the main thread that another thread may stop, by raising `Interrupted`."""
    global _allowed
    try:
        _allowed = True
        if _requested:
            raise Interrupted
        yield
    finally:
        _allowed = False


def _on_signal(_: int, frame: FrameType | None) -> None:
    """Raise `Interrupted` if that was requested, and the main thread can safely be stopped."""
    global _allowed
    if _requested and _allowed and not _is_importing(frame):
        _allowed = False
        raise Interrupted


def _is_importing(frame: FrameType | None) -> bool:
    """Return whether `frame` is inside an import, which must not be interrupted.

    A library that is stopped in its import may never load again in this process.
    """
    return any("importlib" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame))
