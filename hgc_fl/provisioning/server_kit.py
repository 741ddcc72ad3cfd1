"""The server's kit, opened."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from broker import config
from broker.process import LOOPBACK, Broker, BrokerError, find_mosquitto, listening
from device_agents.doctor.network import check_broker
from device_agents.kit.fingerprint import contents, fingerprint
from device_agents.kit.manifest import Manifest, file_digest
from device_agents.kit.settings import Endpoint
from device_agents.kit.storage import SERVER_FILE, KitError, read_server_endpoint
from device_agents.protocol.messages import Job
from device_agents.protocol.topics import Hop
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet, load_fleet
from hgc_fl.provisioning.files import manifest_of
from hgc_fl.provisioning.kits.sources import Record, user_files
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
            Manifest.read(folder)
        except KitError as error:
            raise InputError(str(error)) from None
        return cls(folder, load_fleet(folder / "fleet.toml", overrides), endpoint)

    @property
    def app(self) -> Path | None:
        return self.folder / "app" if (self.folder / "app").is_dir() else None

    def stamp(self, job: Job) -> Job:
        """Return `job` with the marks by which a worker knows that its code is this kit's."""
        python = fingerprint(self.folder / "code", self.app)
        return job._replace(fingerprint=python, contents=contents(self.folder))

    def changes(self, app: Path | None = None) -> list[str]:
        """Name the user's files that differ from the kits' copies. `app` replaces their source."""
        record, manifest = Record.read(self.folder), Manifest.read(self.folder)
        if not (record and manifest):
            shipped = self.app.rglob("*.py") if app and self.app else ()
            pairs = (
                (path, Path(app or "", path.relative_to(self.folder / "app"))) for path in shipped
            )
            return [
                str(new) for old, new in pairs if file_digest(new) not in ("", file_digest(old))
            ]
        fleet_file = record.locate(record.fleet, self.folder)
        code = [record.locate(path, self.folder) for path in record.code]
        app = app or (record.locate(record.app, self.folder) if record.app else None)
        if app and app.resolve().is_relative_to(self.folder.resolve()):
            app = None
        # The server's kit may be on a machine that has none of the sources.
        here = {"code": code and all(map(Path.exists, code)), "app": app and app.is_dir()}
        files = user_files(
            code if here["code"] else (),
            app if here["app"] else None,
            (self.folder.parent, fleet_file),
        )
        shipped_now = manifest.within([top for top in here if here[top]])
        edited = record.fleet_digest and file_digest(fleet_file) not in ("", record.fleet_digest)
        return [fleet_file.name] * bool(edited) + shipped_now.differences(manifest_of(files))

    @contextmanager
    def broker(self, logs: Path | None = None) -> Iterator[None]:
        """Run the kit's broker, unless it has none or that is running already."""
        settings, port = self.folder / "mosquitto.conf", self.endpoint.port
        with ExitStack() as stack:
            if settings.exists() and listening(port):
                self._require_own_broker()
            elif settings.exists():
                scratch = Path(stack.enter_context(TemporaryDirectory(prefix="hgc-fl-")))
                log, embedded = (logs or scratch) / "broker.log", scratch / "embedded.toml"
                address = LOOPBACK if LOOPBACK in settings.read_text() else ""
                embedded.write_text(config.embedded(port, address, _EMBEDDED_ROUND_BYTES))
                if self.endpoint.tls:
                    broker = Broker("mosquitto", settings, port, log)
                elif find_mosquitto():
                    broker = Broker("mosquitto", settings, port, log, fallback=embedded)
                else:
                    broker = Broker("embedded", embedded, port, log)
                try:
                    stack.enter_context(broker)
                except BrokerError as error:
                    raise RunError(str(error)) from error
            yield

    def _require_own_broker(self) -> None:
        check = check_broker("uplink", self.endpoint, Hop.uplink(self.endpoint.prefix).echo())[-1]
        if check.fix:
            raise RunError(
                f"port {self.endpoint.port} is in use by another program, which does not answer as "
                f"this kit's broker ({check.found}); stop it, or set another port in [network] "
                "and deploy again"
            )

    @contextmanager
    def uplink(self, logs: Path | None = None) -> Iterator[Uplink]:
        with self.broker(logs), Uplink(self.endpoint, list(self.fleet.workers)) as uplink:
            if not uplink.connected.wait(_CONNECT_S):
                raise RunError(
                    f"the broker at {self.endpoint.host}:{self.endpoint.port} did not let the "
                    f"server in within {_CONNECT_S:.0f} s ({uplink.problem}); run `hgc-fl doctor`"
                )
            yield uplink
