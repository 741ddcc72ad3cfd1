"""Writes the kits. Writing them again keeps every identity that is still in the fleet."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from broker import config
from broker.process import LOOPBACK
from device_agents.compute.app_project import AppProject
from device_agents.kit.settings import MEGABYTE, Endpoint, GatewaySettings, WorkerSettings
from device_agents.kit.storage import AGENT_FILE, SERVER_FILE, dump_settings
from device_agents.protocol.arrays import pack
from device_agents.tasks.registry import BUILT_IN
from hgc_fl.data import load_dataset
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, dump_fleet
from hgc_fl.provisioning import topology
from hgc_fl.provisioning.authority import Authority
from hgc_fl.provisioning.files import agent_zipapp, copy_code, write_secret, write_template
from hgc_fl.provisioning.topology import SERVER
from hgc_fl.training.problem import code_folder

_AUTHORITY = ".authority"
_CACHE = Path("cache")
_SHAPES = {"digits": (1, 8, 8), "mnist": (1, 28, 28), "fashion-mnist": (1, 28, 28)}
_SHAPES["cifar10"] = (3, 32, 32)
_OPTIONAL = (
    *("ca.crt", "device.crt", "device.key", "broker.crt", "broker.key", "revoked.crl"),
    *("access.acl", "mosquitto.conf", "hgc-broker.service", "fleet.toml"),
)


@dataclass(frozen=True)
class Choices:
    insecure: bool = False
    supernodes: bool = False
    app: AppProject | None = None
    include: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Provisioned:
    kits: dict[str, Path]
    notes: list[str]


def provision(fleet: Fleet, out: Path, choices: Choices) -> Provisioned:
    return _Writer(fleet, out, choices).write()


class _Writer:
    def __init__(self, fleet: Fleet, out: Path, choices: Choices) -> None:
        self._fleet, self._out, self._choices = fleet, out, choices
        self._network = network = fleet.network
        self._notes: list[str] = []
        self._password = network.password or os.environ.get("HGC_PASSWORD")
        self._check()
        self._addresses = topology.addresses(fleet, choices.insecure)
        self._code = self._code_to_ship()
        self._trial = _trial_batch(fleet)
        self._zipapp = agent_zipapp()
        out.mkdir(parents=True, exist_ok=True)
        private = not (choices.insecure or network.broker)
        self._authority = Authority(out / _AUTHORITY) if private else None

    def write(self) -> Provisioned:
        if self._authority and (
            count := self._authority.revoke_others([SERVER, *self._fleet.devices])
        ):
            self._notes.append(
                f"{count} removed device(s) are shut out once the server and the gateways run "
                "from their new kits"
            )
        kits = {SERVER: self._server()}
        for gateway, workers in self._fleet.workers.items():
            kits[gateway] = self._gateway(gateway, workers)
            kits |= {f"{gateway}/{worker}": self._worker(gateway, worker) for worker in workers}
        for name, address in self._addresses.items():
            if address.guessed and not (name == SERVER and self._choices.supernodes):
                key = "server-host in [network]" if name == SERVER else "its host"
                self._notes.append(f"{name} is taken to be at {address.host}; if not, set {key}")
        if self._choices.insecure:
            self._notes.append("with --insecure, anyone on the network can read and forge messages")
        return Provisioned(kits, self._notes)

    def _check(self) -> None:
        network, source, out = self._network, self._fleet.source, self._out
        if network.username and not self._password:
            raise InputError(f"{source}: network: password is missing; add it, or set HGC_PASSWORD")
        if not network.broker and (network.username or network.ca_file):
            raise InputError(f"{source}: network: username and ca-file need broker; add its host")
        if network.ca_file and not Path(network.ca_file).is_file():
            raise InputError(f"{source}: network: ca-file {network.ca_file} is missing; correct it")
        if self._choices.supernodes and not self._choices.app:
            raise InputError("--supernodes runs a Flower app; add --app DIR")
        if (out / SERVER / "broker.key").exists() and not (out / _AUTHORITY).exists():
            raise InputError(f"{out} has kits but no {_AUTHORITY}; restore it, or use a new --out")
        for path in self._choices.include:
            if not path.exists():
                raise InputError(f"--include {path}: no such file or folder; correct the path")
        sources = [self._fleet.folder, *([self._choices.app.folder] if self._choices.app else [])]
        if any(folder.resolve().is_relative_to((out / SERVER).resolve()) for folder in sources):
            raise InputError(
                f"{out / SERVER} is about to be rewritten; provision from the originals"
            )

    def _code_to_ship(self) -> list[Path]:
        task, sources = self._fleet.training.task, [p.absolute() for p in self._choices.include]
        top = task.partition(":")[0].partition(".")[0]
        if folder := code_folder(self._fleet):
            sources.append(folder / top if (folder / top).is_dir() else folder / f"{top}.py")
        elif task not in BUILT_IN:
            self._notes.append(f"{top} is not beside the fleet file, so install it on every worker")
        return list(dict.fromkeys(sources))

    def _server(self) -> Path:
        kit = self._folder(SERVER, SERVER, with_code=True)
        self._write_fleet(kit)
        write_secret(kit / SERVER_FILE, dump_settings(self._endpoint(SERVER, own=True)).encode())
        access = topology.uplink_access(self._network.topic_prefix, list(self._fleet.workers))
        self._write_broker(kit, SERVER, access)
        return kit

    def _gateway(self, name: str, workers: tuple[str, ...]) -> Path:
        kit, relay = self._folder(f"{name}/gateway", name), self._choices.supernodes
        site = self._endpoint(name, own=True)
        uplink = site if relay else self._endpoint(SERVER)
        limit = self._network.gateway_cache_mb
        self._write_agent(kit, GatewaySettings(name, workers, uplink, site, _CACHE, limit))
        access = topology.site_access(self._network.topic_prefix, name, workers, relay)
        self._write_broker(kit, name, access)
        if not self._network.broker:
            write_template(kit / "hgc-broker.service", "unit.service", role="gateway", broker=True)
        if relay:
            self._write_fleet(kit)
        return kit

    def _worker(self, gateway: str, name: str) -> Path:
        kit = self._folder(f"{gateway}/{name}", f"{gateway}/{name}", with_code=True)
        (kit / "trial.bin").write_bytes(self._trial)
        settings = WorkerSettings(
            gateway,
            name,
            self._endpoint(gateway),
            _CACHE,
            self._network.worker_cache_mb,
            tasks=(self._fleet.training.task,),
            code=Path("code") if self._code else None,
            app=Path("app") if self._choices.app else None,
            trial=Path("trial.bin"),
        )
        self._write_agent(kit, settings)
        return kit

    def _folder(self, place: str, device: str, with_code: bool = False) -> Path:
        kit = self._out / place
        present = {path.name for path in kit.glob("*")}
        if present & {"code", "app", "fleet.toml"} and not present & {AGENT_FILE, SERVER_FILE}:
            raise InputError(f"{kit} holds files that are not a kit's; use another --out")
        kit.mkdir(parents=True, exist_ok=True)
        for name in _OPTIONAL:
            (kit / name).unlink(missing_ok=True)
        for name in ("code", "app"):
            shutil.rmtree(kit / name, ignore_errors=True)
        if with_code and self._code:
            copy_code(self._code, kit / "code", self._out)
        if with_code and self._choices.app:
            copy_code(self._choices.app.folder.iterdir(), kit / "app", self._out)
        if self._authority:
            (kit / "ca.crt").write_bytes(self._authority.certificate)
            self._write_identity(kit / "device", device)
        elif self._network.ca_file:
            shutil.copy(self._network.ca_file, kit / "ca.crt")
        return kit

    def _endpoint(self, broker: str, own: bool = False) -> Endpoint:
        address, network = self._addresses[broker], self._network
        host = LOOPBACK if own and not network.broker else address.host
        endpoint = replace(self._fleet.endpoint(host, address.port), tls=not self._choices.insecure)
        if self._authority or network.ca_file:
            endpoint = replace(endpoint, authority=Path("ca.crt"))
        if self._authority:
            return replace(endpoint, certificate=Path("device.crt"), key=Path("device.key"))
        return replace(
            endpoint, username=network.username, password=network.username and self._password
        )

    def _write_agent(self, kit: Path, settings: WorkerSettings | GatewaySettings) -> None:
        role = "worker" if isinstance(settings, WorkerSettings) else "gateway"
        broker = role == "gateway" and not self._network.broker
        write_secret(kit / AGENT_FILE, dump_settings(settings).encode())
        (kit / "agent.pyz").write_bytes(self._zipapp)
        (kit / "agent.pyz").chmod(0o755)
        write_template(kit / f"hgc-{role}.service", "unit.service", role=role, broker=False)
        for script in ("install.sh", "start.sh"):
            write_template(kit / script, script, role=role, broker=broker)

    def _write_broker(self, kit: Path, device: str, access: list[config.Access]) -> None:
        if self._network.broker:
            return
        address = self._addresses[device]
        listen = LOOPBACK if address.host in (LOOPBACK, "localhost") else ""
        queue_bytes = 2 * self._network.max_message_mb * MEGABYTE
        text = config.mosquitto(address.port, listen, queue_bytes, tls=bool(self._authority))
        (kit / "mosquitto.conf").write_text(text)
        if self._authority:
            self._write_identity(
                kit / "broker", device, list(dict.fromkeys([address.host, LOOPBACK]))
            )
            (kit / "revoked.crl").write_bytes(self._authority.revocation_list())
            write_secret(kit / "access.acl", config.access_list(access).encode())

    def _write_identity(self, stem: Path, device: str, hosts: list[str] | None = None) -> None:
        assert self._authority
        identity = self._authority.identity(device, hosts or ())
        stem.with_suffix(".crt").write_bytes(identity.certificate)
        write_secret(stem.with_suffix(".key"), identity.key)

    def _write_fleet(self, kit: Path) -> None:
        text = dump_fleet(self._fleet, "The fleet that these kits were written for.")
        (kit / "fleet.toml").write_text(text, encoding="utf-8")


def _trial_batch(fleet: Fleet) -> bytes:
    """Return two samples of zeros. A public dataset is not downloaded just for its shape."""
    if shape := _SHAPES.get(fleet.training.dataset):
        x, y, classes = np.zeros((2, *shape), np.float32), np.zeros(2, np.int64), 10
    else:
        data = load_dataset(fleet.training.dataset)
        x, y = (np.zeros((2, *a.shape[1:]), a.dtype) for a in (data.train_x, data.train_y))
        classes = data.classes
    return pack({"x": x, "y": y, "classes": np.array(classes)})
