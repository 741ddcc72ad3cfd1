"""The process that holds an app's libraries, and forks a process for each partition.

When the agent ends, however it does, this process ends all of those and whatever they started.
"""

from __future__ import annotations

import gc
import json
import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.libraries import import_each, import_libraries
from device_agents.compute.processes.pipe import Pipe

PARTITION = "device_agents.compute.partition.serving"
_GPU_FILES = ("/dev/nvidia", "/dev/nvhost", "/dev/nvgpu", "/dev/nvmap", "/dev/kfd")


def command_for(module: str, *arguments: str) -> list[str]:
    """Return the command that calls a module's `main` in a new Python with this one's path."""
    path = [str(Path(__file__).absolute().parents[3]), *filter(None, sys.path)]
    code = f"import sys; sys.path[:] = {path!r}; from {module} import main; main(*sys.argv[1:])"
    return [sys.executable, "-c", code, *arguments]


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
    for kill in (os.kill, os.killpg):  # A new process has no group of its own yet.
        with suppress(ProcessLookupError, PermissionError):
            kill(pid, signal.SIGKILL)


def main(descriptor: str) -> None:
    pipe, children = Pipe(socket.socket(fileno=int(descriptor))), {}
    pipe.socket.set_inheritable(False)
    os.setpgid(0, 0)  # It must outlive whatever ends the agent's group, to end its own children.
    try:
        setup, _ = pipe.receive()
        complete = import_libraries(AppProject.read(Path(setup["folder"])))
        import_each([PARTITION])
        while True:
            (action, subject), _ = pipe.receive()
            if action == "fork":
                children[subject] = _fork(pipe, setup)
            elif action == "import":
                import_each(subject if complete else ())
            else:
                kill_group(children[subject])
                status = os.waitpid(children.pop(subject), 0)[1]
                if action == "explain":
                    pipe.send(os.waitstatus_to_exitcode(status))
    except (EOFError, ConnectionError):
        pass
    finally:
        for pid in children.values():
            kill_group(pid)


def _fork(pipe: Pipe, setup: dict[str, Any]) -> int:
    descriptors = socket.recv_fds(pipe.socket, 1, 1)[1]
    if not descriptors:
        raise EOFError
    arguments, forkable = (str(descriptors[0]), json.dumps(setup)), _forkable()

    def serve() -> NoReturn:
        pipe.socket.close()
        if not forkable:
            os.set_inheritable(descriptors[0], True)
            os.execv(sys.executable, command_for(PARTITION, *arguments))
        import_module(PARTITION).main(*arguments)
        os._exit(0)

    gc.freeze()  # A collection in the fork would copy every page that holds an object.
    try:
        return in_fork(serve)
    finally:
        os.close(descriptors[0])


def _forkable() -> bool:
    """Neither a thread nor an open GPU survives a fork, and a library's import may make either."""
    files = (os.path.realpath(path) for path in Path("/proc/self/fd").glob("*"))
    return threading.active_count() == 1 and not any(f.startswith(_GPU_FILES) for f in files)
