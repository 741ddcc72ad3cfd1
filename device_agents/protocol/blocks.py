"""Long messages between agents of revision 1, which leave out what the receiver has.

The header travels first and alone. The body follows in blocks, and each chunk covers a span of
them. A block that the chunk does not hold is that of an earlier model, the *base*, or else zero.
A model's block may also be held as a step from the base's; see `steps.py`.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Union

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.chunks import BLOCK_BYTES, BLOCKS, CHUNK_BYTES, Chunk, lane_of, seal
from device_agents.protocol.filling import Filling, filled, filling_of, is_whole
from device_agents.protocol.messages import Body, Piece, Reply, Work
from device_agents.protocol.quantization import GROUP_TYPES
from device_agents.protocol.steps import MOST_STEPS, Steps, take_steps
from device_agents.protocol.wire import WireError, decode, encode

ASKS, WAITED, STEPS = 1, 2, 4
"""A chunk's flags: its sender wants a receipt; it had to wait for something other than the link;
some of its blocks are steps."""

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


class Begun(NamedTuple):
    """The first `blocks` of a rounded model, whose transfer ended there.

    Who lacks the base needs up to four times as long as the others, and the round may not wait. So
    these blocks are the base of their part of the next model, and the receiver catches up.
    """

    version: int = 0
    blocks: int = 0


NOT_BEGUN = Begun()


class Base(NamedTuple):
    """What a message's receivers have of its body.

    Some have a later version, unless they are `alike`. Only then can they take steps.
    """

    version: int = 0
    alike: bool = True
    begun: Begun = NOT_BEGUN

    @property
    def exists(self) -> bool:
        return bool(self.version or self.begun.blocks)


NO_BASE = Base()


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
        self.steps: Steps | None = None
        steps = None if filling is None else filling.steps
        if steps and self._before and steps.lead_from(self._before.body):
            self.steps = steps
            self.since: Array = self._before.changed.copy()
            """For each block, the first version from which its step leads."""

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
                if self.steps and self._before:
                    blocks = first + np.flatnonzero(same)
                    self.steps.inherit(self._before.steps, blocks)
                    if self._before.steps:
                        self.since[blocks] = self._before.since[blocks]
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


class _Span(NamedTuple):
    base: int
    blocks: int = 0
    held: int = 0
    check: int = 0
    places: Sequence[int] = ()


class Cutter:
    """Makes the chunks of one message."""

    def __init__(self, message: Long, transfer: int, edition: Edition, base: Base) -> None:
        self.offset = 0
        self.carried = 0
        """How many of the message's bytes have been put into chunks."""
        self._lane, self._transfer = lane_of(message), transfer
        self._edition, self._base, self._begun = edition, base.version, base.begun
        self._steps = edition.steps if base.alike else None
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
            return self._sealed(flags, _Span(self._base), [data], len(data))
        edition, body = self._edition, memoryview(self._edition.body)
        start = self.offset - len(self._head)
        first = start // BLOCK_BYTES
        span = edition.ready(first - first % _SPAN + _SPAN) - first
        if span <= 0:
            return None
        base = self._base
        if first < self._begun.blocks:
            base, span = self._begun.version, min(span, self._begun.blocks - first)
        lacking = np.flatnonzero(edition.changed[first : first + span] > base)
        if self._steps and (chunk := self._with_steps(self._steps, flags, base, span, lacking)):
            return chunk
        most = _HELD if wide else _USUAL
        places = lacking[:most].tolist()
        if len(places) == most:
            span = places[-1] + 1
        end = min(start + span * BLOCK_BYTES, len(body))
        if len(places) == span:
            pieces, check = [body[start:end]], 0
        else:
            pieces = [body[start + place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
            check = edition.check(start, end) if base else 0
        return self._sealed(
            flags, _Span(base, span, len(places), check, places), pieces, end - start
        )

    def _with_steps(
        self, steps: Steps, flags: int, base: int, span: int, lacking: Array
    ) -> bytes | None:
        """Return the next chunk, unless none of its blocks can be a step."""
        edition, start = self._edition, self.offset - len(self._head)
        first = start // BLOCK_BYTES
        # NumPy gives up the interpreter lock for long arrays, and a planner may then keep it.
        blocks = first + lacking[:MOST_STEPS]
        widths = steps.widths[blocks] * (edition.since[blocks] <= base)
        count = steps.fitting(widths)
        if not widths[:count].any():
            return None
        if count < len(lacking):
            span = int(lacking[count])
        end = min(start + span * BLOCK_BYTES, len(edition.body))
        pieces = steps.packed(memoryview(edition.body), first, lacking[:count], widths[:count])
        covered = _Span(base, span, count, edition.check(start, end))
        return self._sealed(flags | STEPS, covered, pieces, end - start)

    def _sealed(self, flags: int, span: _Span, data: Sequence[Body], covered: int) -> bytes:
        self.carried += sum(map(len, data))
        sizes = len(self._head), self._version, span.base
        places = [*span.places, *[0] * (_HELD - len(span.places))]
        preamble = _PREAMBLE.pack(flags, span.held, span.blocks, span.check, *sizes, *places)
        offset, self.offset = self.offset, self.offset + covered
        return seal(BLOCKS + self._lane, self._transfer, offset, self._total, [preamble, *data])


def flags_of(chunk: Chunk) -> int:
    if len(chunk.data) < _PREAMBLE.size:
        raise WireError("a chunk is corrupt")
    return chunk.data[0]


class Joiner:
    """Puts one message together. `message` is there once its header is, with a filling body.

    If `held` has been `exposed` to the user's code, what is taken from it is checked. A gateway
    passes the checks on instead, and keeps the steps to pass them on. What comes of a step is
    always checked. `begun` is a model of which only the start has come.
    """

    def __init__(
        self, first: Chunk, held: Model | None, exposed: bool, begun: Model | None = None
    ) -> None:
        self._exposed, self._begun, self._bits = exposed, begun, 0
        head_bytes, self.version, base = _PREAMBLE.unpack_from(first.data)[4:7]
        if not 0 < head_bytes < first.total:
            raise WireError("a chunk is corrupt")
        self.transfer, self.offset, self.total = first.transfer, 0, first.total
        self.message: Long | None = None
        self.carried = 0
        self._base: memoryview | None = None
        self._base_version = base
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

    @property
    def begun(self) -> Begun:
        if self.done or not self._bits:
            return NOT_BEGUN
        return Begun(self.version, self.body.filled // BLOCK_BYTES)

    def add(self, chunk: Chunk) -> None:
        """Take the next chunk, or raise `WireError` or `BaseMissing`."""
        flags, count, span, check, _, _, base, *places = _PREAMBLE.unpack_from(chunk.data)
        data = chunk.data[_PREAMBLE.size :]
        if chunk.total != self.total:
            raise WireError("a chunk is corrupt")
        self.carried += len(data)
        if self.message:
            self._add_blocks(flags, _Span(base, span, count, check, places[:count]), data)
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
            if isinstance(message, Work) and message.bits in GROUP_TYPES:
                self._expect_steps(message.bits)

    def _expect_steps(self, bits: int) -> None:
        self._bits = bits
        base = None if self._base is None or self._exposed else filling_of(self._base)
        if base is not None and len(base) == len(self.body):
            self.body.steps = Steps(base, bits)

    def _add_blocks(self, flags: int, span: _Span, data: memoryview) -> None:
        start, places, stepped = self.offset - len(self._head), span.places, flags & STEPS
        into = self.body.data[start : start + span.blocks * BLOCK_BYTES]
        end = start + len(into)
        if len(places) == span.blocks and len(data) == len(into) and not stepped:
            into[:] = data
        else:
            based = self._copy_base(span.base, into, start)
            if stepped:
                kept = self.body.steps if span.base == self._base_version else None
                first = start // BLOCK_BYTES
                places, data = take_steps(into, data, span.held, self._bits, kept, first)
            _place(into, data, places)
            if based:
                doubtful = self._exposed or stepped or span.base != self._base_version
                if doubtful and zlib.crc32(into) != span.check:
                    raise BaseMissing
                self.body.checks[start, end] = span.check
        self.offset += len(into)
        self.body.fill_to(end)

    def _copy_base(self, version: int, into: memoryview, start: int) -> bool:
        """Say whether there is one. A sum has none, and starts from zeros."""
        base, end = self._base, start + len(into)
        if version != self._base_version:
            begun = self._begun
            if not (begun and begun.version == version and filled(begun.body) >= end):
                raise BaseMissing
            base = memoryview(begun.body)
        if base is not None and len(base) == len(self.body):
            into[:] = base[start:end]
        elif self.version:
            raise BaseMissing
        return base is not None


def _place(into: memoryview, data: memoryview, places: Sequence[int]) -> None:
    targets = [into[place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
    if sum(map(len, targets)) != len(data):
        raise WireError("a chunk is corrupt")
    for target in targets:
        target[:], data = data[: len(target)], data[len(target) :]
