"""An MQTT connection on an asyncio loop, which reconnects for as long as it is open.

Every attempt gets a new paho client and a new client id. So nothing stale is ever sent again, and a
half-open connection that the broker still holds does not block the new one.
"""

from __future__ import annotations

import asyncio
import logging
import secrets
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from device_agents.kit.settings import Endpoint
from device_agents.mqtt.tcp import Tries, seconds_since_data, tries_of
from device_agents.protocol.chunks import CHUNK_BYTES

log = logging.getLogger(__name__)

_FIRST_RETRY_S = 0.1
_MAX_RETRY_S = 2.0
_EVENTS_PER_TURN = 16


class Will(NamedTuple):
    """MQTT's last will: what the broker publishes for a client whose connection ends."""

    topic: str
    payload: bytes


class Listener(Protocol):
    """The callbacks through which a `Connection` reports to its owner."""

    def connected(self) -> None: ...
    def received(self, topic: str, payload: bytes | bytearray) -> None: ...
    def acknowledged(self) -> None:
        """The broker has acknowledged one publish that asked for that."""

    def new_will(self) -> Will | None:
        """Return the last will for the next attempt to connect, if there is to be one."""


def dial(endpoint: Endpoint, will: Will | None = None) -> Client:
    """Open a socket to the broker and ask to log in. This blocks, and may raise `OSError`."""
    client = Client(CallbackAPIVersion.VERSION2, f"hgc-{secrets.token_hex(9)}", clean_session=True)
    client.max_inflight_messages_set(0)
    client.on_socket_open = _disable_nagle
    if endpoint.tls:
        context = ssl.create_default_context(cafile=endpoint.authority)
        # Python 3.13 turns this on, and then refuses most authorities that were made by hand.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if endpoint.certificate:
            context.load_cert_chain(endpoint.certificate, endpoint.key)
        client.tls_set_context(context)
    if endpoint.username:
        client.username_pw_set(endpoint.username, endpoint.password)
    if will:
        client.will_set(*will, qos=1)
    client.connect(endpoint.host, endpoint.port, endpoint.keepalive_s)
    return client


def refused_topics(topics: Sequence[str], reasons: Sequence[Any]) -> str:
    """Return the `topics` that the broker refused, joined by commas. `reasons` is its answer."""
    return ", ".join(topic for topic, reason in zip(topics, reasons) if reason.is_failure)


