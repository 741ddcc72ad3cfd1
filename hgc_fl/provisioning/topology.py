"""Where each broker is, and who may use which topic on it."""

import re
import socket
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from broker.config import Access
from broker.process import LOOPBACK
from device_agents.protocol.names import device_name, gateway_of
from device_agents.protocol.topics import Hop
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.authority import user_name
from hgc_fl.provisioning.ssh import host_of

SERVER = "server"

_MAX_TOPIC_BYTES = 255
_SERVER_PORT = 8883
_GATEWAY_PORT = 8884
"""Not the server's, so that one machine can be both."""


@dataclass(frozen=True)
class Address:
    """A broker's address. It is `guessed` if the fleet file does not give the host.

    It listens on `port`, to which a router may forward a `public_port`.
    """

    host: str
    port: int
    guessed: bool = False
    public_port: int | None = None

    @property
    def public(self) -> tuple[str, int]:
        """The host and the port that other machines connect to."""
        return self.host, self.public_port or self.port


def addresses(fleet: Fleet, insecure: bool) -> dict[str, Address]:
    """Return the address of the server's broker, and of each gateway's."""
    network = fleet.network
    if network.broker:
        shared = Address(network.broker, network.port or (1883 if insecure else 8883))
        return dict.fromkeys([SERVER, *fleet.workers], shared)
    hosts = {g.name: g.host or (g.ssh and host_of(g.ssh)) for g in fleet.gateways}
    host = network.server_host or _own_host(hosts[fleet.gateways[0].name] or "")
    port = network.port or _SERVER_PORT
    found = {SERVER: Address(host, port, not network.server_host, network.public_port)}
    neighbours: Counter[str] = Counter()
    for gateway in fleet.gateways:
        where = f"{fleet.source}: gateway {gateway.name!r}"
        if not (hosts[gateway.name] or re.fullmatch(r"[A-Za-z0-9-]+", gateway.name)):
            raise InputError(f'{where}: host is missing; add one such as host = "192.168.1.20"')
        host = hosts[gateway.name] or f"{gateway.name.lower()}.local"
        port = gateway.port or _GATEWAY_PORT + neighbours[host]
        neighbours[host] += 1
        own = Address(host, port, not gateway.host, gateway.public_port)
        # A private address means another machine in each site, but a gateway also sees the server.
        rivals = [found[SERVER]] if _is_private(host) else found.values()
        if any(other.public == own.public for other in rivals):
            key = "public-port" if gateway.public_port else "port"
            raise InputError(
                f"{where}: another broker has port {own.public[1]} on {host}; set another {key}"
            )
        found[gateway.name] = own
    return found


def notes_on_shared_addresses(found: Mapping[str, Address]) -> list[str]:
    """Return a note for each address at which several sites' gateways are."""
    names: dict[tuple[str, int], list[str]] = {}
    for name, address in found.items():
        names.setdefault(address.public, []).append(name)
    return [
        f"{' and '.join(own)} are each at {host}, port {port}, and so are taken to be in separate "
        "networks; if they share a machine, give each its own port"
        for (host, port), own in names.items()
        if own[1:] and SERVER not in own
    ]


def check_for_shared_broker(fleet: Fleet) -> None:
    """Raise `InputError` for what cannot work on a lab's own broker."""
    if fleet.network.public_port or any(gateway.public_port for gateway in fleet.gateways):
        raise InputError(
            f"{fleet.source}: public-port is for the kits' own brokers; remove it, and set port "
            "in [network] to the one at which devices reach yours"
        )
    for gateway, workers in fleet.workers.items():
        for worker in workers:
            if len(Hop.site(fleet.network.topic_prefix, gateway).echo(worker)) > _MAX_TOPIC_BYTES:
                raise InputError(
                    f"{fleet.source}: {device_name(gateway, worker)} makes a topic of over "
                    f"{_MAX_TOPIC_BYTES} bytes, which RabbitMQ and others refuse; shorten a name"
                )


def _is_private(host: str) -> bool:
    """Return whether a host is known only within a local network, and is not this machine."""
    try:
        address = ip_address(host)
    except ValueError:
        return host != "localhost" and ("." not in host or host.endswith((".local", ".lan")))
    return not (address.is_global or address.is_loopback)


def check_board_paths(fleet: Fleet) -> list[str]:
    """Check each `data` path that was made absolute on this machine, but is meant for a board.

    Raise `InputError` if it cannot be right, and return a note for each that may be.
    """
    notes = []
    for device, written in fleet.completed_data.items():
        board, site = fleet.boards[device], fleet.boards[gateway_of(device)]
        host = fleet.network.broker or getattr(site, "host", None)
        if host in (LOOPBACK, "localhost") and not board.ssh:
            continue
        what = f"{device}: data = {written!r} is a path on that board"
        if board.ssh or written.startswith("~") or not Path(str(board.data)).exists():
            raise InputError(f'{fleet.source}: {what}; write it in full, as "/srv/readings"')
        notes.append(f"{what}, and is taken to be {board.data} there; if not, write it in full")
    return notes


def _own_host(gateway: str) -> str:
    """Return this machine's address as a gateway would see it, or else its name under mDNS."""
    with suppress(OSError, ValueError):
        address = ip_address(LOOPBACK if gateway == "localhost" else gateway)
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((str(address), _GATEWAY_PORT))  # It picks a route, and sends nothing.
            return str(probe.getsockname()[0])
    return f"{socket.gethostname().partition('.')[0].lower()}.local"


def uplink_access(prefix: str, gateways: list[str]) -> list[Access]:
    """Return the access list of the server's broker."""
    return _hop_access(Hop.uplink(prefix), SERVER, {name: name for name in gateways})


def site_access(prefix: str, gateway: str, workers: tuple[str, ...], relay: bool) -> list[Access]:
    """Return the access list of a gateway's broker.

    With `relay`, the gateway's SuperNode plays the server on this broker, so it has both hops.
    """
    children = {worker: device_name(gateway, worker) for worker in workers}
    entries = _hop_access(Hop.site(prefix, gateway), gateway, children)
    return entries + (_hop_access(Hop.uplink(prefix), gateway, {gateway: gateway}) if relay else [])


def _hop_access(hop: Hop, parent: str, children: dict[str, str]) -> list[Access]:
    """Return who may use which topic of `hop`. `children` maps names in topics to devices."""
    writes = (hop.broadcast, hop.echo(), *map(hop.to_child, children))
    entries = [Access(user_name(parent), (hop.from_anyone, hop.echo()), writes)]
    for name, device in children.items():
        reads = (hop.broadcast, hop.to_child(name), hop.echo(name))
        entries.append(Access(user_name(device), reads, (hop.from_child(name), hop.echo(name))))
    return entries
