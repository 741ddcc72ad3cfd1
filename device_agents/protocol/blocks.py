"""Long messages between agents of revision 1, which leave out what the receiver has.

The header travels first and alone. The body follows in blocks, and each chunk covers a span of
them. A block that the chunk does not hold is that of an earlier model, the *base*, or else zero.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Union

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.chunks import BLOCKS, CHUNK_BYTES, Chunk, lane_of, seal
from device_agents.protocol.filling import Filling, filled, filling_of, is_whole
from device_agents.protocol.messages import Body, Piece, Reply, Work
from device_agents.protocol.wire import WireError, decode, encode

BLOCK_BYTES = 4 << 10
ASKS, WAITED = 1, 2
"""A chunk's flags: its sender wants a receipt; it had to wait for something other than the link."""

Long = Union[Work, Reply, Piece]

_USUAL, _HELD = CHUNK_BYTES // BLOCK_BYTES, 30
"""The blocks in a chunk, and in a wide one, which nearly fills the largest MQTT packet."""

_SPAN = 1024
_PREAMBLE = struct.Struct(f"<BBHIQQQ{_HELD}H")
"""Flags, blocks held, blocks spanned, the span's CRC-32, the header's size, version, base, and the
places of the blocks held."""


class BaseMissing(Exception):
    """The receiver does not have the model that the sender counts on, or no longer has it whole."""


class Model(NamedTuple):
    version: int
    body: Body


