"""The state of one outgoing message, which is sent plain or in blocks."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from device_agents.protocol.blocks import Base, BlockSplitter, LongMessage, VersionedBody
from device_agents.protocol.chunks import Lane, lane_of, split
from device_agents.protocol.copying import replace
from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import Body, Message, Piece, Reply, Work


class Transfer:
    """An outgoing message in plain chunks, which every release reads.

    `address` is a peer, or `EVERYONE`. `number` tells its chunks from those of other messages.
    """

    def __init__(self, address: str, message: Message, number: int) -> None:
        self.address, self.message, self.number = address, message, number
        self.lane = lane_of(message)
        self.body: Body = getattr(message, "body", b"")
        self.lasting: int = getattr(message, "id", 0) if getattr(message, "lasting", False) else 0
        """The id of the lasting work that it is about, or 0."""
        self.begun = self.done = False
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
        """Return whether this probe goes on in place of the `new` one, for the same child and plan.

        If each long probe were replaced by the next, none might ever end on a busy link.
        """
        plans = {getattr(transfer.message, "plan", 0) for transfer in (self, new)}
        return self.paced and self.address == new.address and len(plans) == 1

    def is_outdated_by(self, new: Transfer) -> bool:
        """Return whether `new` makes this transfer useless.

        It does if it repeats this message to the same peer, or if it is about a round's other work.
        Lasting work neither outdates other work, nor is outdated by it.
        """
        old, message = self.message, new.message
        if isinstance(message, Piece):
            same = isinstance(old, Piece) and (old.digest, old.offset) == (
                message.digest,
                message.offset,
            )
            return same and self.address == new.address
        if self.lasting != new.lasting or (new.lasting and _shards_of(old) != _shards_of(message)):
            return False
        if getattr(old, "id", 0) != getattr(message, "id", 0) and new.lane == Lane.ROUND:
            return True
        same = type(old) is type(message) and getattr(old, "part", 0) == getattr(message, "part", 0)
        return same and self.address == new.address and new.lane != Lane.BULK


def _shards_of(message: Message) -> tuple[int, list[int]] | None:
    """Return what tells apart the replies to one part: any recalled round, and their shards."""
    if not isinstance(message, Reply):
        return None
    return message.recalled, [note.shard for note in message.notes]


class BlockTransfer(Transfer):
    """An outgoing long message that leaves out the blocks which its receivers have.

    Its receivers need `Capability.BLOCKS`. `children` are those that must confirm it.
    """

    def __init__(
        self,
        address: str,
        message: LongMessage,
        number: int,
        versioned: VersionedBody,
        base: Base,
        children: Collection[str],
        now: float,
    ) -> None:
        super().__init__(address, message, number)
        self.unconfirmed = set(children)
        self.versioned, self.base = versioned, base
        self.waited = False
        """Whether something other than the link has held it up, which spoils its timing."""
        self.bytes_since_asking = 0
        """The bytes that have been sent since a receipt was last asked for."""
        self._long, self._queued = message, now
        self._splitter: BlockSplitter | None = None

    @property
    def offset(self) -> int:
        """How many of the message's bytes are covered so far, whether sent or left out."""
        return self._splitter.offset if self._splitter else 0

    @property
    def carried(self) -> int:
        """How many of the message's bytes have really been sent."""
        return self._splitter.carried if self._splitter else 0

    def cut(self, flags: int, now: float, wide: bool = False) -> bytes | None:
        """Return the next chunk, or None if it has to wait for its body.

        The first call adds the time spent in the queue to the message's `paced_ms`.
        """
        if self._splitter is None:
            message = self._long
            if isinstance(message, Work):  # Its time is on this clock, and may be from a thread.
                self._queued = message.sent_at or self._queued
            if not isinstance(message, Piece):
                message = replace(message, paced_ms=message.paced_ms + 1e3 * (now - self._queued))
            self._splitter = BlockSplitter(message, self.number, self.versioned, self.base)
        chunk = self._splitter.cut(flags, wide)
        self.done = self._splitter.done
        return chunk
