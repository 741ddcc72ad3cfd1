"""Opens a `Session` on emulated or real devices, with its run folder and its terminal view."""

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
from device_agents.compute.scripts import Script
from device_agents.kit.settings import MEGABYTE
from device_agents.tasks.registry import IN_NUMPY
from hgc_fl.emulation.capacity import Workload, require_room
from hgc_fl.emulation.schedule import check_delay_scale
from hgc_fl.emulation.testbed import DeviceForkServer, Testbed
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.traces import Moment
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.events import Notice, Observer
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.locking import lock
from hgc_fl.report.terminal import open_view
from hgc_fl.server.device_data import delete_replicas
from hgc_fl.server.uplink import Uplink
from hgc_fl.training.problem import Problem, code_folder
from hgc_fl.training.resumed_settings import numbered_as_in
from hgc_fl.training.session import Devices, Folders, Session

_ASSUMED_MODEL_BYTES = 8 * MEGABYTE
"""Sizes the brokers where the model is not yet known: an app's strategy starts after they do."""

_CLIENT_MB = {"flwr": 16, "sklearn": 80, "torch": 140, "keras": 220, "tensorflow": 220}
"""The least memory of a script's client, apart from shared code, by the library that it imports."""


@dataclass(frozen=True)
class Options:
    """The flags of `emulate` and `serve` that are not keys of the fleet file.

    Without `out`, nothing is recorded. `wait_s` is how long the devices get to connect.
    `conditions` is what else tells this run from others in a report, such as a server's script.
    `plain` prints lines even on a terminal, where there would be a live view.
    """

    out: Path | None = None
    resume: bool = False
    overwrite: bool = False
    cold_start: bool = False
    wait_s: float = 120.0
    run_config: Mapping[str, Any] = field(default_factory=dict)
    tensorboard: bool = False
    conditions: Mapping[str, Any] = field(default_factory=dict)
    plain: bool = False


@contextmanager
def importing_ahead(fleet: Fleet, app: AppProject | None) -> Iterator[DeviceForkServer | None]:
    """Begin to import an app's libraries for emulated workers, and yield `emulated`'s `early`.

    The server can import the ServerApp meanwhile, which takes as long. Without `app`, do nothing.
    """
    early = DeviceForkServer(fleet, _workload(app)) if app else None
    try:
        yield early
    finally:
        if early and early.alive:  # No device was started, so it need not finish its imports.
            early.close(wait_s=0.01)


@contextmanager
def emulated(
    fleet: Fleet,
    work: Problem | AppProject | None,
    options: Options,
    delay_scale: float,
    early: DeviceForkServer | None = None,
) -> Iterator[Session]:
    """Start the fleet as local processes, yield a session on it, and stop it afterwards.

    `work` is what the workers run. Without it, they start when a strategy says what they are to
    run. `delay_scale` multiplies the emulated delays. `early` is from `importing_ahead`.
    """
    check_delay_scale(fleet, delay_scale)
    if work:
        require_room(fleet, _workload(work))
    problem, app = (work, None) if isinstance(work, Problem) else (None, work)
    with _folder_and_view(fleet, options) as (folder, view), ExitStack() as stack:
        emulation = _Emulation(fleet, app, delay_scale, folder, stack)
        if work:
            emulation.connect(problem, early)
        devices = Devices(
            emulation.connect,
            options.wait_s,
            options.cold_start,
            emulated=True,
            before_round=emulation.play,
            carried_bytes=emulation.carried_bytes,
            conditions={**options.conditions, "delay-scale": delay_scale},
        )
        folders = Folders(folder, options.resume)
        fleet = numbered_as_in(folder.checkpoint if folder else None, fleet)
        yield Session(fleet, view, devices, folders, options.run_config, problem)


