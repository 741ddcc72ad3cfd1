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
"""After this long a call is under way, and so are those of all other workers in an emulation."""

_IMPORT_TIMEOUT_S = 1800.0
_MIN_GRACE_S, _MAX_GRACE_S = 0.02, 1.0

_started_early: list[socket.socket] = []


class ProcessEnded(Exception):
    """A process has ended, or could not load the app. The message says how.

    `status` is its exit status, if it has ended by itself, and is negative for a signal.
    """

    def __init__(self, text: str, status: int | None = None) -> None:
        super().__init__(text)
        self.status = status

    @property
    def killed(self) -> bool:
        """Whether it got SIGKILL, as when memory runs out."""
        return self.status == -signal.SIGKILL


class SharingMismatch(Exception):
    """The app would not have imported its libraries as the fork server has.

    `libraries` are those that a new fork server should import.
    """

    def __init__(self, libraries: Libraries) -> None:
        self.libraries = libraries


class UnsafeImport(Exception):
    """The fork server cannot fork. The arguments are the package at fault, and what it does."""


def start_fork_server_early() -> None:
    """Fork the first `ForkServer` from this process now, so that it shares this one's imports.

    Call this before any thread is started.
    """
    ours, theirs = socket.socketpair()

    def serve() -> None:
        ours.close()
        fork_server.main(Pipe(theirs))

    fork_server.in_fork(serve)
    theirs.close()
    _started_early.append(ours)


