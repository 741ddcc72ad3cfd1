"""What the fork server is told about a device that it is to start."""

from dataclasses import dataclass
from pathlib import Path

from device_agents.kit.settings import GatewaySettings, WorkerSettings
from hgc_fl.emulation.delays import Schedule


@dataclass(frozen=True)
class DeviceSpec:
    device: str
    settings: WorkerSettings | GatewaySettings
    schedule: Schedule
    log: Path
