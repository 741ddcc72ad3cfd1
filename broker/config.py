"""Writes configuration files for Mosquitto and for the embedded broker."""

from collections.abc import Iterable
from dataclasses import dataclass

MEGABYTE = 1 << 20

SCRIPT = "broker.sh"
"""In a kit, it starts Mosquitto with the configuration that suits its version."""

_PACKET_BYTES = 128 << 10
"""Twice a chunk. The broker drops a client that sends more, before it allocates the memory."""

_MOSQUITTO_TLS = """\
cafile ca.crt
certfile broker.crt
keyfile broker.key
crlfile revoked.crl
require_certificate true
use_identity_as_username true
acl_file access.acl
"""


@dataclass(frozen=True)
class Access:
    """The topics that the holder of one certificate may use."""

    user: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]


def access_list(entries: Iterable[Access]) -> str:
    """Return a Mosquitto access list. Whatever it does not name is denied."""
    users: dict[str, list[str]] = {}
    for entry in entries:
        lines = users.setdefault(entry.user, [f"user {entry.user}"])
        lines += [f"topic read {topic}" for topic in entry.reads]
        lines += [f"topic write {topic}" for topic in entry.writes]
    return "".join("\n".join(lines) + "\n\n" for lines in users.values())


def mosquitto(port: int, address: str, queue_bytes: int, *, tls: bool = False) -> str:
    """Return a Mosquitto configuration. An empty `address` means every interface.

    With `tls`, the certificates and the access list are read from the working directory.
    """
    return f"""\
listener {port} {address}
{_MOSQUITTO_TLS if tls else "allow_anonymous true"}
# Started by root, Mosquitto would become a user who cannot read these files.
# Started by anyone else, as the systemd unit does, it ignores this line.
user root
persistence false
log_dest stderr
set_tcp_nodelay true
max_packet_size {_PACKET_BYTES}
# A short window keeps the keepalive working behind a large model on a slow link.
max_inflight_messages 8
max_queued_messages 0
max_queued_bytes {queue_bytes}
""".replace(" \n", "\n")


def with_access_plugin(configuration: str) -> str:
    """Return a Mosquitto configuration whose access list a plugin reads, as version 3 needs."""
    return configuration.replace("acl_file ", "plugin mosquitto_acl_file.so\nplugin_opt_acl_file ")


def embedded(port: int, address: str, round_bytes: int) -> str:
    """Return the embedded broker's (rumqttd's) configuration.

    It loses chunks unless its log holds a few rounds, each of which sends `round_bytes`.
    """
    return f"""\
id = 0

[router]
max_connections = 20000
max_outgoing_packet_count = 200
max_segment_size = {max(MEGABYTE, round_bytes)}
max_segment_count = 6

[v4.1]
name = "hgc"
listen = "{address or "0.0.0.0"}:{port}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 10000
max_payload_size = {_PACKET_BYTES}
max_inflight_count = 100
dynamic_filters = true
"""
