"""A process that imports libraries once, and forks processes that start at once and share them.

A worker has one for an app's partitions, and an emulation has one for its devices. When its owner
ends, however it does, it ends all its forks and whatever those have started.
"""

from __future__ import annotations

import gc
import os
import shutil
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from device_agents.compute.processes.entropy import reseed
from device_agents.compute.processes.libraries import can_fork, share
from device_agents.compute.processes.pipe import Pipe


def command_for(module: str, descriptor: int) -> list[str]:
    """Return the command for a new Python that calls `main` of `module` with a pipe.

    The pipe is on the socket with the file descriptor `descriptor`. The import path is this one's.
    """
    path = [
        str(Path(__file__).absolute().parents[3]),
        *(str(Path(p).absolute()) for p in sys.path if p),
    ]
    start = f"import sys; sys.path[:] = {path!r}; from {__name__} import run"
    return [sys.executable, "-c", f"{start}; run({module!r}, {descriptor})"]


def run(module: str, descriptor: int) -> None:
    """Import `module`, and call its `main` with a pipe on the socket with this file descriptor."""
    os.set_inheritable(descriptor, False)
    import_module(module).main(Pipe(socket.socket(fileno=descriptor)))


def in_fork(function: Callable[[], object]) -> int:
    """Call `function` in a new process and process group, and return its id."""
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    status = 1
    try:
        os.setpgid(0, 0)
        function()
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def kill_group(pid: int) -> None:
    """Kill a process and all in its process group, if they still exist."""
    for kill in (os.kill, os.killpg):  # A new process has no group of its own yet.
        with suppress(ProcessLookupError, PermissionError):
            kill(pid, signal.SIGKILL)


def main(pipe: Pipe) -> None:
    """Fork, signal and end processes, and import libraries, on requests that come over `pipe`.

    When the pipe is closed, all forks are killed, and then this process's own group.
    """
    forks: dict[int, int] = {}
    scratch = None
    try:
        while True:
            (action, subject, detail), _ = pipe.receive()
            if action == "fork":
                forks[subject] = _start_child(pipe, detail)
            elif action == "import":
                share(subject)
            elif action == "scratch":
                scratch = subject
            elif action == "signal":
                os.kill(forks[subject], detail)
            elif action == "end":
                kill_group(forks[subject])
                status = os.waitpid(forks.pop(subject), 0)[1]
                if detail:
                    pipe.send(os.waitstatus_to_exitcode(status))
            else:
                pipe.send(None)
    except (EOFError, ConnectionError):
        pass
    except Exception:
        traceback.print_exc()
    finally:
        for pid in forks.values():
            kill_group(pid)
        for pid in forks.values():
            os.waitpid(pid, 0)
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(os.getpid(), signal.SIGKILL)


def _start_child(pipe: Pipe, module: str) -> int:
    """Receive a socket over `pipe`, start a process that runs `module` on it, and return its id.

    The process is a fork, which becomes a new Python if forking is not safe.
    """
    descriptors = socket.recv_fds(pipe.socket, 1, 1)[1]
    if not descriptors:
        raise EOFError
    (descriptor,), forkable = descriptors, can_fork()

    def start() -> None:
        pipe.socket.close()
        if not forkable:
            os.set_inheritable(descriptor, True)
            os.execv(sys.executable, command_for(module, descriptor))
        reseed()
        run(module, descriptor)

    gc.freeze()  # A collection in the fork would copy every page that holds an object.
    try:
        return in_fork(start)
    finally:
        os.close(descriptor)