class ForkServer:
    """The owner's handle on a fork server (`fork_server.py`).

    Only `explain` and `catch_up` wait for an answer, so the server works while its owner goes on.
    """

    def __init__(self, **options: Any) -> None:
        """Start a fork server with these `subprocess.Popen` options, or take one started early."""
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
        """Whether the fork server is running, and has not been closed."""
        return self._pipe.socket.fileno() >= 0 and not self._pipe.wait(0)

    def preload(self, libraries: Libraries) -> None:
        """Have the fork server import libraries, which all later forks then share."""
        self._send("import", libraries)

    def delete_at_end(self, folder: Path) -> None:
        """Have the fork server delete `folder` when it ends."""
        self._send("scratch", str(folder))

    def fork(self, module: str, document: object, *buffers: Body) -> tuple[int, Pipe]:
        """Have a fork call the module's `main` with a pipe, in which a first message waits.

        That message is `document`, as JSON, with the raw `buffers`. Return the fork's serial
        number, and this end of the pipe.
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
        """Send the signal `number` to the fork with this serial number."""
        self._send("signal", serial, number)

    def end(self, serial: int) -> None:
        """Kill the fork with this serial number, and whatever it has started."""
        self._send("end", serial)

    def catch_up(self) -> None:
        """Wait until all requests are done. Raise `OSError` or `EOFError` if it has ended."""
        self._send("answer")
        self._pipe.receive()

    def explain(self, serial: int) -> ProcessEnded:
        """End a fork whose pipe has broken, and return an exception that says how it ended."""
        try:
            self._send("end", serial, True)
            status, _ = self._pipe.receive()
        except (OSError, EOFError):
            self.close()
            return ProcessEnded(
                "the process that imports the app's libraries ended; see the worker's log"
            )
        if status >= 0:
            return ProcessEnded(f"the app's process exited with status {status}", status)
        if status == -signal.SIGKILL:
            return ProcessEnded(
                "the app's process was killed (SIGKILL), as when memory runs out", status
            )
        names = {number.value: number.name for number in signal.Signals}
        name = names.get(-status, f"signal {-status}")
        return ProcessEnded(f"the app's process died of {name} ({signal.strsignal(-status)})")

    def close(self, wait_s: float = 0.0) -> None:
        """Close the pipe, at which the fork server ends its forks and itself.

        With `wait_s`, wait that long for it, and then kill it.
        """
        self._pipe.socket.close()
        if wait_s and self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(wait_s)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _send(self, action: str, subject: object = None, detail: object = None) -> None:
        """Send the fork server a request, without waiting for it to be done.

        `subject` is what the action applies to, such as a fork's serial number, and `detail` its
        argument, such as a signal.
        """
        with suppress(OSError):  # `alive` tells.
            self._pipe.send([action, subject, detail])


class Process:
    """The agent's handle on a partition's process, which has imported the app or is doing so."""

    def __init__(self, parent: ForkServer, setup: dict[str, Any]) -> None:
        """Fork a process that loads the app which `setup` describes. This does not wait for it."""
        self._parent = parent
        self._serial, self._pipe = parent.fork(PARTITION, setup)
        self.used_at = time.monotonic()
        self.memory_bytes = 0
        self.downloading = False
        """Whether its first message was cancelled, but goes on so that a download can finish."""
        self.overdue = False
        """Whether it still runs a call that has timed out, and whose answer nobody wants."""
        self._pid = 0
        self._load_s = 0.0
        self._first_s = self.latest_s = 0.0

    @property
    def open(self) -> bool:
        """Whether the agent has not yet closed the process's pipe."""
        return self._pipe.socket.fileno() >= 0

    @property
    def has_answered(self) -> bool:
        """Whether the process has answered at least one message."""
        return bool(self._first_s)

    @property
    def usable(self) -> bool:
        """Whether the process can take a message: it is open, alive, and not busy with a download.

        An idle process sends nothing, so if its pipe can be read, it has ended.
        """
        if not self.open or self.downloading:
            return False
        self._finish_overdue_call(0.0)
        return self.open and (self.overdue or not (self._pid and self._pipe.wait(0)))

    @property
    def still_downloading(self) -> bool:
        """Whether a cancelled first message is still running, and has time left."""
        in_time = time.monotonic() - self.used_at < _IMPORT_TIMEOUT_S
        return self.open and self.downloading and in_time and not self._pipe.wait(0)

    def await_app(self, for_work: bool = True) -> None:
        """Wait until the process has imported the app.

        Raise `ProcessEnded` if that fails, `SharingMismatch` if the fork server imported a library
        otherwise than the app would, or `UnsafeImport`. With `for_work` the wait may raise
        `Interrupted`, and the process then goes on importing.
        """
        if self._pid:
            return
        if not (self._wait_interruptibly if for_work else self._pipe.wait)(_IMPORT_TIMEOUT_S):
            self.close()
            raise ProcessEnded(f"importing the app took more than {_IMPORT_TIMEOUT_S:.0f} s")
        hello, _ = self._receive()
        if "unsafe" in hello:
            self.close()
            raise UnsafeImport(*hello["unsafe"])
        if hello["instead"] is not None:
            self.close()
            raise SharingMismatch(hello["instead"])
        if "error" in hello:
            self.close()
            raise ProcessEnded(hello["error"])
        self._pid, self._load_s = hello["pid"], hello["seconds"]

    def call(
        self,
        document: object,
        buffers: list[Body],
        limit_s: float,
        meanwhile: Callable[[], None] = lambda: None,
        outlives_limit: bool = False,
    ) -> tuple[Any, list[memoryview]]:
        """Send the process `document`, as JSON, and raw `buffers`. Return its report and buffers.

        `meanwhile` is called once if no answer comes within `SETTLED_S`. After `limit_s`,
        `TimeoutError` is raised, and the process is ended. If it `outlives_limit`, it goes on
        instead, and the next call's limit counts the wait for it. If the work is cancelled,
        `Interrupted` is raised, and the process is ended unless it is nearly done or downloading.
        """
        self.used_at = started = time.monotonic()
        self._finish_overdue_call(limit_s)
        if self.overdue:
            raise TimeoutError
        if not self.open:
            raise ProcessEnded("the client's process ended in a call that had timed out")
        with suppress(OSError):  # `_receive` finds the cause.
            self._pipe.send(document, *buffers)
        try:
            if not self._wait_interruptibly(min(limit_s, SETTLED_S)):
                meanwhile()
            if not self._wait_interruptibly(max(started + limit_s - time.monotonic(), 0.0)):
                self.overdue = outlives_limit
                if not outlives_limit:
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
        """Kill the process, and whatever it has started."""
        if self.open:
            self._pipe.socket.close()
            if self._pid:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._pid, signal.SIGKILL)
            self._parent.end(self._serial)

    def _finish_overdue_call(self, wait_s: float) -> None:
        """Wait up to `wait_s` for a call that has timed out, if any, and discard its answer."""
        if self.overdue and (self._wait_interruptibly if wait_s else self._pipe.wait)(wait_s):
            self.overdue = False
            with suppress(ProcessEnded):
                if self._receive()[0]["spent"]:
                    self.close()

    def _abandon(self, elapsed_s: float) -> None:
        """Give up on a cancelled message that has run for `elapsed_s`, and maybe end the process.

        The process is kept if the message finishes sooner than a new process would be ready. A
        first message that seems to be downloading goes on, since a download that is always cut
        never ends.
        """
        if not self.has_answered and has_connection(self._pid):
            self.downloading = True
            return
        restart_s = self._load_s + max(0.0, self._first_s - self.latest_s)
        grace_s = min(_MIN_GRACE_S + restart_s, _MAX_GRACE_S)
        if self.latest_s - elapsed_s < grace_s and self._pipe.wait(grace_s):
            with suppress(ProcessEnded):
                if not self._receive()[0]["spent"]:
                    return
        self.close()

    def _wait_interruptibly(self, seconds: float) -> bool:
        """Return whether the process sent something within `seconds`, or raise `Interrupted`."""
        with interruptible():
            return self._pipe.wait(seconds)

    def _receive(self) -> tuple[Any, list[memoryview]]:
        """Return the process's next message, or raise `ProcessEnded` with the cause of its end."""
        try:
            return self._pipe.receive()
        except (OSError, EOFError):
            self._pipe.socket.close()
            raise self._parent.explain(self._serial) from None
