"""One end of a hop: messages to and from named peers, over one MQTT connection.

A link promises only that what arrives is whole. What it cannot send it drops, and the heartbeats
repair the loss. Only a small window of chunks is ever handed to paho, so stale work can be
withdrawn, and a heartbeat never waits long on a slow link.

Where both ends can, long messages travel in blocks. A gateway's links then stream them: they
deliver a message while its body is still arriving, and send as much of a body as there is.
"""

from __future__ import annotations

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

from device_agents.kit.settings import MEGABYTE, Endpoint
from device_agents.mqtt.audience import Audience
from device_agents.mqtt.connection import Connection, Will
from device_agents.mqtt.inbox import Inbox, Receipt
from device_agents.mqtt.meter import Meter
from device_agents.mqtt.outbox import Outbox
from device_agents.mqtt.radio import Radio
from device_agents.mqtt.tcp import Tries
from device_agents.mqtt.transfer import BlockTransfer, Transfer
from device_agents.protocol.blocks import NO_BASE, Base, LongMessage, VersionedBody
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.chunks import (
    CHUNK_BYTES,
    RECEIPT,
    Chunk,
    Lane,
    is_of_round,
    split,
    unseal,
)
from device_agents.protocol.copying import replace
from device_agents.protocol.filling import filling_of
from device_agents.protocol.messages import (
    Assign,
    Cancel,
    Closed,
    Garbled,
    Incoming,
    Message,
    Piece,
    Ping,
    Progress,
    Reply,
    Sample,
    Status,
    Work,
)
from device_agents.protocol.ports import EVERYONE, PARENT
from device_agents.protocol.topics import Hop, as_delivered
from device_agents.protocol.wire import WireError

_FAST_BYTES_PER_S = 400e6 / 8
"""On a faster link, one broadcast that the broker copies beats a paced transfer to each child."""

_FAR_S = 0.02
"""Beyond this round trip, the few chunks that a broker keeps in flight do not fill a fast link."""

_LARGE_BODY_BYTES = 8 * CHUNK_BYTES


class Carrier(Protocol):
    """What a link needs of a `Connection`. An emulation wraps one, to add its delays."""

    @property
    def up(self) -> bool: ...
    @property
    def problem(self) -> str: ...
    def publish(self, topic: str, payload: bytes, acknowledged: bool) -> None: ...
    def take_tries(self) -> Tries: ...
    def waited_s(self) -> float: ...
    def close(self) -> None: ...


