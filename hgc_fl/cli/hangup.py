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


class _Forgiving(io.FileIO):
    """A terminal that has gone fails each write, and may do so before the signal has come."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EPIPE):
                raise
            return memoryview(data).nbytes


def outlive_terminal(out: Path) -> None:
    """Call this before anything has kept `sys.stderr`, as Flower's logger does when imported."""

    def note(*_: object) -> None:
        text = f"the terminal is lost, and the run goes on; `kill {os.getpid()}` ends it"
        with suppress(OSError), (out / "server.log").open("a") as log:
            log.write(f"{time.strftime('%F %T')} {text}\n")

    signal.signal(signal.SIGHUP, note)
    if sys.__stdout__ and sys.stdout is sys.__stdout__:
        sys.stdout = _forgiving(sys.__stdout__)
    if sys.__stderr__ and sys.stderr is sys.__stderr__:
        sys.stderr = _forgiving(sys.__stderr__)


def _forgiving(stream: TextIO) -> TextIO:
    stream.flush()
    raw = _Forgiving(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(
        io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True
    )
