"""Writes the kits of the server, of each gateway and of each worker."""

import os
import shlex
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from broker import config
from broker.process import LOOPBACK
from device_agents.kit.environment import NO_PIP, REQUIREMENTS_FILE
from device_agents.kit.manifest import file_digest
from device_agents.kit.settings import MEGABYTE, Endpoint, GatewaySettings, WorkerSettings
from device_agents.kit.storage import AGENT_FILE, SERVER_FILE, dump_settings
from device_agents.protocol.arrays import pack
from device_agents.protocol.names import device_name, is_worker
from device_agents.shards.readers import some
from device_agents.tasks.registry import BUILT_IN
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, dump_fleet
from hgc_fl.fleet.sources import with_data
from hgc_fl.fleet.tables import Board, GatewayTable, WorkerTable
from hgc_fl.provisioning import topology
from hgc_fl.provisioning.authority import Authority
from hgc_fl.provisioning.files import PROGRAM, SECRET, File, agent_zipapp, write_kit
from hgc_fl.provisioning.kits.ignoring import keep_private
from hgc_fl.provisioning.kits.members import earlier_fleet, keep_names
from hgc_fl.provisioning.kits.requirements import check_for_superlink, requirements
from hgc_fl.provisioning.kits.sources import (
    RECORD_FILE,
    Choices,
    Record,
    data_of,
    relative,
    user_files,
)
from hgc_fl.provisioning.project import PROJECT_FILE, project_id
from hgc_fl.provisioning.topology import SERVER
from hgc_fl.training.problem import code_folder, dataset_of

_AUTHORITY = ".authority"
_PLUGIN_SETTINGS = "mosquitto-3.conf"
_CACHE = Path("cache")
_SCRIPTS = ("install.sh", "uninstall.sh", "start.sh")
_SHAPES = {"digits": (1, 8, 8), "mnist": (1, 28, 28), "fashion-mnist": (1, 28, 28)}
_SHAPES["cifar10"] = (3, 32, 32)

Files = dict[str, File]


@dataclass(frozen=True)
class Provisioned:
    """The result of `provision`: each kit's folder by device, and notes for the user."""

    kits: dict[str, Path]
    notes: list[str]
    fleet: Fleet
    """With the names that the kits have."""
    kept_names: dict[str, str]
    """The names in the kits, by those in the fleet file, where the two differ."""


def provision(fleet: Fleet, out: Path, choices: Choices) -> Provisioned:
    """Write the kits of the server and of all devices into `out`, or raise `InputError`."""
    return _Writer(fleet, out, choices).write()


