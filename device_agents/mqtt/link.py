"""One end of a hop: whole messages to and from named peers, over one MQTT connection.

A link promises only that what arrives is whole. What it cannot send it drops, and the heartbeats
repair the loss. Only a small window of chunks is ever handed to paho, so stale work can be
withdrawn, and a heartbeat never waits long on a slow link.
"""

from __future__ import annotations

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from device_agents.kit.settings import MEGABYTE, Endpoint
from device_agents.mqtt.connection import Connection
from device_agents.protocol.chunks import CHUNK_BYTES, Assembler, Lane, lane_of, split
from device_agents.protocol.messages import (
    Cancel,
    Garbled,
    HandOn,
    Incoming,
    Message,
    Reply,
    Status,
    Work,
)
from device_agents.protocol.ports import EVERYONE, PARENT
from device_agents.protocol.topics import Hop
from device_agents.protocol.wire import WireError

_MAX_WINDOW = 16 * CHUNK_BYTES
_QUICK_S = 0.25
"""The window grows while chunks are acknowledged within this time, and shrinks otherwise."""


@dataclass(frozen=True)
class _Transfer:
    peer: str
    chunks: Iterator[tuple[bytes, bool]]
    short_reply: bool
    message: Message


def _outdates(new: Message, old: Message) -> bool:
    """Messages about one work all travel, but none twice. Those about an earlier work do not."""
    assert isinstance(new, (Work, HandOn, Reply)) and isinstance(old, (Work, HandOn, Reply))
    repeated = type(new) is type(old) and getattr(new, "part", 0) == getattr(old, "part", 0)
    return new.id != old.id or repeated


class Link:
    """Use it only from the thread of the asyncio loop on which it was opened."""

    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        senders: Mapping[str, str],
        topics: Mapping[str, str],
    ) -> None:
        self._endpoint = endpoint
        self._subscriptions = subscriptions
        self._senders = senders
        self._topics = topics
        limit = endpoint.max_message_mb * MEGABYTE
        self._assemblers = {topic: Assembler(limit) for topic in senders}
        self._lanes: list[deque[_Transfer]] = [deque() for _ in Lane]
        self._unacknowledged: deque[tuple[int, float]] = deque()
        self._in_flight = 0
        self._window = 2 * CHUNK_BYTES
        self._transfer = secrets.randbits(32)

    @classmethod
    def to_parent(cls, endpoint: Endpoint, hop: Hop, name: str) -> Link:
        inbound = [hop.broadcast, hop.to_child(name)]
        return cls(
            endpoint, inbound, dict.fromkeys(inbound, PARENT), {PARENT: hop.from_child(name)}
        )

    @classmethod
    def to_children(cls, endpoint: Endpoint, hop: Hop, names: Sequence[str]) -> Link:
        topics = {EVERYONE: hop.broadcast, **{name: hop.to_child(name) for name in names}}
        return cls(endpoint, [hop.from_anyone], {hop.from_child(n): n for n in names}, topics)

    def open(self, deliver: Callable[[str, Incoming], None], greet: Callable[[], None]) -> None:
        """Connect. `deliver` gets each sender and message; `greet` runs on every connection."""
        self._deliver, self._greet = deliver, greet
        self._connection = Connection(self._endpoint, self._subscriptions, self)

    def close(self) -> None:
        self._connection.close()

    @property
    def problem(self) -> str:
        """Why there is no connection, or nothing."""
        return self._connection.problem

    def send(self, peer: str, message: Message) -> None:
        if not self._connection.up:
            return
        lane = lane_of(message)
        if isinstance(message, Status) and self.busy(peer):
            message = replace(message, busy=True)
        elif isinstance(message, Cancel) and not message.parts:
            self.withdraw()
        elif lane in (Lane.ROUND, Lane.TRIAL):
            self._lanes[lane] = deque(
                t for t in self._lanes[lane] if t.peer != peer or not _outdates(message, t.message)
            )
        self._transfer += 1
        short = isinstance(message, Reply) and len(message.body) < CHUNK_BYTES
        self._lanes[lane].append(_Transfer(peer, split(message, self._transfer), short, message))
        self._pump()

    def withdraw(self) -> None:
        """Drop what is still unsent of the current round."""
        self._lanes[Lane.ROUND].clear()

    def busy(self, peer: str) -> bool:
        """Say whether a long message to or from `peer` is on its way."""
        now = time.monotonic()
        topics = [topic for topic, sender in self._senders.items() if sender == peer]
        return any(self._assemblers[topic].receiving(now) for topic in topics) or any(
            transfer.peer in (peer, EVERYONE) for lane in self._lanes for transfer in lane
        )

    def connected(self) -> None:
        for lane in self._lanes:
            lane.clear()
        self._unacknowledged.clear()
        self._in_flight = 0
        self._greet()

    def received(self, topic: str, payload: bytes | bytearray) -> None:
        if topic not in self._senders:
            return
        message: Incoming | None
        try:
            message = self._assemblers[topic].add(payload, time.monotonic())
        except WireError as error:
            message = Garbled(str(error))
        if isinstance(message, Status) and self.busy(self._senders[topic]):
            message = replace(message, busy=True)
        if message is not None:
            self._deliver(self._senders[topic], message)

    def acknowledged(self) -> None:
        if not self._unacknowledged:
            return
        size, sent = self._unacknowledged.popleft()
        self._in_flight -= size
        change = size if time.monotonic() - sent < _QUICK_S else -size
        self._window = min(max(self._window + change, CHUNK_BYTES), _MAX_WINDOW)
        self._pump()

    def _pump(self) -> None:
        for lane, transfers in enumerate(self._lanes):
            while transfers and (lane == Lane.CONTROL or self._in_flight < self._window):
                transfer = transfers.popleft()
                chunk, last = next(transfer.chunks)
                if not last:
                    transfers.appendleft(transfer)
                # Acknowledgements only pace a link, so a short reply on a clear one needs none.
                paced = self._in_flight > 0 or not (transfer.short_reply and last)
                if paced:
                    self._in_flight += len(chunk)
                    self._unacknowledged.append((len(chunk), time.monotonic()))
                self._connection.publish(self._topics[transfer.peer], chunk, paced)
