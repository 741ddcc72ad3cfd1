"""Puts a run together, on emulated devices or on real ones."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from broker.process import BrokerError
from device_agents.compute.app_project import AppProject
from device_agents.kit.settings import MEGABYTE
from hgc_fl.emulation.capacity import WorkerLoad, require_room
from hgc_fl.emulation.testbed import Testbed
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.events import Notice, Observer
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.locking import lock
from hgc_fl.report.terminal import open_view
from hgc_fl.server.device_data import forget_copies
from hgc_fl.server.uplink import Uplink
from hgc_fl.training.problem import Problem, code_folder
from hgc_fl.training.session import Devices, Folders, Session

_APP_MODEL_BYTES = 8 * MEGABYTE
"""An app's model is not known until its strategy starts, which is after the brokers have."""


@dataclass(frozen=True)
class Options:
    out: Path | None = None
    resume: bool = False
    overwrite: bool = False
    cold_start: bool = False
    wait_s: float = 120.0
    run_config: Mapping[str, Any] = field(default_factory=dict)
    tensorboard: bool = False
    conditions: Mapping[str, Any] = field(default_factory=dict)


@contextmanager
def emulated(
    fleet: Fleet, work: Problem | AppProject | None, options: Options, delay_scale: float
) -> Iterator[Session]:
    """Without `work`, the devices start when a strategy says what they are to run."""
    if not 0 <= delay_scale < float("inf"):
        raise InputError(f"--delay-scale = {delay_scale} is not a factor; use 0 or more")
    if work:
        require_room(fleet, _workload(work))
    problem, app = (work, None) if isinstance(work, Problem) else (None, work)
    with _surroundings(fleet, options) as (folder, view), ExitStack() as stack:
        emulation = _Emulation(fleet, app, delay_scale, folder.logs if folder else None, stack)
        if work:
            emulation.connect(problem)
        devices = Devices(
            emulation.connect,
            options.wait_s,
            options.cold_start,
            emulated=True,
            before_round=emulation.play,
            conditions={**options.conditions, "delay-scale": delay_scale},
        )
        folders = Folders(folder, options.resume)
        yield Session(fleet, view, devices, folders, options.run_config, problem)


@contextmanager
def deployed(kit: ServerKit, problem: Problem | None, options: Options) -> Iterator[Session]:
    with ExitStack() as stack:
        stack.callback(os.close, lock(kit.folder, "a fleet serves one run at a time, so wait"))
        folder, view = stack.enter_context(_surroundings(kit.fleet, options))
        uplink = stack.enter_context(kit.uplink(folder.logs if folder else None))
        memory, folders = kit.folder / "measured", Folders(folder, options.resume)
        if not kit.fleet.with_data:
            forget_copies(memory)
        devices = Devices(
            lambda _: uplink,
            options.wait_s,
            options.cold_start,
            stamp=kit.stamp,
            memory=memory,
            conditions=options.conditions,
        )
        yield Session(kit.fleet, view, devices, folders, options.run_config, problem)


class _Emulation:
    """Keeps emulated devices running, and starts them anew if they are to run something else."""

    def __init__(
        self,
        fleet: Fleet,
        app: AppProject | None,
        delay_scale: float,
        logs: Path | None,
        stack: ExitStack,
    ) -> None:
        self._fleet, self._app, self._delay_scale, self._logs = fleet, app, delay_scale, logs
        self._stack = stack
        self._workload: WorkerLoad | None = None

    def connect(self, problem: Problem | Fleet | None) -> Uplink:
        if not (work := problem or self._app):
            raise InputError("this grid runs no Flower app; give MqttGrid.emulated its folder")
        if (workload := _workload(work)) != self._workload:
            self._stack.close()
            self._workload, fleet = None, self._fleet
            require_room(fleet, workload)
            testbed = Testbed(fleet, workload, self._delay_scale, self._logs)
            self._testbed = self._stack.enter_context(testbed)
            uplink = Uplink(testbed.endpoint(), list(fleet.workers))
            self._uplink, self._workload = self._stack.enter_context(uplink), workload
        return self._uplink

    def play(self, round_: int) -> list[Notice]:
        return self._testbed.play(round_)


@contextmanager
def _surroundings(fleet: Fleet, options: Options) -> Iterator[tuple[RunFolder | None, Observer]]:
    with ExitStack() as stack:
        folder = None
        if options.out:
            folder = RunFolder(
                options.out,
                fleet,
                resume=options.resume,
                overwrite=options.overwrite,
                tensorboard=options.tensorboard,
            )
            stack.enter_context(folder)
        try:
            yield folder, stack.enter_context(open_view())
        except BrokerError as error:
            raise RunError(str(error)) from error


def _workload(work: Problem | Fleet | AppProject) -> WorkerLoad:
    if isinstance(work, Fleet):
        heavy = ("torch",) if work.training.task != "logistic" and find_spec("torch") else ()
        return WorkerLoad(_APP_MODEL_BYTES, heavy, work.training.task, code_folder(work))
    if isinstance(work, Problem):
        size = sum(array.nbytes for array in work.initial.values())
        heavy = ("torch",) if "torch" in sys.modules else ()
        return WorkerLoad(size, heavy, work.job.task, work.code)
    torch = any(re.search(rb"(import|from) torch\b", path.read_bytes()) for path in _sources(work))
    modules = ("torch",) if torch and find_spec("torch") else ()
    return WorkerLoad(_APP_MODEL_BYTES, modules, app=work.folder, client_script=work.client_script)


def _sources(project: AppProject) -> Iterator[Path]:
    package = project.client_module.rpartition(".")[0].replace(".", "/")
    return (project.folder / package).glob("*.py")