class Edition:
    """A body, and for each of its blocks the version in which that last changed.

    One copy thus serves receivers with any earlier version. Version 0 is all zeros.
    """

    def __init__(self, body: Body, version: int, before: Edition | None = None) -> None:
        self.body, self.version = body, version
        self.changed = np.full(-(-len(body) // BLOCK_BYTES), version, np.int64)
        self._before = before if before and len(before.body) == len(body) else None
        self._compared = 0 if self._before else len(self.changed)
        filling = filling_of(body)
        self._checks = {} if filling is None else filling.checks

    @classmethod
    def without_zeros(cls, body: Body) -> Edition:
        edition = cls(body, 1)
        edition._compared = 0
        return edition

    def followed_by(self, body: Body, version: int) -> Edition:
        """Return the next edition. If this one never became whole, no receiver has it."""
        if not is_whole(self.body):
            return Edition(body, version, self._before)
        self.ready(len(self.changed))
        return Edition(body, version, self)

    def ready(self, wanted: int) -> int:
        """Compare up to block `wanted`, and return how many of those blocks are filled."""
        size = filled(self.body)
        ready = min(wanted, len(self.changed) if size == len(self.body) else size // BLOCK_BYTES)
        first, end = self._compared, min(ready, size // BLOCK_BYTES)
        if first < end:
            new = _rows(self.body, first, end)
            old = _rows(self._before.body, first, end) if self._before else np.zeros_like(new[:1])
            if (new[:, 0] == old[:, 0]).any():  # In a model that changes throughout, none is.
                same = (new == old).all(axis=1)
                earlier = self._before.changed[first:end][same] if self._before else 0
                self.changed[first:end][same] = earlier
            self._compared = end
        if ready == len(self.changed):
            self._before, self._compared = None, ready
        return ready

    def check(self, start: int, end: int) -> int:
        if (start, end) not in self._checks:
            self._checks[start, end] = zlib.crc32(memoryview(self.body)[start:end])
        return self._checks[start, end]


def zero_bytes(body: Body) -> int:
    """Return how many bytes of a sum lie in blocks of zeros, and so do not travel."""
    edition = Edition.without_zeros(body)
    edition.ready(len(edition.changed))
    return BLOCK_BYTES * int(np.count_nonzero(edition.changed == 0))


def _rows(body: Body, first: int, end: int) -> Array:
    words = np.frombuffer(body, np.uint64, (end - first) * BLOCK_BYTES // 8, first * BLOCK_BYTES)
    return words.reshape(end - first, -1)


class Cutter:
    """Makes the chunks of one message, for receivers that have version `base` of its body."""

    def __init__(self, message: Long, transfer: int, edition: Edition, base: int) -> None:
        self.offset = 0
        self.carried = 0
        """How many of the message's bytes have been put into chunks."""
        self._lane, self._transfer = lane_of(message), transfer
        self._edition, self._base = edition, base
        self._version = edition.version if isinstance(message, Work) else 0
        self._head = b"".join(encode(replace(message, body=b"")))
        self._total = len(self._head) + len(edition.body)

    @property
    def done(self) -> bool:
        return self.offset == self._total

    def cut(self, flags: int, wide: bool = False) -> bytes | None:
        """Return the next chunk, or None if the body has not been filled that far."""
        if self.offset < len(self._head):
            data = self._head[self.offset : self.offset + CHUNK_BYTES]
            return self._sealed(flags, [], 0, 0, [data], len(data))
        edition, body = self._edition, memoryview(self._edition.body)
        start = self.offset - len(self._head)
        first = start // BLOCK_BYTES
        span = edition.ready(first - first % _SPAN + _SPAN) - first
        if span <= 0:
            return None
        most = _HELD if wide else _USUAL
        places = np.flatnonzero(edition.changed[first : first + span] > self._base)[:most].tolist()
        if len(places) == most:
            span = places[-1] + 1
        end = min(start + span * BLOCK_BYTES, len(body))
        if len(places) == span:
            pieces, check = [body[start:end]], 0
        else:
            pieces = [body[start + place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
            check = edition.check(start, end) if self._base else 0
        return self._sealed(flags, places, span, check, pieces, end - start)

    def _sealed(
        self,
        flags: int,
        places: list[int],
        span: int,
        check: int,
        data: Sequence[Body],
        covered: int,
    ) -> bytes:
        self.carried += sum(map(len, data))
        sizes = len(self._head), self._version, self._base
        padding = [0] * (_HELD - len(places))
        preamble = _PREAMBLE.pack(flags, len(places), span, check, *sizes, *places, *padding)
        offset, self.offset = self.offset, self.offset + covered
        return seal(BLOCKS + self._lane, self._transfer, offset, self._total, [preamble, *data])


def flags_of(chunk: Chunk) -> int:
    if len(chunk.data) < _PREAMBLE.size:
        raise WireError("a chunk is corrupt")
    return chunk.data[0]


class Joiner:
    """Puts one message together. `message` is there once its header is, with a filling body.

    If `held` has been `exposed` to the user's code, what is taken from it is checked. A gateway
    passes the checks on instead.
    """

    def __init__(self, first: Chunk, held: Model | None, exposed: bool) -> None:
        self._exposed = exposed
        head_bytes, self.version, base = _PREAMBLE.unpack_from(first.data)[4:7]
        if not 0 < head_bytes < first.total:
            raise WireError("a chunk is corrupt")
        self.transfer, self.offset, self.total = first.transfer, 0, first.total
        self.message: Long | None = None
        self.carried = 0
        self._base: memoryview | None = None
        if base:
            # A block that has not changed since the base is the same in every version between.
            if not held or not base <= held.version <= self.version:
                raise BaseMissing
            # Of a model with another size, no block is left out.
            self._base = memoryview(held.body)
        self._head = np.empty(head_bytes, np.uint8).data
        self.body = Filling.of(first.total - head_bytes, zeroed=not self.version)

    @property
    def done(self) -> bool:
        return self.offset == self.total

    def add(self, chunk: Chunk) -> None:
        """Take the next chunk, or raise `WireError` or `BaseMissing`."""
        _, count, span, check, _, _, _, *places = _PREAMBLE.unpack_from(chunk.data)
        data = chunk.data[_PREAMBLE.size :]
        if chunk.total != self.total:
            raise WireError("a chunk is corrupt")
        self.carried += len(data)
        if self.message:
            self._add_blocks(data, places[:count], span, check)
            return
        if self.offset + len(data) > len(self._head):
            raise WireError("a chunk is corrupt")
        self._head[self.offset : self.offset + len(data)] = data
        self.offset += len(data)
        if self.offset == len(self._head):
            message = decode(self._head)
            if not isinstance(message, (Work, Reply, Piece)):
                raise WireError(f"a {type(message).__name__} has no body")
            self.message = replace(message, body=self.body.data)

    def _add_blocks(self, data: memoryview, places: list[int], span: int, check: int) -> None:
        start = self.offset - len(self._head)
        into = self.body.data[start : start + span * BLOCK_BYTES]
        end = start + len(into)
        if len(places) == span and len(data) == len(into):
            into[:] = data
        else:
            self._add_some(into, start, data, places)
            if self._base is not None:
                if self._exposed and zlib.crc32(into) != check:
                    raise BaseMissing
                self.body.checks[start, end] = check
        self.offset += len(into)
        self.body.fill_to(end)

    def _add_some(self, into: memoryview, start: int, data: memoryview, places: list[int]) -> None:
        if self._base is not None and len(self._base) == len(self.body):
            into[:] = self._base[start : start + len(into)]
        elif self.version:
            raise BaseMissing
        targets = [into[place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
        if sum(map(len, targets)) != len(data):
            raise WireError("a chunk is corrupt")
        for target in targets:
            target[:], data = data[: len(target)], data[len(target) :]
