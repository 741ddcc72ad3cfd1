"""The server's channel to the gateways under `flwr run`.

It carries our wire messages inside Flower messages, through the SuperLink's `Grid`, to each
gateway's SuperNode. `gateway_app.py` is the other end.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from device_agents.compute.app_project import from_text
from device_agents.protocol import messages as wire
from device_agents.protocol.ports import EVERYONE
from device_agents.protocol.wire import WireError, decode, encode
from hgc_fl.errors import RunError
from hgc_fl.fleet import Fleet, parse_fleet

log = logging.getLogger("flwr")

RECORD = "hgc-fl"
"""The name of the `ConfigRecord` that holds a batch in a Flower message."""
EXCHANGE_S = 15.0
"""A gateway's ClientApp returns after this long at the latest, so that its heartbeats get out."""

_POLL_S = 0.2
_TTL_S = 120.0


def batch_record(messages: Sequence[wire.Message], **extras: str) -> RecordDict:
    """Pack wire messages into the content of one Flower message.

    `extras` are strings that travel beside them by name, such as the gateway's name.
    """
    batch = [b"".join(encode(message)) for message in messages]
    return RecordDict({RECORD: ConfigRecord({"batch": batch, **extras})})


def read_batch(content: RecordDict) -> Iterator[wire.Incoming]:
    """Yield the wire messages in a Flower message's content, with `Garbled` for unreadable ones."""
    for data in cast(list[bytes], content.config_records[RECORD]["batch"]):
        try:
            yield decode(data)
        except WireError as error:
            yield wire.Garbled(str(error))


@dataclass
class _SuperNode:
    """What the server knows of one SuperNode."""

    name: str = ""
    """The name of its gateway, or empty until it has answered."""
    pending_id: str | None = None
    """The id of the Flower message that it has yet to answer."""
    pushed_at: float = -EXCHANGE_S


class RelayChannel:
    """A `Channel` that reaches the gateways through Flower's SuperNodes.

    A SuperNode takes one message at a time, and needs seconds for it. So it gets a batch of wire
    messages and answers with a batch. Meanwhile its next batch gathers here, where newer work
    replaces older, so a slow node builds no backlog. Gateways are known by name, because a
    restarted SuperNode has a new node id.
    """

    silence_s = 4 * EXCHANGE_S
    carries_data = False

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._nodes: dict[int, _SuperNode] = {}
        self._outboxes: dict[str, list[wire.Message]] = {}
        self._received_early: list[tuple[str, wire.Incoming]] = []
        self._introduction: Any = None
        self._last_problem = "no SuperNode has answered"

    def introduce(self, wait_s: float) -> tuple[Fleet, dict[str, Any]]:
        """Wait for the first gateway to answer, and return the fleet and run config that it sends.

        Raise `RunError` if none answers within `wait_s`.
        """
        deadline = time.monotonic() + wait_s
        while self._introduction is None:
            if time.monotonic() > deadline:
                raise RunError(
                    f"no gateway's SuperNode came within {wait_s:.0f} s: {self._last_problem}; "
                    'to do without SuperNodes, make the serverapp "hgc_fl.superlink:app"'
                )
            self._received_early = self.receive()
        fleet = parse_fleet(self._introduction["fleet"], "the gateways' fleet.toml", Path.cwd())
        return fleet, from_text(self._introduction["run-config"])

    def round_trip_s(self, peer: str) -> float:
        """Return 0, since this channel does not measure it."""
        return 0.0

    def send(self, peer: str, message: wire.Message) -> None:
        """Queue a message for the gateway `peer`, and drop queued messages that it makes obsolete.

        `peer` may be `EVERYONE`. Queued messages are sent by `receive`.
        """
        outdated: tuple[type, ...] = ()
        if isinstance(message, wire.Work) or (
            isinstance(message, wire.Cancel) and not message.parts
        ):
            outdated = (wire.Work, wire.Cancel, wire.BackupTask)
        elif isinstance(message, wire.Ping):
            outdated = (wire.Ping,)
        for name in list(self._outboxes) if peer == EVERYONE else [peer]:
            kept = [old for old in self._outboxes[name] if not isinstance(old, outdated)]
            self._outboxes[name] = [*kept, message]

    def receive(self) -> list[tuple[str, wire.Incoming]]:
        """Send the batches that are due, and return what has arrived, as (gateway, message) pairs.

        If nothing has arrived, pause briefly, so that the caller can poll in a loop.
        """
        received, self._received_early = self._received_early, []
        self._nodes = {n: self._nodes.get(n) or _SuperNode() for n in self._grid.get_node_ids()}
        for node_id, node in self._nodes.items():
            self._push_if_due(node_id, node)
        pending = {node.pending_id: node for node in self._nodes.values() if node.pending_id}
        for reply in self._grid.pull_messages(list(pending)) if pending else ():
            if sender := pending.pop(reply.metadata.reply_to_message_id, None):
                sender.pending_id = None
                received += self._read_reply(sender, reply)
        if not received:
            time.sleep(_POLL_S)
        return received

    def _push_if_due(self, node_id: int, node: _SuperNode) -> None:
        """Send a SuperNode its gateway's queued messages, if it is time to.

        An idle node gets work or a plan at once, and otherwise a batch every `EXCHANGE_S`, which
        fetches its heartbeats. A busy node gets a batch only when its last one has gone unanswered
        for `_TTL_S`.
        """
        idle_s = time.monotonic() - node.pushed_at
        batch = self._outboxes.get(node.name, [])
        urgent = any(
            isinstance(message, wire.Work | wire.BackupTask | wire.Assign) for message in batch
        )
        if idle_s > _TTL_S or (not node.pending_id and (urgent or idle_s >= EXCHANGE_S)):
            message = Message(batch_record(batch), node_id, "query", ttl=_TTL_S)
            node.pending_id = next(iter(self._grid.push_messages([message])), None)
            node.pushed_at = time.monotonic()
            batch.clear()

    def _read_reply(self, node: _SuperNode, reply: Message) -> list[tuple[str, wire.Incoming]]:
        """Return the (gateway, message) pairs in a SuperNode's reply, and learn its gateway's name.

        An error reply, or one from another ClientApp, is logged and gives nothing.
        """
        if reply.has_error() or RECORD not in reply.content:
            wrong_app = "its ClientApp is not hgc_fl.flower.gateway_app:app"
            self._last_problem = (reply.error.reason or "") if reply.has_error() else wrong_app
            log.warning("%s: %s", node.name or "a SuperNode", self._last_problem)
            return []
        facts = reply.content.config_records[RECORD]
        self._introduction = self._introduction or facts
        name = str(facts["gateway"])
        for other in self._nodes.values():
            if other.name == name:
                other.name = ""
        node.name = name
        self._outboxes.setdefault(name, [])
        return [(name, message) for message in read_batch(reply.content)]
