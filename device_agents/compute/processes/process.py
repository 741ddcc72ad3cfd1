"""The agent's handles on the fork server and on a partition's process."""

from __future__ import annotations

import itertools
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from device_agents.compute.interruption import Interrupted, interruptible
from device_agents.compute.processes import fork_server
from device_agents.compute.processes.libraries import Libraries
from device_agents.compute.processes.memory import has_connection
from device_agents.compute.processes.pipe import Pipe
from device_agents.protocol.messages import Body

PARTITION = "device_agents.compute.partition.serving"

_STALLED_S = 120.0
"""A process that takes this long over bytes that it has begun to read or write counts as dead."""

SETTLED_S = 0.15
"""By then a call is under way, and so are those of all other workers in an emulation."""

_LOAD_S = 1800.0
_LEAST_GRACE_S, _MOST_GRACE_S = 0.02, 1.0

_started_early: list[socket.socket] = []


class Ended(Exception):
    """A process has ended, or could not load the app. The message says how."""

    def __init__(self, text: str, killed: bool = False) -> None:
        super().__init__(text)
        self.killed = killed


class Unshared(Exception):
    """The app would not have imported its libraries as the fork server has."""

    def __init__(self, libraries: Libraries) -> None:
        self.libraries = libraries


def start_fork_server_early() -> None:
    """Let the first run's fork server share this process's imports. Call it before any thread."""
    ours, theirs = socket.socketpair()

    def serve() -> None:
        ours.close()
        fork_server.main(Pipe(theirs))

    fork_server.in_fork(serve)
    theirs.close()
    _started_early.append(ours)


class ForkServer:
    """Only `explain` and `catch_up` wait for it, so it works while its owner goes on."""

    def __init__(self, **options: Any) -> None:
        """`options` are those of `subprocess.Popen`."""
        self._process = None
        if _started_early:
            ours = _started_early.pop()
        else:
            ours, theirs = socket.socketpair()
            with theirs:
                self._process = subprocess.Popen(
                    fork_server.command_for(fork_server.__name__, theirs.fileno()),
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # It must outlive its owner's group, to end its forks.
                    **options,
                )
            threading.Thread(target=self._process.wait, name="hgc-reaper", daemon=True).start()
        ours.settimeout(_STALLED_S)
        self._pipe, self._serials = Pipe(ours), itertools.count()

    @property
    def alive(self) -> bool:
        return self._pipe.socket.fileno() >= 0 and not self._pipe.wait(0)

    def preload(self, libraries: Libraries) -> None:
        self._send("import", libraries)

    def delete_at_end(self, folder: Path) -> None:
        self._send("scratch", str(folder))

    def fork(self, module: str, document: object, *buffers: Body) -> tuple[int, Pipe]:
        """Have a fork call the module's `main` with a pipe, in which a first message waits.

        Return the fork's serial number, and this end of the pipe.
        """
        serial, (ours, theirs) = next(self._serials), socket.socketpair()
        ours.settimeout(_STALLED_S)
        pipe = Pipe(ours)
        self._send("fork", serial, module)
        with suppress(OSError):  # The process then turns out to have ended.
            with theirs:
                socket.send_fds(self._pipe.socket, [b"."], [theirs.fileno()])
            pipe.send(document, *buffers)
        return serial, pipe

    def send_signal(self, serial: int, number: int) -> None:
        self._send("signal", serial, number)

    def end(self, serial: int) -> None:
        self._send("end", serial)

    def catch_up(self) -> None:
        """Wait until all that has been asked is done, or raise `OSError` or `EOFError`."""
        self._send("answer")
        self._pipe.receive()

    def explain(self, serial: int) -> Ended:
        """End a process whose pipe has broken, and return what became of it."""
        try:
            self._send("end", serial, True)
            status, _ = self._pipe.receive()
        except (OSError, EOFError):
            self.close()
            return Ended("the process that imports the app's libraries ended; see the worker's log")
        if status >= 0:
            return Ended(f"the app's process exited with status {status}")
        if status == -signal.SIGKILL:
            return Ended("the app's process was killed (SIGKILL), as when memory runs out", True)
        names = {number.value: number.name for number in signal.Signals}
        name = names.get(-status, f"signal {-status}")
        return Ended(f"the app's process died of {name} ({signal.strsignal(-status)})")

    def close(self, wait_s: float = 0.0) -> None:
        """It then ends by itself. With `wait_s`, wait that long for it, and make sure."""
        self._pipe.socket.close()
        if wait_s and self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(wait_s)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _send(self, action: str, subject: object = None, detail: object = None) -> None:
        with suppress(OSError):  # `alive` tells.
            self._pipe.send([action, subject, detail])


