"""A broker: can it be reached, do both sides trust each other, and does a publish arrive?"""

from __future__ import annotations

import secrets
import socket
import ssl
import time
from collections.abc import Sequence
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

from device_agents.doctor.report import Check
from device_agents.kit.settings import Endpoint
from device_agents.mqtt.connection import dial, refused_topics

_WAIT_S = 5.0
_RECOPY = "run `hgc-fl deploy`, or provision again and install the new kits on both devices"

# OpenSSL's X509_V_ERR codes.
_WRONG_TIME = (9, 10)
_WRONG_HOST = (62, 64)


def check_broker(
    hop: str, endpoint: Endpoint, topic: str, heard: Sequence[str] = ()
) -> list[Check]:
    """`topic` is for the echo, and `heard` are the topics that the agent subscribes to."""
    name, address = f"{hop} broker", f"{endpoint.host}:{endpoint.port}"
    for path in filter(None, (endpoint.authority, endpoint.certificate, endpoint.key)):
        try:
            path.read_bytes()
        except OSError as error:
            fix = "copy the whole kit, and run as the user who owns it"
            return [Check("certificates", f"{path}: {error.strerror}", fix)]
    try:
        client = dial(endpoint)
    except (OSError, ValueError) as error:
        return [Check(name, f"{address}: {error}", fix_for(error, hop))]
    try:
        found, fix = _echo(client, topic, heard, endpoint)
    finally:
        client.disconnect()
    return [Check(name, f"{address}: {found}", fix)]


def fix_for(error: Exception, hop: str) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_TIME:
            return (
                f"this device's clock says {time.strftime('%Y-%m-%d')}; if that is wrong, set it "
                "or run `sudo timedatectl set-ntp true`, and otherwise provision into a new folder"
            )
        if error.verify_code in _WRONG_HOST:
            return f"the certificate is for another host; correct the fleet file, {_RECOPY}"
        return (
            "another program has that port, ca-file is not the broker's authority, "
            f"or the two kits are from different authorities; for the last, {_RECOPY}"
        )
    if isinstance(error, socket.gaierror):
        return "the name does not resolve; give an IP address as the host, and provision again"
    if isinstance(error, ConnectionRefusedError):
        if hop == "uplink":
            return (
                "nothing listens there; the server's broker is up only during `serve` or `doctor`"
            )
        return "nothing listens there; start the gateway's broker with its start.sh or install.sh"
    if isinstance(error, (ssl.SSLError, ConnectionError)):
        return (
            "TLS failed, so another program has that port, a kit is damaged, "
            f"or only one side is --insecure; for those two, {_RECOPY}"
        )
    return "check the cable or Wi-Fi, the host in the fleet file, and any firewall on that port"


def _echo(client: Client, topic: str, heard: Sequence[str], endpoint: Endpoint) -> tuple[str, str]:
    """Publish to ourselves. A broker acknowledges even a publish that it denies."""
    token = secrets.token_bytes(8)
    logins: list[str] = []
    echoes: list[bytes] = []
    topics, refused = [topic, *heard], ""

    def subscribed(_client: Client, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        nonlocal refused
        refused = refused_topics(topics, reasons)
        if heard:  # Or the models of a run would come here too.
            client.unsubscribe(list(heard))
        client.publish(topic, token, qos=1)

    client.on_connect = lambda _c, _d, _f, reason, _p: logins.append(str(reason))
    client.on_subscribe = subscribed
    client.on_message = lambda _c, _d, message: echoes.append(bytes(message.payload))
    client.subscribe([(name, 1) for name in topics])
    started = time.monotonic()
    while not refused and token not in echoes and time.monotonic() - started < _WAIT_S:
        if client.loop(0.1) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            break
    if refused:
        return f"it refused the subscription to {refused}", "allow that in the broker's access list"
    if token in echoes:
        security = "TLS" if endpoint.tls else "no TLS"
        return f"{security}, a publish came back in {1e3 * (time.monotonic() - started):.0f} ms", ""
    if not logins:
        return (
            "it closed the connection",
            f"it refuses this device: check the broker's clock, or {_RECOPY}",
        )
    if logins != ["Success"]:
        return f"login refused ({logins[0]})", "correct username and password, and provision again"
    return (
        "a publish did not come back",
        f"the broker's access list must allow {topic}; for a broker of a kit, {_RECOPY}",
    )
