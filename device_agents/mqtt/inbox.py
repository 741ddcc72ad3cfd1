"""Puts together what one peer sends, and keeps its last model as the base of the next."""

from __future__ import annotations

import struct
from dataclasses import dataclass, replace
from typing import Callable, NamedTuple

from device_agents.mqtt.meter import Meter
from device_agents.protocol.blocks import (
    ASKS,
    NOT_BEGUN,
    WAITED,
    BaseMissing,
    Begun,
    Joiner,
    Model,
    flags_of,
)
from device_agents.protocol.chunks import BLOCKS, RECEIPT, Assembler, Chunk, Lane, seal
from device_agents.protocol.messages import Incoming, Progress, Reply, Work
from device_agents.protocol.wire import WireError

STALLED_S = 10.0
_ABANDONED_S = 120.0
_REPORT_S, _RELAY_S = 0.05, 0.008
_RECEIPT = struct.Struct("<??Q")
_BEGUN = struct.Struct("<QQ")


class Receipt(NamedTuple):
    """A child's answer to a chunk. It has the model `version`, and has `lost` the transfer.

    Transfer and offset 0 with `lost` say that it has reconnected, and lost all that was on its way.
    """

    transfer: int
    offset: int
    lost: bool
    timed: bool
    version: int
    begun: Begun = NOT_BEGUN

    def sealed(self) -> bytes:
        data = [_RECEIPT.pack(self.lost, self.timed, self.version)]
        if self.begun.blocks:
            data.append(_BEGUN.pack(*self.begun))
        return seal(RECEIPT, self.transfer, self.offset, 0, data)

    @classmethod
    def read(cls, chunk: Chunk) -> Receipt:
        if len(chunk.data) < _RECEIPT.size:
            raise WireError("a chunk is corrupt")
        lost, timed, version = _RECEIPT.unpack_from(chunk.data)
        rest = chunk.data[_RECEIPT.size :]
        begun = Begun(*_BEGUN.unpack_from(rest)) if len(rest) >= _BEGUN.size else NOT_BEGUN
        return cls(chunk.transfer, chunk.offset, lost, timed, version, begun)


@dataclass
class _Partial:
    parts: Assembler | Joiner
    began: float
    touched: float
    reported_at: float = 0.0

    def abandon(self) -> None:
        if isinstance(self.parts, Joiner):
            self.parts.body.abandon()


class Inbox:
    """`deliver` gets each whole message, and now and then the `Progress` of a long reply.

    With `relays` it gets that more often, and gets work as soon as its header is here.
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
        self.begun = NOT_BEGUN
        self._begun_model: Model | None = None
        self.in_blocks = False
        """Whether the latest work came in blocks, which shows that the peer reads them too."""
        self._peer, self._meter = peer, meter
        self._deliver, self._answer = deliver, answer
        self._partials: dict[tuple[str, int], _Partial] = {}

    def add(self, topic: str, chunk: Chunk, now: float) -> None:
        """Take a chunk, or raise `WireError`."""
        lane = chunk.kind % len(Lane)
        flags = flags_of(chunk) if chunk.kind >= BLOCKS else 0
        partial = self._extended((topic, lane), chunk, now)
        parts = partial.parts if partial else None
        if isinstance(parts, Joiner):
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
            self._hand_over(partial, now)

    def receiving(self, now: float) -> bool:
        """Say whether a long message is still coming in, and free those that never will."""
        for key in [k for k, p in self._partials.items() if now - p.touched > _ABANDONED_S]:
            self._partials.pop(key).abandon()
        return any(now - partial.touched < STALLED_S for partial in self._partials.values())

    def forget_model(self) -> None:
        self.model, self.begun, self._begun_model = None, NOT_BEGUN, None

    def clear(self) -> None:
        while self._partials:
            self._partials.popitem()[1].abandon()

    def _extended(self, key: tuple[str, int], chunk: Chunk, now: float) -> _Partial | None:
        """Add `chunk` to its message, or return None if some of that has been lost."""
        partial = self._partials.pop(key, None)
        kind = Joiner if chunk.kind >= BLOCKS else Assembler
        place = kind, chunk.transfer, chunk.offset
        if partial and (type(partial.parts), partial.parts.transfer, partial.parts.offset) != place:
            partial.abandon()
            partial = None
        if partial is None and chunk.offset:
            return None
        try:
            if partial is None:
                parts = (
                    Joiner(chunk, self.model, not self.relays, self._begun_model)
                    if kind is Joiner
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

    def _hand_over(self, partial: _Partial, now: float) -> None:
        parts, message = partial.parts, partial.parts.message
        if isinstance(message, Work):
            self.in_blocks = isinstance(parts, Joiner)
        if isinstance(parts, Joiner) and isinstance(message, (Work, Reply)):
            if not (parts.done or message.probe):
                self._report(partial, message, parts.offset / parts.total, now)
            elif parts.done and isinstance(message, Work) and partial.reported_at:
                self._deliver(Progress(message))
            elif parts.done:
                if isinstance(message, Reply) and not message.probe:
                    self._meter.weigh(self._peer, "reply", parts.carried)
                streamed_ms = 1e3 * (now - partial.began)
                self._deliver(replace(message, paced_ms=message.paced_ms + streamed_ms))
        elif message is not None and parts.done:
            self._deliver(message)

    def _report(self, partial: _Partial, message: Work | Reply, share: float, now: float) -> None:
        if isinstance(message, Work):
            if self.relays and not partial.reported_at:
                partial.reported_at = now
                self._deliver(message)
        elif now - partial.reported_at > (_RELAY_S if self.relays else _REPORT_S):
            partial.reported_at = now
            self._deliver(Progress(message, (now - partial.began) * (1 / share - 1)))