class Link:
    """Sends and receives whole messages between a parent and its children, at one of the two ends.

    `senders` maps each incoming topic to its peer, and `topics` each peer to its outgoing topic.
    With `shared`, all peers share one network link. `echo` is a child's topic that only it reads.

    Before it is opened, a gateway sets `relays`, and an emulation `connect`, `timed` and
    `take_tries`. Use it only from the thread of the asyncio loop on which it was opened.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        senders: Mapping[str, str],
        topics: Mapping[str, str],
        shared: bool = False,
        echo: str = "",
    ) -> None:
        self.relays = False
        """Whether to deliver work and replies as soon as their headers are here, to stream them."""
        self.timed = True
        """Whether the parent should measure this link's rate."""
        self.connect: Callable[[Endpoint, Sequence[str], Link], Carrier] = Connection
        self.take_tries: Callable[[], Tries] = lambda: self._connection.take_tries()
        self.carried_bytes = 0
        """Of the rounds' and probes' messages, both ways. A broadcast counts for each child."""
        self._endpoint = endpoint
        self._subscriptions = subscriptions
        self._senders = {**{as_delivered(t): peer for t, peer in senders.items()}, **senders}
        self._topics = topics
        self._meter = Meter(shared)
        self._outbox = Outbox(self._publish, self._meter, shared)
        self._inboxes = {
            peer: Inbox(
                peer,
                self._meter,
                partial(self._on_message, peer),
                partial(self._send_receipt, peer),
            )
            for peer in set(senders.values())
        }
        self._audience = Audience(list(topics))
        self._transfer = secrets.randbits(32)
        self._timer: asyncio.TimerHandle | None = None
        self._connection_id = 0
        self._echo, self._radio = echo, Radio()
        self._wake_timer: asyncio.TimerHandle | None = None
        self._in_run = False

    @classmethod
    def to_parent(cls, endpoint: Endpoint, hop: Hop, name: str) -> Link:
        """Return the link of the child `name` to its parent."""
        inbound = [hop.broadcast, hop.to_child(name)]
        senders, topics = dict.fromkeys(inbound, PARENT), {PARENT: hop.from_child(name)}
        return cls(endpoint, inbound, senders, topics, echo=hop.echo(name))

    @classmethod
    def to_children(cls, endpoint: Endpoint, hop: Hop, names: Sequence[str]) -> Link:
        """Return a parent's link to its children. Those of a site share one network link."""
        topics = {EVERYONE: hop.broadcast, **{name: hop.to_child(name) for name in names}}
        senders = {hop.from_child(name): name for name in names}
        is_site = hop != Hop.uplink(endpoint.prefix)
        return cls(endpoint, [hop.from_all(names)], senders, topics, is_site)

    def open(self, deliver: Callable[[str, Incoming], None], greet: Callable[[], None]) -> None:
        """Connect. `deliver` gets each sender and message; `greet` runs on every connection."""
        self._deliver, self._greet = deliver, greet
        self._loop = asyncio.get_running_loop()
        self._outbox.timed = self.timed
        for inbox in self._inboxes.values():
            inbox.relays = self.relays
        self._connection = self.connect(self._endpoint, self._subscriptions, self)

    def close(self) -> None:
        if self._wake_timer:
            self._wake_timer.cancel()
        self._connection.close()

    @property
    def problem(self) -> str:
        """Why there is no connection, or "" if there is one."""
        return self._connection.problem

    def send(self, peer: str, message: Message) -> None:
        """Queue `message` for `peer`, and send what may go now. While disconnected, drop it."""
        if not self._connection.up:
            return
        if isinstance(message, Status):
            message = self._with_link_state(message)
        elif isinstance(message, Cancel) and not message.parts:
            self._outbox.withdraw(message.id if message.lasting else 0, peer)
        elif isinstance(message, Ping):
            self._audience.keep(message.plans)
        elif isinstance(message, Assign):
            self._audience.note_assignment(peer, message)
        if isinstance(message, (Work, Reply, Piece)) and self._is_long(peer, message):
            if (filling := filling_of(message.body)) is not None:
                filling.wake = self._pump
            for transfer in self._long_transfers(peer, message):
                self._outbox.add(transfer)
        else:
            self._outbox.add(Transfer(peer, message, self._next_transfer_number()))
        self._pump()

    def withdraw(self, lasting: int = 0) -> None:
        """Drop what is still unsent of the current round, or of the `lasting` work of this id."""
        self._outbox.withdraw(lasting, PARENT)

    def busy(self, peer: str) -> bool:
        """Return whether a long message to or from `peer` is on its way."""
        now = time.monotonic()
        return self._outbox.sending(peer, now) | self._inboxes[peer].receiving(now)

    def round_trip_s(self, peer: str) -> float:
        """Return the time to `peer` and back, without queues, or 0 if that is not known yet.

        A child measures the way to its broker, which usually runs on its parent.
        """
        return self._outbox.round_trip_s if peer == PARENT else self._audience.round_trip_s(peer)

    def silences(self, having: Capability = Capability.NONE) -> dict[str, float]:
        """Return for how many seconds each child with that capability has been silent."""
        return self._audience.silences(time.monotonic(), having)

    def connected(self) -> None:
        """Start afresh on a new connection: drop all unfinished transfers, and greet the peers."""
        self._outbox.clear()
        for peer, inbox in self._inboxes.items():
            inbox.clear()
            if inbox.in_blocks:
                self._send_receipt(peer, Chunk(RECEIPT, 0, 0, 0, memoryview(b"")), lost=True)
        self._greet()

    def received(self, topic: str, payload: bytes | bytearray) -> None:
        """Take one MQTT payload. One that is malformed is delivered as `Garbled`."""
        if (peer := self._senders.get(topic)) is None:
            return
        try:
            chunk = unseal(payload, self._endpoint.max_message_mb * MEGABYTE)
            if chunk.kind == RECEIPT:
                self._on_receipt(peer, Receipt.read(chunk))
            else:
                self.carried_bytes += len(payload) if is_of_round(payload) else 0
                self._inboxes[peer].add(topic, chunk, time.monotonic())
        except WireError as error:
            self._deliver(peer, Garbled(str(error)))
        self._radio.note_traffic(time.monotonic())

    def acknowledged(self) -> None:
        """Take the broker's acknowledgement of a chunk, which makes room for more."""
        self._outbox.acknowledged(time.monotonic())
        self._pump()

    def new_will(self) -> Will | None:
        """Return a child's last will for a new connection, or None for a parent.

        It is a `Cancel` with the connection's id, which parents of earlier releases ignore.
        """
        if PARENT not in self._topics:
            return None
        self._connection_id = 1 + secrets.randbits(52)
        chunk, _ = next(split(Cancel(self._connection_id), self._next_transfer_number()))
        return Will(self._topics[PARENT], chunk)

    def _with_link_state(self, status: Status) -> Status:
        """Return a child's heartbeat with what only its link knows, such as its packet loss."""
        sent, failed = self.take_tries()
        counted = (Sample("", "tries", 0.0, sent, failed=failed),) if sent and self._in_run else ()
        busy = status.busy or self.busy(PARENT)
        return replace(status, busy=busy, connection=self._connection_id, transfers=counted)

    def _follow_run(self, message: Incoming) -> None:
        """Tell from the parent's messages whether a run is on, and whether the radio sleeps."""
        now = time.monotonic()
        if isinstance(message, Ping):
            self._radio.note_ping(message.sent_at, self._connection.waited_s(), now)
            self._in_run = bool(message.plans)
            if not message.plans:
                self._radio.note_end_of_run()
        elif isinstance(message, (Assign, Work)):
            self._in_run = True
            self._radio.note_work(now)
        if not self._wake_timer:
            self._radio.note_traffic(now)
            self._keep_radio_awake()

    def _keep_radio_awake(self) -> None:
        """Send a byte to the echo topic if the radio would doze, and set the next timer."""
        now = time.monotonic()
        if self._radio.next_traffic_at(now) <= now + 1e-3:
            self._connection.publish(self._echo, b".", False)
            self._radio.note_traffic(now)
        at = self._radio.next_traffic_at(now)
        self._wake_timer = self._loop.call_at(at, self._keep_radio_awake) if at < math.inf else None

    def _on_message(self, peer: str, message: Incoming) -> None:
        """Update the link's state from an incoming message, and deliver it.

        A heartbeat gains this end's measurements, and a child's last will becomes `Closed`.
        """
        if peer == PARENT:
            self._follow_run(message)
        if isinstance(message, Status):
            if self._audience.hear(peer, message, time.monotonic()):
                self._outbox.forget(peer)
            counted = (sample for sample in message.transfers if sample.kind == "tries")
            transfers = (*self._meter.drain(peer), *counted)
            message = replace(message, busy=message.busy or self.busy(peer), transfers=transfers)
        elif isinstance(message, Cancel) and peer != PARENT:
            if not self._audience.is_on(peer, message.id):
                return  # The child has connected again since.
            self._outbox.forget(peer)
            message = Closed()
        elif isinstance(message, Progress):
            self._outbox.note_reply(time.monotonic())
        elif isinstance(message, Ping) and not message.plans:
            self._inboxes[peer].forget_model()
        elif (isinstance(message, Work) and not self.timed) or (
            isinstance(message, Reply) and message.paced_ms and not self._audience.is_timed(peer)
        ):
            message = replace(message, paced_ms=0.0)
        self._deliver(peer, message)

    def _send_receipt(self, peer: str, chunk: Chunk, lost: bool) -> None:
        """Confirm a chunk from the parent, and say which model is here. Only children do so."""
        if peer == PARENT:
            inbox = self._inboxes[peer]
            version = inbox.model.version if inbox.model else 0
            receipt = Receipt(chunk.transfer, chunk.offset, lost, self.timed, version, inbox.begun)
            self._publish(peer, receipt.sealed(), False)

    def _on_receipt(self, peer: str, receipt: Receipt) -> None:
        """Take a child's receipt. If it could not use a delta, send it the whole model."""
        self._audience.note_receipt(peer, receipt)
        if receipt.lost and not (receipt.transfer or receipt.offset):
            self._outbox.forget(peer)
        lost = self._outbox.confirm(peer, receipt, time.monotonic())
        if isinstance(lost, BlockTransfer) and isinstance(lost.message, Work) and lost.base.exists:
            whole = self._block_transfer(peer, [peer], lost.message, lost.versioned, NO_BASE)
            self._outbox.add(whole, first=True)
        self._pump()

    def _is_long(self, peer: str, message: LongMessage) -> bool:
        """Return whether a message should travel in blocks, if its receiver reads those.

        Small files come in dozens, so for a far child they are paced like one long message.
        """
        is_far_piece = isinstance(message, Piece) and peer != PARENT and self._is_far(peer)
        return len(message.body) > (0 if is_far_piece else CHUNK_BYTES)

    def _long_transfers(self, address: str, message: LongMessage) -> list[Transfer]:
        """Return the transfers that carry a long message to `address`.

        They are in blocks for receivers that read those. A broadcast becomes one transfer for each
        child if any child is slow, or if only some read blocks.
        """
        audience, body = self._audience, message.body
        if address == PARENT:
            if not self._inboxes[PARENT].in_blocks:
                return [Transfer(address, message, self._next_transfer_number())]
            # What a probe has computed is never used, so it travels as zeros.
            versioned = (
                VersionedBody(body, 0)
                if getattr(message, "probe", False)
                else VersionedBody.without_zeros(body)
            )
            return [self._block_transfer(address, [], message, versioned, NO_BASE)]
        plan = getattr(message, "plan", 0)
        names = audience.present(plan, time.monotonic()) if address == EVERYONE else [address]
        block_readers = [name for name in names if audience.reads_blocks(name)]
        if not block_readers:
            return [Transfer(address, message, self._next_transfer_number())]
        versioned = (
            audience.next_version(body) if isinstance(message, Work) else VersionedBody(body, 1)
        )

        def in_blocks(address: str, children: Sequence[str]) -> Transfer:
            base = audience.base(children) if isinstance(message, Work) else NO_BASE
            return self._block_transfer(address, children, message, versioned, base)

        if block_readers == names and not any(self._is_slow(name, message) for name in names):
            return [in_blocks(address, names)]
        return [
            in_blocks(name, [name])
            if name in block_readers
            else Transfer(name, message, self._next_transfer_number())
            for name in names
        ]

    def _block_transfer(
        self,
        address: str,
        children: Sequence[str],
        message: LongMessage,
        versioned: VersionedBody,
        base: Base,
    ) -> Transfer:
        """Return a transfer in blocks, which `children` are to confirm.

        One to a single child is paced, unless it is part of a round on a fast link.
        """
        number, now = self._next_transfer_number(), time.monotonic()
        transfer = BlockTransfer(address, message, number, versioned, base, children, now)
        if address in children:
            transfer.paced = transfer.lane != Lane.ROUND or self._is_slow(address, message)
        return transfer

    def _is_slow(self, child: str, message: LongMessage) -> bool:
        """Return whether the link to `child` is so slow, or so far, that `message` must be paced.

        Heartbeats would queue behind a large model, so for one a link counts as slow until
        measured.
        """
        if self._is_far(child):
            return True
        if (rate := self._meter.rate(child)) == math.inf:
            return len(message.body) > _LARGE_BODY_BYTES and self._audience.is_timed(child)
        return rate < _FAST_BYTES_PER_S

    def _is_far(self, child: str) -> bool:
        """Return whether a child's round trip is long, and is not that of a crowded emulation."""
        return self._audience.round_trip_s(child) > _FAR_S and self._audience.is_timed(child)

    def _next_transfer_number(self) -> int:
        self._transfer = self._transfer % (2**32 - 1) + 1
        return self._transfer

    def _publish(self, address: str, chunk: bytes, acknowledged: bool) -> None:
        self._connection.publish(self._topics[address], chunk, acknowledged)
        self._radio.note_traffic(now := time.monotonic())
        if is_of_round(chunk):
            copies = len(self._audience.present(0, now)) if address == EVERYONE else 1
            self.carried_bytes += copies * len(chunk)

    def _pump(self) -> None:
        """Send every chunk that may go now, and set a timer for those that pacing holds back."""
        wake_at = self._outbox.pump(time.monotonic())
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(wake_at, self._pump) if wake_at else None
