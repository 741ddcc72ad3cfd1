"""Reassembles the messages of one peer, and keeps its last model as the base of the next."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Callable, NamedTuple

from device_agents.mqtt.meter import Meter
from device_agents.protocol.blocks import (
    ASKS,
    NO_PARTIAL_MODEL,
    WAITED,
    BaseMissing,
    BlockAssembler,
    Model,
    PartialModel,
    flags_of,
)
from device_agents.protocol.chunks import BLOCKS, RECEIPT, Assembler, Chunk, Lane, seal
from device_agents.protocol.copying import replace
from device_agents.protocol.messages import Incoming, Progress, Reply, Work
from device_agents.protocol.wire import WireError, decode

STALLED_S = 10.0
"""A transfer that has not moved for this long no longer counts as under way."""
_ABANDONED_S = 120.0
_PROGRESS_EVERY_S, _RELAY_PROGRESS_EVERY_S = 0.05, 0.008
_RECEIPT = struct.Struct("<??Q")
_BEGUN = struct.Struct("<QQ")


class Receipt(NamedTuple):
    """A child's confirmation of the chunk at `offset` of a `transfer`.

    `lost` says that the child cannot complete that transfer. With transfer and offset 0, it says
    that the child has reconnected, and lost all that was on its way. `timed` is whether its link's
    rate may be measured. `version` is the whole model that it has, and `begun` a partial one.
    """

    transfer: int
    offset: int
    lost: bool
    timed: bool
    version: int
    begun: PartialModel = NO_PARTIAL_MODEL

    def sealed(self) -> bytes:
        """Return the receipt as an MQTT payload."""
        data = [_RECEIPT.pack(self.lost, self.timed, self.version)]
        if self.begun.blocks:
            data.append(_BEGUN.pack(*self.begun))
        return seal(RECEIPT, self.transfer, self.offset, 0, data)

    @classmethod
    def read(cls, chunk: Chunk) -> Receipt:
        """Parse a chunk of the kind `RECEIPT`, or raise `WireError`."""
        if len(chunk.data) < _RECEIPT.size:
            raise WireError("a chunk is corrupt")
        lost, timed, version = _RECEIPT.unpack_from(chunk.data)
        rest = chunk.data[_RECEIPT.size :]
        begun = (
            PartialModel(*_BEGUN.unpack_from(rest))
            if len(rest) >= _BEGUN.size
            else NO_PARTIAL_MODEL
        )
        return cls(chunk.transfer, chunk.offset, lost, timed, version, begun)


@dataclass
class _Partial:
    """A message that is still arriving, with the times of its first and its latest chunk."""

    parts: Assembler | BlockAssembler
    began: float
    touched: float
    reported_at: float = 0.0

    def abandon(self) -> None:
        """Mark the body as broken, for any code that is already streaming it."""
        if isinstance(self.parts, BlockAssembler):
            self.parts.body.abandon()


class Inbox:
    """Turns the chunks from one peer into messages.

    `deliver` gets each whole message, and now and then the `Progress` of a long reply. A gateway
    sets `relays`, and then gets progress more often, and work as soon as its header is here.
    `answer` gets each chunk that is owed a receipt, and whether its transfer is lost.
    """

    def __init__(
        self,
        peer: str,
        meter: Meter,
        deliver: Callable[[Incoming], None],
        answer: Callable[[Chunk, bool], None],
    ) -> None:
        self.relays = False
        self.model: Model | None = None
        self.begun = NO_PARTIAL_MODEL
        self._begun_model: Model | None = None
        self.in_blocks = False
        """Whether the latest work came in blocks, which shows that the peer reads them too."""
        self._peer, self._meter = peer, meter
        self._deliver, self._answer = deliver, answer
        self._partials: dict[tuple[str, int], _Partial] = {}

    def add(self, topic: str, chunk: Chunk, now: float) -> None:
        """Take a chunk, answer it if it is owed a receipt, and deliver what it completes.

        Raise `WireError` if it is malformed.
        """
        is_short = chunk.kind < BLOCKS and not chunk.offset and len(chunk.data) == chunk.total
        if is_short and not self._partials:
            self._deliver_short(chunk)
            return
        lane = chunk.kind % BLOCKS
        flags = flags_of(chunk) if chunk.kind >= BLOCKS else 0
        partial = self._add_to_message((topic, lane), chunk, now)
        parts = partial.parts if partial else None
        if isinstance(parts, BlockAssembler):
            waited, size = bool(flags & WAITED), len(chunk.data)
            self._meter.count(self._peer, "up", lane, chunk.transfer, size, waited, parts.done, now)
            if parts.done and parts.version:
                self.forget_model()
                self.model = Model(parts.version, parts.body.data)
            elif lane == Lane.ROUND and (begun := parts.begun).blocks:
                self.begun, self._begun_model = begun, Model(parts.version, parts.body.data)
        if flags & ASKS or (chunk.kind >= BLOCKS and (parts is None or parts.done)):
            self._answer(chunk, parts is None)
        if partial:
            self._deliver_ready(partial, now)

    def receiving(self, now: float) -> bool:
        """Return whether a long message is still coming in, and free those that were abandoned."""
        for key in [k for k, p in self._partials.items() if now - p.touched > _ABANDONED_S]:
            self._partials.pop(key).abandon()
        return any(now - partial.touched < STALLED_S for partial in self._partials.values())

    def forget_model(self) -> None:
        """Drop the base model, so that the peer must send the next one in full."""
        self.model, self.begun, self._begun_model = None, NO_PARTIAL_MODEL, None

    def clear(self) -> None:
        """Abandon every message that is still arriving."""
        while self._partials:
            self._partials.popitem()[1].abandon()

    def _deliver_short(self, chunk: Chunk) -> None:
        """Deliver a message that is all in one chunk. Copying it aligns its arrays."""
        message = decode(memoryview(bytearray(chunk.data)))
        if isinstance(message, Work):
            self.in_blocks = False
        self._deliver(message)

    def _add_to_message(self, key: tuple[str, int], chunk: Chunk, now: float) -> _Partial | None:
        """Add `chunk` to the message on its topic and lane (`key`), and return that message.

        Return None if an earlier chunk of it was lost, or if its base model is missing.
        """
        partial = self._partials.pop(key, None)
        kind = BlockAssembler if chunk.kind >= BLOCKS else Assembler
        place = kind, chunk.transfer, chunk.offset
        if partial and (type(partial.parts), partial.parts.transfer, partial.parts.offset) != place:
            partial.abandon()
            partial = None
        if partial is None and chunk.offset:
            return None
        try:
            if partial is None:
                parts = (
                    BlockAssembler(chunk, self.model, not self.relays, self._begun_model)
                    if kind is BlockAssembler
                    else Assembler(chunk)
                )
                partial = _Partial(parts, now, now)
            partial.parts.add(chunk)
        except (BaseMissing, WireError) as error:
            if partial:
                partial.abandon()
            if isinstance(error, WireError):
                raise
            self.forget_model()
            return None
        if not partial.parts.done:
            partial.touched, self._partials[key] = now, partial
        return partial

    def _deliver_ready(self, partial: _Partial, now: float) -> None:
        """Deliver the message if it is whole, or else its progress if it can be streamed.

        Work that was delivered early is completed by a `Progress`.
        """
        parts, message = partial.parts, partial.parts.message
        if isinstance(message, Work):
            self.in_blocks = isinstance(parts, BlockAssembler)
        if isinstance(parts, BlockAssembler) and isinstance(message, (Work, Reply)):
            if not (parts.done or message.probe):
                self._deliver_progress(partial, message, parts.offset / parts.total, now)
            elif parts.done and isinstance(message, Work) and partial.reported_at:
                self._deliver(Progress(message))
            elif parts.done:
                if isinstance(message, Reply) and not message.probe:
                    self._meter.weigh(self._peer, "reply", parts.carried)
                streamed_ms = 1e3 * (now - partial.began)
                self._deliver(replace(message, paced_ms=message.paced_ms + streamed_ms))
        elif message is not None and parts.done:
            self._deliver(message)

    def _deliver_progress(
        self, partial: _Partial, message: Work | Reply, share: float, now: float
    ) -> None:
        """Tell of a message of which `share` has arrived.

        A gateway gets work once, to stream it on. A reply gets a `Progress` at intervals.
        """
        if isinstance(message, Work):
            if self.relays and not partial.reported_at:
                partial.reported_at = now
                self._deliver(message)
        elif now - partial.reported_at > (
            _RELAY_PROGRESS_EVERY_S if self.relays else _PROGRESS_EVERY_S
        ):
            partial.reported_at = now
            self._deliver(Progress(message, (now - partial.began) * (1 / share - 1)))