class _Writer:
    """Writes one fleet's kits. Making it checks the input, and gathers the kits' shared files."""

    def __init__(self, fleet: Fleet, out: Path, choices: Choices) -> None:
        self._earlier = earlier_fleet(out / SERVER)
        path_notes = topology.check_board_paths(fleet)
        fleet, self._kept_names = keep_names(fleet, self._earlier)
        self._fleet, self._out, self._choices = fleet, out, choices
        self._network = network = fleet.network
        self._notes = path_notes
        self._password = network.password or os.environ.get("HGC_PASSWORD")
        self._check_input()
        self._addresses = topology.addresses(fleet, choices.insecure)
        self._code = self._code_to_ship()
        app = choices.app.folder if choices.app else None
        self._user_files = user_files(self._code, app, (out, Path(fleet.source)), data_of(fleet))
        project = choices.app
        self._clients = project.client_scripts if project else ()
        needed = requirements(fleet.training.task, self._user_files, project)
        self._requirements = needed.lines
        self._notes += needed.notes
        self._dry_run_file = File.of(_dry_run_batch(fleet))
        self._zipapp = File.of(agent_zipapp(), PROGRAM)
        self._folders = {SERVER: out / SERVER}
        self._folders |= {d: out / (d if is_worker(d) else f"{d}/gateway") for d in fleet.devices}
        for kit in self._folders.values():
            present = {path.name for path in kit.glob("*")}
            if present & {"code", "app", "fleet.toml"} and not present & {AGENT_FILE, SERVER_FILE}:
                raise InputError(f"{kit} holds files that are not a kit's; use another --out")
        out.mkdir(parents=True, exist_ok=True)
        self._notes += keep_private(out, [SERVER, *fleet.workers, _AUTHORITY])
        private = not (choices.insecure or network.broker)
        self._authority = Authority(out / _AUTHORITY) if private else None

    def write(self) -> Provisioned:
        """Revoke the certificates of removed devices, and write every kit."""
        if self._authority:
            self._authority.revoke_others([SERVER, *self._fleet.devices])
        self._link_kept_names()
        parts = {}
        for gateway in self._fleet.gateways:
            site = {
                device_name(gateway.name, w.name): self._worker_files(gateway, w)
                for w in gateway.worker
            }
            for device, files in {gateway.name: self._gateway_files(gateway), **site}.items():
                parts[device] = write_kit(self._folders[device], files).parts()
        write_kit(self._folders[SERVER], self._server_files(parts))
        self._add_notes()
        return Provisioned(self._folders, self._notes, self._fleet, self._kept_names)

    def _add_notes(self) -> None:
        """Add notes on removed devices, kept names, guessed addresses, omitted data and TLS."""
        before = self._earlier.devices if self._earlier else []
        if removed := [device for device in before if device not in self._folders]:
            effect = "shut out" if self._authority else "ignored"
            self._notes.append(
                f"removed {', '.join(removed)}: {effect} once the server and the gateways run "
                "from their new kits"
            )
        for name, kept in self._kept_names.items():
            self._notes.append(f"{name} keeps the name {kept}, and with it its kit")
        for name, address in self._addresses.items():
            if address.guessed and not (name == SERVER and self._choices.supernodes):
                key = "server-host in [network]" if name == SERVER else "its host"
                self._notes.append(f"{name} is taken to be at {address.host}; if not, set {key}")
        self._notes += topology.notes_on_shared_addresses(self._addresses)
        shipped = [*self._code, self._choices.app.folder] if self._choices.app else self._code
        inside = [p.name for p in data_of(self._fleet) if not set(shipped).isdisjoint(p.parents)]
        if inside:
            self._notes.append(f"no kit has {some(inside, 3)}: put each `data` on its own device")
        if self._choices.insecure:
            self._notes.append("with --insecure, anyone on the network can read and forge messages")

    def _link_kept_names(self) -> None:
        """Link each kit that kept an earlier name to the name that the fleet file gives it."""
        for kit in self._folders.values():
            for link in {
                kit.with_name(f"{kit.name}-1"),
                kit.with_name(kit.name.removesuffix("-1")),
            }:
                if link.is_symlink() and link.readlink() == Path(kit.name):
                    link.unlink()
        for name, kept in self._kept_names.items():
            link = self._out / name
            if (link / AGENT_FILE).exists() and not link.is_symlink():
                shutil.rmtree(link)  # The kit of a device that was removed earlier.
            if link.parent.is_dir() and not os.path.lexists(link):
                link.symlink_to(Path(kept).name)

    def _check_input(self) -> None:
        """Raise `InputError` for settings, flags or folders from which no kits can be written."""
        network, source, out = self._network, self._fleet.source, self._out
        if network.username and not self._password:
            raise InputError(f"{source}: network: password is missing; add it, or set HGC_PASSWORD")
        if not network.broker and (network.username or network.ca_file):
            raise InputError(
                f"{source}: network: username and ca-file are for a broker of your own; "
                "set broker to its host, or remove them"
            )
        if network.broker:
            topology.check_for_shared_broker(self._fleet)
        if network.ca_file and not Path(network.ca_file).is_file():
            raise InputError(f"{source}: network: ca-file {network.ca_file} is missing; correct it")
        if self._choices.supernodes and not self._choices.app:
            raise InputError("--supernodes needs a Flower app; add --app DIR")
        if (app := self._choices.app) and (self._choices.supernodes or app.is_for_superlink):
            if app.client_scripts:
                raise InputError("`flwr run` cannot run scripts; leave --supernodes out")
            check_for_superlink(app.folder / "pyproject.toml")
        if (out / SERVER / "broker.key").exists() and not (out / _AUTHORITY).exists():
            raise InputError(f"{out} has kits but no {_AUTHORITY}; restore it, or use a new --out")
        for path in self._choices.include:
            if not path.exists():
                raise InputError(f"--include {path}: no such file or folder; correct the path")
        sources = [self._fleet.folder, *([self._choices.app.folder] if self._choices.app else [])]
        if any(folder.resolve().is_relative_to((out / SERVER).resolve()) for folder in sources):
            raise InputError(
                f"{out / SERVER} is about to be rewritten; provision from the original fleet file "
                "and app, and not from their copies in that kit"
            )

    def _code_to_ship(self) -> list[Path]:
        """Return the paths for the kits' folder `code`: those of `--include`, and the task's."""
        task, sources = self._fleet.training.task, [p.absolute() for p in self._choices.include]
        top = task.partition(":")[0].partition(".")[0]
        if folder := code_folder(self._fleet):
            sources.append(folder / top if (folder / top).is_dir() else folder / f"{top}.py")
        elif task not in BUILT_IN:
            self._notes.append(f"{top} is not beside the fleet file, so install it on every worker")
        return list(dict.fromkeys(sources))

    def _server_files(self, parts: dict[str, dict[str, str]]) -> Files:
        """Return the server's kit. `parts` has the digests of the parts of each device's kit."""
        kit, choices, source = self._folders[SERVER], self._choices, Path(self._fleet.source)
        clients = [shlex.join(command) for command in self._clients]
        record = Record(
            str(kit.resolve()),
            relative(source, kit),
            file_digest(source) if source.is_file() else "",
            relative(choices.app.folder.resolve(), kit) if choices.app else None,
            [relative(path, kit) for path in choices.include],
            [relative(path, kit) for path in self._code],
            choices.supernodes,
            parts,
            shlex.join(choices.app.server_script) if choices.app and clients else None,
            clients[0] if len(clients) == 1 else clients or None,
        )
        access = topology.uplink_access(self._network.topic_prefix, list(self._fleet.workers))
        return {
            SERVER_FILE: File.of(dump_settings(self._endpoint(SERVER, own=True)).encode(), SECRET),
            RECORD_FILE: File.of(record.dump()),
            "fleet.toml": self._fleet_file(),
            **self._credential_files(SERVER),
            **self._broker_files(SERVER, access),
            **self._user_files,
        }

    def _gateway_files(self, gateway: GatewayTable) -> Files:
        name, workers = gateway.name, tuple(worker.name for worker in gateway.worker)
        relay, site = self._choices.supernodes, self._endpoint(name, own=True)
        uplink = site if relay else self._endpoint(SERVER)
        limit = self._network.gateway_cache_mb
        settings = GatewaySettings(name, workers, uplink, site, _CACHE, limit)
        files = self._agent_files(name, gateway, with_data(settings, gateway))
        access = topology.site_access(self._network.topic_prefix, name, workers, relay)
        files |= self._broker_files(name, access)
        if not self._network.broker:
            unit = File.from_template("unit.service", role="gateway", broker=True)
            files["hgc-broker.service"] = unit
        if relay:
            files["fleet.toml"] = self._fleet_file()
        return files

    def _worker_files(self, gateway: GatewayTable, worker: WorkerTable) -> Files:
        # A router seldom forwards a port to those behind it.
        is_beside_broker = bool(gateway.public_port and worker.ssh and worker.ssh == gateway.ssh)
        settings = WorkerSettings(
            gateway.name,
            worker.name,
            self._endpoint(gateway.name, own=is_beside_broker),
            _CACHE,
            self._network.worker_cache_mb,
            tasks=(self._fleet.training.task,),
            code=Path("code") if self._code else None,
            app=Path("app") if self._choices.app else None,
            trial=Path("trial.bin"),
            client_script=self._clients[0] if len(self._clients) == 1 else (),
            client_scripts=self._clients if len(self._clients) > 1 else (),
        )
        files = self._agent_files(
            device_name(gateway.name, worker.name), worker, with_data(settings, worker)
        )
        if self._requirements:
            files[REQUIREMENTS_FILE] = _text_file(*self._requirements)
        return {**files, "trial.bin": self._dry_run_file, **self._user_files}

    def _endpoint(self, broker: str, own: bool = False) -> Endpoint:
        """Return how to reach the broker of the server or of a gateway, which `broker` names.

        With `own`, it is for that machine itself, which reaches its kit's broker over loopback.
        """
        address, network = self._addresses[broker], self._network
        where = (LOOPBACK, address.port) if own and not network.broker else address.public
        endpoint = replace(self._fleet.endpoint(*where), tls=not self._choices.insecure)
        if self._authority or network.ca_file:
            endpoint = replace(endpoint, authority=Path("ca.crt"))
        if self._authority:
            return replace(endpoint, certificate=Path("device.crt"), key=Path("device.key"))
        return replace(
            endpoint, username=network.username, password=network.username and self._password
        )

    def _agent_files(
        self, device: str, board: Board, settings: WorkerSettings | GatewaySettings
    ) -> Files:
        """Return the files that every device's kit has: settings, agent, scripts and credentials.

        Names and paths lie in files of their own, and never in a script or a unit.
        """
        role = "worker" if isinstance(settings, WorkerSettings) else "gateway"
        broker = role == "gateway" and not self._network.broker
        values = {"role": role, "broker": broker, "port": settings.site.port, "no_pip": NO_PIP}
        return {
            AGENT_FILE: File.of(dump_settings(settings).encode(), SECRET),
            "agent.pyz": self._zipapp,
            "device.txt": _text_file(device),
            PROJECT_FILE: _text_file(project_id(self._out)),
            **({"python.txt": _text_file(board.python)} if board.python else {}),
            f"hgc-{role}.service": File.from_template("unit.service", role=role, broker=False),
            **{script: File.from_template(script, **values) for script in _SCRIPTS},
            **self._credential_files(device),
        }

    def _broker_files(self, device: str, access: list[config.Access]) -> Files:
        """Return the files of the Mosquitto that `device` runs. With a lab's own broker, none."""
        if self._network.broker:
            return {}
        address = self._addresses[device]
        listen = LOOPBACK if address.host in (LOOPBACK, "localhost") else ""
        queue_bytes = 2 * self._network.max_message_mb * MEGABYTE
        text = config.mosquitto(address.port, listen, queue_bytes, tls=bool(self._authority))
        files = {"mosquitto.conf": File.of(text.encode())}
        files[config.SCRIPT] = File.from_template(config.SCRIPT, plugin_settings=_PLUGIN_SETTINGS)
        if self._authority:
            files[_PLUGIN_SETTINGS] = File.of(config.with_access_plugin(text).encode())
            files |= self._identity_files(
                "broker", device, list(dict.fromkeys([address.host, LOOPBACK]))
            )
            files["revoked.crl"] = File.of(self._authority.revocation_list())
            files["access.acl"] = File.of(config.access_list(access).encode(), SECRET)
        return files

    def _credential_files(self, device: str) -> Files:
        """Return the authority that `device` trusts, and any certificate and key of its own."""
        if self._authority:
            return {
                "ca.crt": File.of(self._authority.certificate),
                **self._identity_files("device", device),
            }
        ca_file = self._network.ca_file
        return {"ca.crt": File.of(Path(ca_file).read_bytes())} if ca_file else {}

    def _identity_files(self, stem: str, device: str, hosts: list[str] | None = None) -> Files:
        """Return `stem`.crt and `stem`.key: a client's identity, or with `hosts` a broker's."""
        assert self._authority
        identity = self._authority.identity(device, hosts or ())
        return {
            f"{stem}.crt": File.of(identity.certificate),
            f"{stem}.key": File.of(identity.key, SECRET),
        }

    def _fleet_file(self) -> File:
        """Return the fleet, with its workers' kept names, as the kits' `fleet.toml`."""
        return File.of(
            dump_fleet(self._fleet, "The fleet that these kits were written for.").encode()
        )


def _text_file(*lines: str) -> File:
    return File.of("".join(f"{line}\n" for line in lines).encode())


def _dry_run_batch(fleet: Fleet) -> bytes:
    """Return two samples of zeros in the data's shape, packed, for the doctor's dry run.

    A public dataset is not downloaded just for its shape.
    """
    if fleet.with_data:  # Only the devices know its shape.
        return pack({})
    if shape := _SHAPES.get(fleet.training.dataset):
        x, y, classes = np.zeros((2, *shape), np.float32), np.zeros(2, np.int64), 10
    else:
        data = dataset_of(fleet)
        x, y = (np.zeros((2, *a.shape[1:]), a.dtype) for a in (data.train_x, data.train_y))
        classes = data.classes
    return pack({"x": x, "y": y, "classes": np.array(classes)})