class Process:
    """A process that has imported the app, or is doing so."""

    def __init__(self, parent: ForkServer, setup: dict[str, Any]) -> None:
        self._parent = parent
        self._serial, self._pipe = parent.fork(PARTITION, setup)
        self.used_at = time.monotonic()
        self.memory_bytes = 0
        self.downloading = False
        """Its first message is stale, and goes on, since a download that is cut never ends."""
        self._pid = 0
        self._load_s = 0.0
        self._first_s = self.latest_s = 0.0

    @property
    def open(self) -> bool:
        return self._pipe.socket.fileno() >= 0

    @property
    def has_answered(self) -> bool:
        return bool(self._first_s)

    @property
    def usable(self) -> bool:
        """An idle process says nothing, so if its pipe can be read, it has ended."""
        return self.open and not self.downloading and not (self._pid and self._pipe.wait(0))

    @property
    def still_downloading(self) -> bool:
        in_time = time.monotonic() - self.used_at < _LOAD_S
        return self.open and self.downloading and in_time and not self._pipe.wait(0)

    def await_app(self, for_work: bool = True) -> None:
        """Wait until the app is imported. If that is `Interrupted`, the process stays."""
        if self._pid:
            return
        if not (self._wait if for_work else self._pipe.wait)(_LOAD_S):
            self.close()
            raise Ended(f"importing the app took more than {_LOAD_S:.0f} s")
        hello, _ = self._receive()
        if hello["instead"] is not None:
            self.close()
            raise Unshared(hello["instead"])
        if "error" in hello:
            self.close()
            raise Ended(hello["error"])
        self._pid, self._load_s = hello["pid"], hello["seconds"]

    def call(
        self, document: object, buffers: list[Body], limit_s: float, meanwhile: Callable[[], None]
    ) -> tuple[Any, list[memoryview]]:
        """Return the process's answer. End it at `TimeoutError`, and if need be `Interrupted`."""
        self.used_at = started = time.monotonic()
        with suppress(OSError):  # `_receive` finds the cause.
            self._pipe.send(document, *buffers)
        try:
            if not self._wait(min(limit_s, SETTLED_S)):
                meanwhile()
            if not self._wait(max(started + limit_s - time.monotonic(), 0.0)):
                self.close()
                raise TimeoutError
        except Interrupted:
            self._abandon(time.monotonic() - started)
            raise
        report, found = self._receive()
        self.used_at = time.monotonic()
        self.latest_s = self.used_at - started
        self._first_s = self._first_s or self.latest_s
        self.memory_bytes = report["memory"]
        if report["spent"]:
            self.close()
        return report, found

    def close(self) -> None:
        if self.open:
            self._pipe.socket.close()
            if self._pid:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._pid, signal.SIGKILL)
            self._parent.end(self._serial)

    def _abandon(self, elapsed_s: float) -> None:
        """Let stale work finish only if that is sooner than a new process would be as far."""
        if not self.has_answered and has_connection(self._pid):
            self.downloading = True
            return
        restart_s = self._load_s + max(0.0, self._first_s - self.latest_s)
        grace_s = min(_LEAST_GRACE_S + restart_s, _MOST_GRACE_S)
        if self.latest_s - elapsed_s < grace_s and self._pipe.wait(grace_s):
            with suppress(Ended):
                if not self._receive()[0]["spent"]:
                    return
        self.close()

    def _wait(self, seconds: float) -> bool:
        with interruptible():
            return self._pipe.wait(seconds)

    def _receive(self) -> tuple[Any, list[memoryview]]:
        try:
            return self._pipe.receive()
        except (OSError, EOFError):
            self._pipe.socket.close()
            raise self._parent.explain(self._serial) from None
