"""Lets a run outlive its terminal, as when the ssh connection to the server drops."""

import errno
import io
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO


class _HangupSafeFile(io.FileIO):
    """A file that drops what is written to it once its terminal or pipe has closed.

    A terminal that has gone fails each write, and may do so before SIGHUP has come.
    """

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EPIPE):
                raise
            return memoryview(data).nbytes


def outlive_terminal(out: Path) -> None:
    """Make this process survive the loss of its terminal, and note that loss in `out`'s log.

    Call this before anything has kept `sys.stderr`, as Flower's logger does when imported.
    """

    log_file = out.absolute() / "server.log"  # A server's script runs in another folder.

    def log_hangup(*_: object) -> None:
        text = f"the terminal has closed, but the run continues; `kill {os.getpid()}` ends it"
        with suppress(OSError), log_file.open("a") as log:
            log.write(f"{time.strftime('%F %T')} {text}\n")

    signal.signal(signal.SIGHUP, log_hangup)
    if sys.__stdout__ and sys.stdout is sys.__stdout__:
        sys.stdout = _hangup_safe(sys.__stdout__)
    if sys.__stderr__ and sys.stderr is sys.__stderr__:
        sys.stderr = _hangup_safe(sys.__stderr__)


def _hangup_safe(stream: TextIO) -> TextIO:
    """Return a text stream on the same descriptor whose writes do not fail after a hangup."""
    stream.flush()
    raw = _HangupSafeFile(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(
        io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True
    )
