"""One message on its way out, whole or in blocks."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from device_agents.protocol.blocks import Base, Cutter, Edition, Long
from device_agents.protocol.chunks import Lane, lane_of, split
from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import Body, Message, Piece, Work


class Transfer:
    """A message as every release reads it. `address` is a peer, or everyone."""

    def __init__(self, address: str, message: Message, number: int) -> None:
        self.address, self.message, self.number = address, message, number
        self.lane = lane_of(message)
        self.body: Body = getattr(message, "body", b"")
        self.done = False
        self.paced = False
        """Whether it keeps to its receiver's window, and to the link's rate."""
        self.unconfirmed: set[str] = set()
        """The children whose receipt for the last chunk is still to come."""
        self._chunks: Iterator[tuple[bytes, bool]] = split(message, number)

    def cut(self, flags: int, now: float, wide: bool = False) -> bytes | None:
        """Return the next chunk, or None if it has to wait for its body."""
        if not is_whole(self.body):
            return None
        chunk, self.done = next(self._chunks)
        return chunk

    def outlasts(self, new: Transfer) -> bool:
        """A long trial goes on. If each were replaced, none might end on a link that is busy."""
        plans = {getattr(transfer.message, "plan", 0) for transfer in (self, new)}
        return self.paced and self.address == new.address and len(plans) == 1

    def is_outdated_by(self, new: Transfer) -> bool:
        """Messages about one work all travel, but none twice. Those about earlier work do not."""
        old, message = self.message, new.message
        if isinstance(message, Piece):
            same = isinstance(old, Piece) and (old.digest, old.offset) == (
                message.digest,
                message.offset,
            )
            return same and self.address == new.address
        if getattr(old, "id", 0) != getattr(message, "id", 0) and new.lane == Lane.ROUND:
            return True
        same = type(old) is type(message) and getattr(old, "part", 0) == getattr(message, "part", 0)
        return same and self.address == new.address and new.lane != Lane.BULK


class BlockTransfer(Transfer):
    """A long message for agents of revision 1. It leaves out what they have."""

    def __init__(
        self,
        address: str,
        message: Long,
        number: int,
        edition: Edition,
        base: Base,
        children: Collection[str],
        now: float,
    ) -> None:
        super().__init__(address, message, number)
        self.unconfirmed = set(children)
        self.edition, self.base = edition, base
        self.waited = False
        self.unasked = 0
        """The bytes that have been sent since a receipt was last asked for."""
        self._long, self._queued = message, now
        self._cutter: Cutter | None = None

    @property
    def offset(self) -> int:
        return self._cutter.offset if self._cutter else 0

    @property
    def carried(self) -> int:
        return self._cutter.carried if self._cutter else 0

    def cut(self, flags: int, now: float, wide: bool = False) -> bytes | None:
        if self._cutter is None:
            message = self._long
            if isinstance(message, Work):  # Its time is on this clock, and may be from a thread.
                self._queued = message.sent_at or self._queued
            if not isinstance(message, Piece):
                message = replace(message, paced_ms=message.paced_ms + 1e3 * (now - self._queued))
            self._cutter = Cutter(message, self.number, self.edition, self.base)
        chunk = self._cutter.cut(flags, wide)
        self.done = self._cutter.done
        return chunk