@contextmanager
def deployed(kit: ServerKit, problem: Problem | None, options: Options) -> Iterator[Session]:
    """Yield a session on the real devices of the server's `kit`, which is locked meanwhile.

    `problem` is that of gradient training, if it has been loaded already.
    """
    with ExitStack() as stack:
        stack.callback(os.close, lock(kit.folder, "a fleet serves one run at a time, so wait"))
        folder, view = stack.enter_context(_folder_and_view(kit.fleet, options))
        uplink = stack.enter_context(kit.uplink(folder.logs if folder else None))
        memory, folders = kit.folder / "measured", Folders(folder, options.resume)
        if not kit.fleet.with_data:
            delete_replicas(memory)
        devices = Devices(
            lambda _: uplink,
            options.wait_s,
            options.cold_start,
            stamp=kit.stamp,
            memory=memory,
            carried_bytes=uplink.carried_bytes,
            conditions=options.conditions,
        )
        fleet = numbered_as_in(folder.checkpoint if folder else None, kit.fleet)
        yield Session(fleet, view, devices, folders, options.run_config, problem)


class _Emulation:
    """Keeps emulated devices running, and starts them anew if they are to run something else."""

    def __init__(
        self,
        fleet: Fleet,
        app: AppProject | None,
        delay_scale: float,
        folder: RunFolder | None,
        stack: ExitStack,
    ) -> None:
        self._fleet, self._app, self._delay_scale = fleet, app, delay_scale
        self._folder, self._stack = folder, stack
        self._workload: Workload | None = None

    def connect(
        self, problem: Problem | Fleet | None, early: DeviceForkServer | None = None
    ) -> Uplink:
        """Return the uplink to devices that can work on `problem`, or with None run the app.

        The devices are started if they are not yet running that workload. A `Fleet` stands for
        gradient training on the devices' own data, for which the server loads no problem. They are
        forked from `early`, if that is given.
        """
        if not (work := problem or self._app):
            raise InputError(
                "this grid runs no Flower app; pass the app's folder to MqttGrid.emulated"
            )
        if (workload := _workload(work)) != self._workload:
            self._stack.close()
            self._workload, fleet = None, self._fleet
            require_room(fleet, workload)
            testbed = Testbed(fleet, workload, self._delay_scale, self._folder, early)
            self._testbed = self._stack.enter_context(testbed)
            uplink = Uplink(testbed.endpoint(), list(fleet.workers))
            self._uplink, self._workload = self._stack.enter_context(uplink), workload
        return self._uplink

    def play(self, moment: Moment) -> list[Notice]:
        """Follow the fleet file's events and traces up to `moment`, at which a round begins."""
        return self._testbed.play(moment)

    def carried_bytes(self) -> int:
        return self._uplink.carried_bytes()


@contextmanager
def _folder_and_view(fleet: Fleet, options: Options) -> Iterator[tuple[RunFolder | None, Observer]]:
    """Yield the locked run folder, if there is one, and the terminal view.

    A broker's failure inside the block is raised as `RunError`.
    """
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
            yield folder, stack.enter_context(open_view(options.plain))
        except BrokerError as error:
            raise RunError(str(error)) from error


def _workload(work: Problem | Fleet | AppProject) -> Workload:
    """Return what emulated workers need for `work`: its code, its imports and its model's size."""
    if isinstance(work, Fleet):
        heavy = ("torch",) if work.training.task not in IN_NUMPY and find_spec("torch") else ()
        return Workload(_ASSUMED_MODEL_BYTES, heavy, work.training.task, code_folder(work))
    if isinstance(work, Problem):
        size = sum(array.nbytes for array in work.initial.values())
        heavy = ("torch",) if "torch" in sys.modules else ()
        return Workload(size, heavy, work.job.task, work.code)
    source = b"\n".join(path.read_bytes() for path in _client_sources(work))
    imported = {
        name for name in _CLIENT_MB if re.search(rb"(import|from) %b\b" % name.encode(), source)
    }
    return Workload(
        _ASSUMED_MODEL_BYTES,
        ("torch",) if "torch" in imported and find_spec("torch") else (),
        app=work.folder,
        client_scripts=work.client_scripts,
        client_bytes=max(_CLIENT_MB[name] for name in ("flwr", *imported)) * MEGABYTE,
    )


def _client_sources(project: AppProject) -> Iterator[Path]:
    """Return the Python files beside the ClientApp's module, or beside the client's script."""
    if project.client_scripts:
        return Script.of(project.client_scripts[0]).file_in(project.folder).parent.glob("*.py")
    package = project.client_module.rpartition(".")[0].replace(".", "/")
    return (project.folder / package).glob("*.py")
