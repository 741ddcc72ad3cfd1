"""The parent of all emulated devices: `python -m hgc_fl.emulation.fork_server`.

Its arguments are a scratch folder, a Flower app's folder or nothing, and modules. It imports those,
the app's libraries and the agents, and forks, so a device starts at once and shares that memory.
Commands come on standard input. When that ends, as it does even if the emulator is killed, this
process kills every device and deletes the scratch folder.
"""

import gc
import logging
import os
import pickle
import shutil
import signal
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import numpy.random  # noqa: F401  (NumPy loads it lazily, and every device needs it.)

from device_agents import service
from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.fork_server import PARTITION
from device_agents.compute.processes.libraries import import_libraries
from device_agents.compute.processes.process import start_fork_server_early
from hgc_fl.emulation.delays import DelayedParts
from hgc_fl.emulation.device_spec import DeviceSpec

_SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "thaw": signal.SIGCONT}


def _run_device(spec: DeviceSpec) -> NoReturn:
    try:
        log = os.open(spec.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(log, 1)
        os.dup2(log, 2)
        os.environ["HGC_DEVICE"] = spec.device
        if getattr(spec.settings, "app", None):
            start_fork_server_early()
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
        logging.info("%s is process %d", spec.device, os.getpid())
        service.run(spec.settings, DelayedParts(spec.schedule))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _serve(devices: dict[str, int]) -> None:
    while True:
        action, subject = pickle.load(sys.stdin.buffer)
        if action == "start":
            devices[subject.device] = os.fork() or _run_device(subject)
        elif subject in devices:
            os.kill(devices[subject], _SIGNALS[action])
            if action == "kill":
                os.waitpid(devices.pop(subject), 0)
        os.write(1, b".")


def main(scratch: Path, app: str, modules: list[str]) -> None:
    devices: dict[str, int] = {}
    try:
        for module in modules:
            import_module(module)
        if app:
            import_libraries(AppProject.read(Path(app)))
            import_module(PARTITION)
        gc.freeze()
        with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
            _serve(devices)
    except Exception:
        traceback.print_exc()
    finally:
        for pid in devices.values():
            os.kill(pid, signal.SIGKILL)
        for pid in devices.values():
            os.waitpid(pid, 0)
        shutil.rmtree(scratch, ignore_errors=True)
        if os.getpgrp() == os.getpid():  # Whatever a task has started is in this group too.
            os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
