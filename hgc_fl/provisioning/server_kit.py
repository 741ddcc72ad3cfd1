"""The server's kit, opened."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from broker import config
from broker.process import LOOPBACK, Broker, BrokerError, find_mosquitto, listening
from device_agents.kit.fingerprint import fingerprint
from device_agents.kit.settings import Endpoint
from device_agents.kit.storage import SERVER_FILE, KitError, read_server_endpoint
from device_agents.protocol.messages import Job
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet, load_fleet
from hgc_fl.server.uplink import Uplink

_CONNECT_S = 20.0
_EMBEDDED_ROUND_BYTES = 64 * config.MEGABYTE


@dataclass(frozen=True)
class ServerKit:
    folder: Path
    fleet: Fleet
    endpoint: Endpoint

    @classmethod
    def open(cls, folder: Path, overrides: Mapping[str, object] | None = None) -> Self:
        """`folder` is the server's kit, or the folder of all kits."""
        if (folder / "server" / SERVER_FILE).exists():
            folder /= "server"
        try:
            endpoint = read_server_endpoint(folder)
        except KitError as error:
            raise InputError(str(error)) from None
        return cls(folder, load_fleet(folder / "fleet.toml", overrides), endpoint)

    @property
    def app(self) -> Path | None:
        return self.folder / "app" if (self.folder / "app").is_dir() else None

    def stamp(self, job: Job) -> Job:
        """Return `job` with the marks by which a worker knows that its code is this kit's."""
        return job._replace(fingerprint=fingerprint(self.folder / "code", self.app))

    def outdated_by(self, app: Path) -> bool:
        """Say whether `app` has changed a Python file since it was put in the kits."""
        for shipped in self.app.rglob("*.py") if self.app else ():
            newer = app / shipped.relative_to(self.folder / "app")
            if newer.exists() and newer.read_bytes() != shipped.read_bytes():
                return True
        return False

    @contextmanager
    def broker(self, logs: Path | None = None) -> Iterator[None]:
        """Run the kit's broker, unless it has none or that is running already."""
        settings, kind, port = self.folder / "mosquitto.conf", "mosquitto", self.endpoint.port
        with ExitStack() as stack:
            if settings.exists() and not listening(port):
                scratch = Path(stack.enter_context(TemporaryDirectory(prefix="hgc-fl-")))
                if not (self.endpoint.tls or find_mosquitto()):
                    address = LOOPBACK if LOOPBACK in settings.read_text() else ""
                    settings, kind = scratch / "embedded.toml", "embedded"
                    settings.write_text(config.embedded(port, address, _EMBEDDED_ROUND_BYTES))
                try:
                    stack.enter_context(
                        Broker(kind, settings, port, (logs or scratch) / "broker.log")
                    )
                except BrokerError as error:
                    raise RunError(str(error)) from error
            yield

    @contextmanager
    def uplink(self, logs: Path | None = None) -> Iterator[Uplink]:
        with self.broker(logs), Uplink(self.endpoint, list(self.fleet.workers)) as uplink:
            if not uplink.connected.wait(_CONNECT_S):
                raise RunError(
                    f"the broker at {self.endpoint.host}:{self.endpoint.port} did not let the "
                    f"server in within {_CONNECT_S:.0f} s ({uplink.problem}); run `hgc-fl doctor`"
                )
            yield uplink
