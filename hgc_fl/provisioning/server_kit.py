"""Opens the server's kit: its fleet, its copy of the user's code, and its broker."""

import fcntl
import logging
import shlex
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Self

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
from hgc_fl.provisioning.kits.sources import Record, data_of, user_files
from hgc_fl.provisioning.seen import FleetUplink, note_silences
from hgc_fl.server.uplink import Uplink

log = logging.getLogger(__name__)

_CONNECT_S = 20.0
_LOCK_WAIT_S = 240.0
_EMBEDDED_ROUND_BYTES = 64 * config.MEGABYTE


@dataclass(frozen=True)
class ServerKit:
    """The server's kit: its folder, the fleet that it was written for, and its broker's address."""

    folder: Path
    fleet: Fleet
    endpoint: Endpoint

    @classmethod
    def open(cls, folder: Path, overrides: Mapping[str, object] | None = None) -> Self:
        """Read the server's kit from `folder`, which may also be the folder of all kits.

        `overrides` replace settings of its fleet file.
        """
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
        """The folder of the kit's Flower app, if it has one."""
        return self.folder / "app" if (self.folder / "app").is_dir() else None

    @property
    def scripts(self) -> tuple[str | None, list[str]]:
        """The flags `--server` and `--client` with which the kits were written."""
        record = Record.read(self.folder)
        return (record.server, record.clients) if record else (None, [])

    def stamp(self, job: Job) -> Job:
        """Return `job` with the digests by which a worker knows that its code is this kit's."""
        python = fingerprint(self.folder / "code", self.app)
        return job._replace(fingerprint=python, contents=contents(self.folder))

    def changes(self, app: Path | None = None) -> list[str]:
        """Return the names of the user's files that have changed since the kits were written.

        `app` is where to look for the app, in place of the recorded folder.
        """
        record, manifest = Record.read(self.folder), Manifest.read(self.folder)
        if not (record and manifest):
            return self.changed_modules(app) if app else []
        fleet_file = record.locate(record.fleet, self.folder)
        app = app or (record.locate(record.app, self.folder) if record.app else None)
        code = [record.locate(path, self.folder) for path in record.code]
        # The server's kit may be on a machine that has none of the sources.
        app = app if app and app.is_dir() else None
        code = code if all(map(Path.exists, code)) else []
        shipped = manifest.within([top for top, found in (("code", code), ("app", app)) if found])
        try:
            left_out = self.folder.parent, fleet_file
            sources = manifest_of(user_files(code, app, left_out, data_of(self.fleet)))
        except InputError as error:  # A source that cannot be read must not keep the kits from use.
            return [str(error).partition(";")[0]]
        edited = record.fleet_digest and file_digest(fleet_file) not in ("", record.fleet_digest)
        changed = shipped.differences(sources)
        return [fleet_file.name, *changed] if edited else changed

    def changed_modules(self, app: Path) -> list[str]:
        """Return the Python files of the kit's app that differ from those in `app`.

        It is for a kit of release 0.1.0, which does not say what was put in it, and for a bundle
        of `flwr run`, which leaves out most other files.
        """
        names = (path.relative_to(self.folder / "app") for path in self.folder.glob("app/**/*.py"))
        return [
            f"app/{name}"
            for name in names
            if file_digest(app / name) not in ("", file_digest(self.folder / "app" / name))
        ]

    @contextmanager
    def broker(self, logs: Path | None = None, briefly: bool = False) -> Iterator[None]:
        """Run the kit's broker within the block, unless it has none or that is running already.

        Its log goes into the folder `logs`. A broker that is run `briefly`, for `doctor` or
        `status`, would end under a run that joined it, so other commands wait for its end.
        """
        settings, port = self.folder / "mosquitto.conf", self.endpoint.port
        with ExitStack() as stack:
            lock = stack.enter_context(self._lock_broker())
            if settings.exists() and listening(port):
                briefly = False
                self._require_own_broker()
            elif settings.exists():
                scratch = Path(stack.enter_context(TemporaryDirectory(prefix="hgc-fl-")))
                output, embedded = (logs or scratch) / "broker.log", scratch / "embedded.toml"
                everywhere = "[::]" if ":" in (self.fleet.network.server_host or "") else ""
                address = LOOPBACK if LOOPBACK in settings.read_text() else everywhere
                embedded.write_text(config.embedded(port, address, _EMBEDDED_ROUND_BYTES))
                if self.endpoint.tls:
                    broker = Broker("mosquitto", settings, port, output)
                elif find_mosquitto():
                    broker = Broker("mosquitto", settings, port, output, fallback=embedded)
                else:
                    broker = Broker("embedded", embedded, port, output)
                try:
                    stack.enter_context(broker)
                except BrokerError as error:
                    raise RunError(str(error)) from error
            if not (briefly and settings.exists()):
                lock.close()
            yield

    def _lock_broker(self) -> IO[bytes]:
        """Wait for the right to start the broker. Return a file that holds it until closed."""
        file, started = (self.folder / SERVER_FILE).open("rb"), time.monotonic()
        for attempt in count():
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if attempt == 20:
                log.warning("waiting for `hgc-fl doctor` or `hgc-fl status` to end")
            if time.monotonic() - started > _LOCK_WAIT_S:
                file.close()
                raise RunError(
                    f"{self.folder} is still in use by `doctor` or `status`; stop that command"
                )
            time.sleep(0.1)
        return file

    def _require_own_broker(self) -> None:
        """Raise `RunError` unless the program on the kit's port answers as this kit's broker."""
        check = check_broker("uplink", self.endpoint, Hop.uplink(self.endpoint.prefix).echo())[-1]
        if check.fix:
            raise RunError(
                f"port {self.endpoint.port} is in use by another program, which does not answer as "
                f"this kit's broker ({check.found}); stop it, or set another port in [network] "
                "and deploy again"
            )

    @contextmanager
    def uplink(self, logs: Path | None = None) -> Iterator[Uplink]:
        """Run the kit's broker if need be, and yield a connection to it."""
        with self.broker(logs), self.connection() as uplink:
            yield uplink

    @contextmanager
    def connection(self) -> Iterator[Uplink]:
        """Yield a connection to the running broker. Afterwards, record who was last heard when."""
        with FleetUplink(self.endpoint, self.fleet, self.folder) as uplink:
            if not uplink.connected.wait(_CONNECT_S):
                raise RunError(
                    f"the broker at {self.endpoint.address} did not let the "
                    f"server in within {_CONNECT_S:.0f} s ({uplink.problem}); "
                    f"run `hgc-fl doctor {shlex.quote(str(self.folder))}`"
                )
            try:
                yield uplink
            finally:
                note_silences(self.folder, uplink.silences())