def _disable_nagle(_client: Client, _data: Any, sock: Any) -> None:
    """Make the socket send short packets at once."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Connection:
    """A connection to one broker that subscribes to `topics`, and reconnects when it is lost.

    `up` says whether it is subscribed, and `problem` why it is not. Use it only from its loop's
    thread. The listener is never called from inside paho.
    """

    def __init__(self, endpoint: Endpoint, topics: Sequence[str], listener: Listener) -> None:
        self.up = False
        self.problem = ""
        self._endpoint = endpoint
        self._topics = topics
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._client: Client | None = None
        self._will: Will | None = None
        self._tries = Tries()
        self._descriptor = -1
        self._writing = False
        self._read_a_full_chunk = False
        self._closed = False
        self._retry_s = _FIRST_RETRY_S
        self._unacknowledged: set[int] = set()
        self._events: list[Callable[[], None]] = []
        self._connect()
        self._keep_alive()

    def publish(self, topic: str, payload: bytes, acknowledged: bool) -> None:
        """Publish `payload`, with QoS 1 if it is to be `acknowledged`. While down, drop it."""
        if self._client and self.up:
            sent = self._client.publish(topic, payload, qos=int(acknowledged))
            if acknowledged:
                self._unacknowledged.add(sent.mid)
            self._follow_paho()

    def take_tries(self) -> Tries:
        """Return how many TCP packets were sent, and how many lost, since the last call."""
        if not (self._client and (sock := self._client.socket())):
            return Tries()
        before, self._tries = self._tries, tries_of(sock)
        return Tries(self._tries.sent - before.sent, self._tries.failed - before.failed)

    def waited_s(self) -> float:
        """Return how long ago the kernel last received data on this connection."""
        return seconds_since_data(self._client.socket()) if self._client else 0.0

    def close(self) -> None:
        """Publish the last will, disconnect, and stop reconnecting."""
        self._closed = True
        if self._client:
            self._unwatch()
            if self._will:  # After a proper goodbye, the broker would not.
                self._client.publish(*self._will)
            self._client.disconnect()
            self._drop("closed")

    def _connect(self) -> None:
        """Start one attempt to connect. It blocks, so it runs in a thread."""

        def attempt() -> None:
            outcome: Client | Exception
            try:
                outcome = dial(self._endpoint, self._will)
            except (OSError, ValueError) as error:
                outcome = error
            with suppress(RuntimeError):  # The loop has been closed meanwhile.
                self._loop.call_soon_threadsafe(self._take_client, outcome)

        if not self._closed:
            self._will = self._listener.new_will()
            threading.Thread(target=attempt, name="hgc-dial", daemon=True).start()

    def _take_client(self, client: Client | Exception) -> None:
        """Take an attempt's outcome: watch the new client's socket, or retry after an error."""
        if isinstance(client, Exception):
            self._drop(str(client))
            return
        self._client, self._tries = client, Tries()
        self._unacknowledged.clear()
        sock = client.socket()
        if sock is None or self._closed:
            self._drop("the broker closed the connection")
            return
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        self._descriptor = sock.fileno()
        self._loop.add_reader(self._descriptor, self._read)
        self._follow_paho()

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        if reason.is_failure:
            refusal = f"the broker refused the login: {reason}"
            self._events.append(lambda: self._log_problem(refusal))
        else:
            client.subscribe([(topic, 1) for topic in self._topics])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        if refused := refused_topics(self._topics, reasons):
            problem = f"the broker refused the subscription to {refused}; "
            problem += "allow it in the broker's access list"
            self._events.append(lambda: self._drop(problem))
        else:
            self._events.append(self._subscribed)

    def _on_publish(self, _client: Client, _data: Any, number: int, *_: Any) -> None:
        if number in self._unacknowledged:
            self._unacknowledged.remove(number)
            self._events.append(self._listener.acknowledged)

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._read_a_full_chunk = len(message.payload) >= CHUNK_BYTES
        self._events.append(lambda: self._listener.received(message.topic, message.payload))

    def _subscribed(self) -> None:
        """Mark the connection as up, and tell the listener."""
        self.up, self.problem, self._retry_s = True, "", _FIRST_RETRY_S
        log.info("connected to %s", self._endpoint.address)
        self._listener.connected()

    def _read(self) -> None:
        """Read the chunks that have arrived, up to a limit, and then call the listener.

        Each turn of the loop writes several chunks. A gateway that is short of CPU and read only
        one would fall behind its uplink, and leave that idle.
        """
        while client := self._client:
            self._read_a_full_chunk = False
            client.loop_read()
            sock = client.socket()
            decrypted_more = isinstance(sock, ssl.SSLSocket) and sock.pending()
            reads_on = self._read_a_full_chunk and len(self._events) < _EVENTS_PER_TURN
            if not (decrypted_more or reads_on):
                break
        events, self._events = self._events, []
        if self._client and self._client.socket() is None:
            self._unwatch()
        try:
            for event in events:
                event()
        finally:
            self._follow_paho()

    def _write(self) -> None:
        if self._client:
            self._client.loop_write()
            self._follow_paho()

    def _keep_alive(self) -> None:
        """Let paho send its keepalive pings, and schedule the next call."""
        if not self._closed:
            self._loop.call_later(self._endpoint.keepalive_s / 4, self._keep_alive)
        if self._client:
            self._client.loop_misc()
            self._follow_paho()

    def _follow_paho(self) -> None:
        """After any call into paho, drop a dead connection, or wait to write if paho has data."""
        if self._client is None:
            return
        if self._client.socket() is None:
            self._drop(self.problem or "the connection was lost")
        elif self._client.want_write() != self._writing:
            self._writing = not self._writing
            if self._writing:
                self._loop.add_writer(self._descriptor, self._write)
            else:
                self._loop.remove_writer(self._descriptor)

    def _unwatch(self) -> None:
        """Stop the loop from watching the socket."""
        if self._descriptor >= 0:
            for remove in (self._loop.remove_writer, self._loop.remove_reader):
                with suppress(OSError):  # paho has closed the socket already.
                    remove(self._descriptor)
        self._descriptor, self._writing = -1, False

    def _drop(self, problem: str) -> None:
        """Close the socket, and unless the connection is closed, log `problem` and retry later."""
        self._unwatch()
        if self._client and (sock := self._client.socket()):
            sock.close()
        self._client, self.up = None, False
        if not self._closed:
            self._log_problem(problem)
            self._loop.call_later(self._retry_s, self._connect)
            self._retry_s = min(1.5 * self._retry_s, _MAX_RETRY_S)

    def _log_problem(self, problem: str) -> None:
        """Record why the connection is down, and log it unless it is the same as before."""
        if problem != self.problem:
            log.warning("%s: %s", self._endpoint.address, problem)
        self.problem = problem
