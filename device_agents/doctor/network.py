"""Checks a broker: that it is reached, that both sides trust each other, that a publish arrives."""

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
_REDEPLOY = "run `hgc-fl deploy`, or provision again and install the new kits on both devices"

# OpenSSL's X509_V_ERR codes.
_WRONG_TIME = (9, 10)
_WRONG_HOST = (62, 64)


def check_broker(
    hop: str, endpoint: Endpoint, topic: str, subscriptions: Sequence[str] = ()
) -> list[Check]:
    """Log in to a broker, publish to the echo `topic`, and return one check of the outcome.

    `hop` is "site" or "uplink". `subscriptions` are the other topics that must be allowed.
    """
    name, address = f"{hop} broker", endpoint.address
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
        found, fix = _echo_test(client, topic, subscriptions, endpoint)
    finally:
        client.disconnect()
    return [Check(name, f"{address}: {found}", fix)]


def fix_for(error: Exception, hop: str) -> str:
    """Return advice for an `error` in connecting to the broker of `hop` ("site" or "uplink")."""
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_TIME:
            return (
                f"this device's clock says {time.strftime('%Y-%m-%d')}; if that is wrong, set it "
                "or run `sudo timedatectl set-ntp true`, and otherwise provision into a new folder"
            )
        if error.verify_code in _WRONG_HOST:
            return f"the certificate is for another host; correct the fleet file, then {_REDEPLOY}"
        return (
            "another program has that port, ca-file is not the broker's authority, "
            f"or the two kits are from different authorities; in the last case, {_REDEPLOY}"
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
            f"or only one side is --insecure; in the last two cases, {_REDEPLOY}"
        )
    return "check the cable or Wi-Fi, the host in the fleet file, and any firewall on that port"


def _echo_test(
    client: Client, topic: str, subscriptions: Sequence[str], endpoint: Endpoint
) -> tuple[str, str]:
    """Subscribe, publish to ourselves, and return what was found and its fix ("" if all is well).

    Only an echo proves access, since a broker acknowledges even a publish that it denies.
    """
    token = secrets.token_bytes(8)
    logins: list[str] = []
    echoes: list[bytes] = []
    topics, refused = [topic, *subscriptions], ""

    def subscribed(_client: Client, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        nonlocal refused
        refused = refused_topics(topics, reasons)
        if subscriptions:  # Or the models of a run would come here too.
            client.unsubscribe(list(subscriptions))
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
            "the broker closed the connection",
            f"the broker refuses this device; check its clock, or {_REDEPLOY}",
        )
    if logins != ["Success"]:
        return (
            f"login refused ({logins[0]})",
            "correct username and password, and provision again",
        )
    return (
        "a publish did not come back",
        f"the broker's access list must allow {topic}; for a broker of a kit, {_REDEPLOY}",
    )
