"""Puts a run together, on emulated devices or on real ones."""

import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from broker.process import BrokerError
from device_agents.app_project import AppProject
from device_agents.fingerprint import fingerprint
from device_agents.settings import MEGABYTE
from hgc_fl.descent import Problem, code_folder
from hgc_fl.emulation.testbed import Testbed, Workload, require_memory
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.locking import lock
from hgc_fl.server.session import Session
from hgc_fl.server.uplink import Uplink
from hgc_fl.view import open_view

Running = Iterator[tuple[Uplink, Session]]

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


def read_app(path: Path) -> AppProject:
    folder = (path.parent if path.name == "pyproject.toml" else path).absolute()
    try:
        return AppProject.read(folder)
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(
            f"{folder / 'pyproject.toml'}: {error}; name a Flower app's folder"
        ) from None
    except (KeyError, TypeError):
        raise InputError(
            f"{folder / 'pyproject.toml'}: [tool.flwr.app.components] needs serverapp and clientapp"
        ) from None


@contextmanager
def emulated(
    fleet: Fleet, work: Problem | AppProject, options: Options, delay_scale: float
) -> Running:
    if not 0 <= delay_scale < float("inf"):
        raise InputError(f"--delay-scale = {delay_scale} is not a factor; use 0 or more")
    workload = _workload(fleet, work)
    require_memory(fleet, workload)
    with _session(fleet, options) as session, ExitStack() as stack:
        logs = session.folder.logs if session.folder else None
        testbed = stack.enter_context(Testbed(fleet, workload, delay_scale, logs))
        uplink = stack.enter_context(Uplink(testbed.endpoint(), list(fleet.workers)))
        yield uplink, replace(session, emulated=True, before_round=testbed.play)


@contextmanager
def deployed(kit: ServerKit, options: Options) -> Running:
    with ExitStack() as stack:
        stack.callback(os.close, lock(kit.folder, "a fleet serves one run at a time, so wait"))
        session = stack.enter_context(_session(kit.fleet, options))
        logs = session.folder.logs if session.folder else None
        uplink = stack.enter_context(kit.uplink(logs))
        yield uplink, replace(session, fingerprint=fingerprint(kit.folder / "code", kit.app))


@contextmanager
def _session(fleet: Fleet, options: Options) -> Iterator[Session]:
    with ExitStack() as stack:
        folder = None
        if options.out:
            folder = RunFolder(
                options.out, fleet, resume=options.resume, overwrite=options.overwrite
            )
            stack.enter_context(folder)
        view = stack.enter_context(open_view())
        try:
            yield Session(
                fleet, view, folder, options.run_config, options.wait_s, options.cold_start
            )
        except BrokerError as error:
            raise RunError(str(error)) from error


def _workload(fleet: Fleet, work: Problem | AppProject) -> Workload:
    if isinstance(work, Problem):
        size = sum(array.nbytes for array in work.initial.values())
        modules = ("torch",) if "torch" in sys.modules else ()
        return Workload(size, modules, fleet.training.task, code_folder(fleet))
    torch = ("torch",) if _imports_torch(work) and find_spec("torch") else ()
    return Workload(_APP_MODEL_BYTES, ("device_agents.client_app", *torch), app=work.folder)


def _imports_torch(project: AppProject) -> bool:
    package = project.client_app.partition(":")[0].rpartition(".")[0].replace(".", "/")
    sources = (project.folder / package).glob("*.py")
    return any(re.search(rb"(import|from) torch\b", path.read_bytes()) for path in sources)
