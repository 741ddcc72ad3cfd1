"""What an agent must know before it connects. A kit stores this as `agent.json`."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

MEGABYTE = 1 << 20


@dataclass(frozen=True)
class Endpoint:
    """A broker's address, and how to log in to it.

    `authority` is the file of trusted certificates. TLS without one trusts the system's.
    """

    host: str
    port: int
    tls: bool = False
    authority: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    username: str | None = None
    password: str | None = None
    prefix: str = "hgc"
    keepalive_s: int = 10
    max_message_mb: int = 256

    @property
    def address(self) -> str:
        """The host and the port, for messages."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Origin:
    """The kit that settings were read from, and the digest that its manifest had then."""

    folder: Path
    digest: str


@dataclass(frozen=True)
class WorkerSettings:
    """A worker's settings. It runs the built-in tasks, those in `tasks`, and the app in `app`."""

    gateway: str
    name: str
    site: Endpoint
    cache: Path
    cache_mb: int = 4096
    tasks: tuple[str, ...] = ()
    code: Path | None = None
    """A folder that is put on the import path, for the modules that `tasks` names."""
    app: Path | None = None
    """The folder of a Flower app, with its `pyproject.toml`."""
    trial: Path | None = None
    """A batch of zeros in the shape of the data, for the doctor's dry run."""
    origin: Origin | None = field(default=None, compare=False)
    data: Path | None = None
    share: str = "device"
    """How far replicas of this device's own `data` may travel, whatever the server asks."""
    client_script: tuple[str, ...] = ()
    """If `app` is a project of scripts: the one that calls `start_client`, and its arguments."""
    client_scripts: tuple[tuple[str, ...], ...] = ()
    """In its place, if each client has a command of its own."""
    states: Path | None = None
    """Where an app's states are stored, if not in the cache, which an emulation deletes."""

    @property
    def client_commands(self) -> tuple[tuple[str, ...], ...]:
        """One command for all clients, or one for each; or none for an app."""
        return (self.client_script,) if self.client_script else self.client_scripts


@dataclass(frozen=True)
class GatewaySettings:
    """A gateway's settings. It listens only to the workers that are named here."""

    name: str
    workers: tuple[str, ...]
    uplink: Endpoint
    site: Endpoint
    cache: Path
    cache_mb: int = 16384
    origin: Origin | None = field(default=None, compare=False)
    data: Path | None = None
    share: str = "device"
    """How far replicas of this device's own `data` may travel, whatever the server asks."""
    states: Path | None = None
    """Where an app's states are stored, if not in the cache, which an emulation deletes."""
