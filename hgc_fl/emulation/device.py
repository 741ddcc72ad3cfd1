"""An emulated device: the real agent with delays, in a fork of the emulation's fork server."""

import encodings.idna  # noqa: F401  (Python loads it lazily, and every connection needs it.)
import logging
import os
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy.random  # noqa: F401  (NumPy loads it lazily, and every device needs it.)

import device_agents.doctor  # noqa: F401  (An agent loads it for its first reading.)
from device_agents import service, stored
from device_agents.compute.processes.pipe import Pipe
from device_agents.compute.processes.process import start_fork_server_early
from device_agents.kit.settings import GatewaySettings, WorkerSettings
from hgc_fl.emulation.delays import DelayedParts
from hgc_fl.emulation.rates import RateLimits
from hgc_fl.emulation.schedule import Schedule


@dataclass(frozen=True)
class DeviceSpec:
    """All that an emulated device's process is told when it starts."""

    device: str
    settings: WorkerSettings | GatewaySettings
    schedule: Schedule
    rates: RateLimits
    log: Path
    heartbeat_s: float
    niceness: int


def main(pipe: Pipe) -> None:
    """Read a `DeviceSpec` from `pipe`, and run that device's agent until it is ended."""
    os.setpgid(0, os.getppid())  # So it can be ended even if the fork server has been killed.
    with pipe.socket:
        _, (pickled,) = pipe.receive()
    spec: DeviceSpec = pickle.loads(pickled)
    log = os.open(spec.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.environ["HGC_DEVICE"] = spec.device
    os.nice(spec.niceness)
    stored.durable = False
    if getattr(spec.settings, "app", None):
        start_fork_server_early()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    logging.info("%s is process %d", spec.device, os.getpid())
    service.run(spec.settings, DelayedParts(spec.schedule, spec.rates), spec.heartbeat_s)
