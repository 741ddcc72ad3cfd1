"""Block-level delta transfer: long messages that leave out what the receiver has already.

Both ends need `Capability.BLOCKS`. The header travels first and alone. The body follows in blocks
of 4 KB, and each chunk covers a *span* of them. A block of the span that the chunk leaves out is
the same as in an earlier model, the *base*, or else is zero. A model's block may also be sent as a
quantized delta from the base's; see `steps.py`.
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
from device_agents.protocol.filling import filled, filling_of, is_whole
from device_agents.protocol.messages import Body, Piece, Reply, Work
from device_agents.protocol.quantization import GROUP_TYPES
from device_agents.protocol.steps import (
    MAX_STEPS_PER_CHUNK,
    SteppedModel,
    Steps,
    apply_steps,
    steps_of,
)
from device_agents.protocol.wire import WireError, decode, encode

ASKS, WAITED, STEPS = 1, 2, 4
"""A chunk's flags. ASKS: its sender wants a receipt. WAITED: it was held up by something other than
the link, so its timing says nothing of the rate. STEPS: some blocks are quantized deltas."""

LongMessage = Union[Work, Reply, Piece]
"""The messages that have a body, and so may be longer than one chunk."""

_BLOCKS_PER_CHUNK, _BLOCKS_PER_WIDE_CHUNK = CHUNK_BYTES // BLOCK_BYTES, 30
"""A wide chunk nearly fills the largest MQTT packet."""

_MAX_SPAN_BLOCKS = 1024
_PREAMBLE = struct.Struct(f"<BBHIQQQ{_BLOCKS_PER_WIDE_CHUNK}H")
"""The start of each chunk's data: flags, blocks held, blocks spanned, the span's CRC-32, the
header's size, the model's version, its base's version, and the places of the blocks held."""


class BaseMissing(Exception):
    """The receiver does not have the model that the sender counts on, or no longer has it whole."""


class Model(NamedTuple):
    """A model that a receiver keeps as a base, with the version that its parent gave it."""

    version: int
    body: Body


class PartialModel(NamedTuple):
    """The first `blocks` of a quantized model, whose transfer was cut off there.

    A receiver without the base needs up to four times as long as the others, and the round may not
    wait. So these blocks serve as the base for their part of the next model, and the receiver
    catches up over several rounds.
    """

    version: int = 0
    blocks: int = 0


NO_PARTIAL_MODEL = PartialModel()


class Base(NamedTuple):
    """What a message's receivers already have of its body.

    `version` is the oldest model among them, or 0 for none. Quantized deltas can be sent only if
    all have the `same_version`. `begun` is the start of a later model that a single receiver has.
    """

    version: int = 0
    same_version: bool = True
    begun: PartialModel = NO_PARTIAL_MODEL

    @property
    def exists(self) -> bool:
        """Whether the receivers have any of the model."""
        return bool(self.version or self.begun.blocks)


NO_BASE = Base()


class VersionedBody:
    """A message body, and for each of its blocks the version in which that block last changed.

    One object thus serves receivers with any earlier version. Version 0 is all zeros. Blocks are
    compared with those of the `previous` version on demand, since the body may still be arriving.
    """

    def __init__(self, body: Body, version: int, previous: VersionedBody | None = None) -> None:
        self.body, self.version = body, version
        self.changed_in = np.full(-(-len(body) // BLOCK_BYTES), version, np.int64)
        self._previous = previous if previous and len(previous.body) == len(body) else None
        self._compared = 0 if self._previous else len(self.changed_in)
        filling = filling_of(body)
        self._checks = {} if filling is None else filling.checks
        self.steps: Steps | None = None
        steps = steps_of(body)
        if steps and self._previous and steps.lead_from(self._previous.body):
            self.steps = steps
            self.step_base_versions: Array = self._previous.changed_in.copy()
            """For each block, the oldest version to which its step can be applied."""

    @classmethod
    def without_zeros(cls, body: Body) -> VersionedBody:
        """Return `body` as a successor of all zeros, so that its blocks of zeros are left out."""
        versioned = cls(body, 1)
        versioned._compared = 0
        return versioned

    def followed_by(self, body: Body, version: int) -> VersionedBody:
        """Return `body` as the model's next `version`.

        If this body never became whole, no receiver has it, so the one before it is compared
        instead.
        """
        if not is_whole(self.body):
            return VersionedBody(body, version, self._previous)
        self.compare_up_to(len(self.changed_in))
        return VersionedBody(body, version, self)

    def compare_up_to(self, wanted: int) -> int:
        """Find which of the first `wanted` blocks have changed, as far as the body has arrived.

        Return how many of those blocks have arrived, and so can be sent.
        """
        size = filled(self.body)
        ready = min(wanted, len(self.changed_in) if size == len(self.body) else size // BLOCK_BYTES)
        first, end = self._compared, min(ready, size // BLOCK_BYTES)
        if first < end:
            new = _block_words(self.body, first, end)
            old = (
                _block_words(self._previous.body, first, end)
                if self._previous
                else np.zeros_like(new[:1])
            )
            if (new[:, 0] == old[:, 0]).any():  # In a model that changes throughout, none is.
                same = (new == old).all(axis=1)
                earlier = self._previous.changed_in[first:end][same] if self._previous else 0
                self.changed_in[first:end][same] = earlier
                if self.steps and self._previous:
                    blocks = first + np.flatnonzero(same)
                    self.steps.inherit(self._previous.steps, blocks)
                    if self._previous.steps:
                        self.step_base_versions[blocks] = self._previous.step_base_versions[blocks]
            self._compared = end
        if ready == len(self.changed_in):
            self._previous, self._compared = None, ready
        return ready

    def checksum(self, start: int, end: int) -> int:
        """Return the CRC-32 of the body's bytes from `start` to `end`, computing it only once."""
        if (start, end) not in self._checks:
            self._checks[start, end] = zlib.crc32(memoryview(self.body)[start:end])
        return self._checks[start, end]


def zero_bytes(body: Body) -> int:
    """Return how many bytes of a sum lie in blocks of zeros, and so do not travel."""
    versioned = VersionedBody.without_zeros(body)
    versioned.compare_up_to(len(versioned.changed_in))
    return BLOCK_BYTES * int(np.count_nonzero(versioned.changed_in == 0))


def _block_words(body: Body, first: int, end: int) -> Array:
    """Return a view of the blocks from `first` to `end`, each as a row of 64-bit words."""
    words = np.frombuffer(body, np.uint64, (end - first) * BLOCK_BYTES // 8, first * BLOCK_BYTES)
    return words.reshape(end - first, -1)


class _Span(NamedTuple):
    """The run of `blocks` that one chunk covers.

    The chunk holds `held` of them, at `places`. The others come from the model version `base`.
    `checksum` is the CRC-32 of the whole run, or 0 where none is needed.
    """

    base: int
    blocks: int = 0
    held: int = 0
    checksum: int = 0
    places: Sequence[int] = ()


class BlockSplitter:
    """Cuts one long message into chunks, leaving out the blocks that its receivers have."""

    def __init__(
        self, message: LongMessage, transfer: int, versioned: VersionedBody, base: Base
    ) -> None:
        self.offset = 0
        self.carried = 0
        """How many of the message's bytes have been put into chunks."""
        self._lane, self._transfer = lane_of(message), transfer
        self._versioned, self._base, self._begun = versioned, base.version, base.begun
        self._steps = versioned.steps if base.same_version else None
        self._version = versioned.version if isinstance(message, Work) else 0
        self._head = b"".join(encode(replace(message, body=b"")))
        self._total = len(self._head) + len(versioned.body)

    @property
    def done(self) -> bool:
        return self.offset == self._total

    def cut(self, flags: int, wide: bool = False) -> bytes | None:
        """Return the next chunk, or None if the body has not been filled that far.

        A `wide` chunk holds nearly twice the usual number of blocks.
        """
        if self.offset < len(self._head):
            data = self._head[self.offset : self.offset + CHUNK_BYTES]
            return self._seal_chunk(flags, _Span(self._base), [data], len(data))
        versioned, body = self._versioned, memoryview(self._versioned.body)
        start = self.offset - len(self._head)
        first = start // BLOCK_BYTES
        span = versioned.compare_up_to(first - first % _MAX_SPAN_BLOCKS + _MAX_SPAN_BLOCKS) - first
        if span <= 0:
            return None
        base = self._base
        if first < self._begun.blocks:
            base, span = self._begun.version, min(span, self._begun.blocks - first)
        lacking = np.flatnonzero(versioned.changed_in[first : first + span] > base)
        if self._steps and (
            chunk := self._chunk_with_steps(self._steps, flags, base, span, lacking)
        ):
            return chunk
        most = _BLOCKS_PER_WIDE_CHUNK if wide else _BLOCKS_PER_CHUNK
        places = lacking[:most].tolist()
        if len(places) == most:
            span = places[-1] + 1
        end = min(start + span * BLOCK_BYTES, len(body))
        if len(places) == span:
            pieces, checksum = [body[start:end]], 0
        else:
            pieces = [body[start + place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
            checksum = versioned.checksum(start, end) if base else 0
        return self._seal_chunk(
            flags, _Span(base, span, len(places), checksum, places), pieces, end - start
        )

    def _chunk_with_steps(
        self, steps: Steps, flags: int, base: int, span: int, lacking: Array
    ) -> bytes | None:
        """Return the next chunk with quantized deltas, or None if none of its blocks has one.

        `lacking` are the places, among the next `span` blocks, that have changed since version
        `base`.
        """
        versioned, start = self._versioned, self.offset - len(self._head)
        first = start // BLOCK_BYTES
        # NumPy gives up the interpreter lock for long arrays, and a planner may then keep it.
        blocks = first + lacking[:MAX_STEPS_PER_CHUNK]
        widths = steps.widths[blocks] * (versioned.step_base_versions[blocks] <= base)
        count = steps.fitting(widths)
        if not widths[:count].any():
            return None
        if count < len(lacking):
            span = int(lacking[count])
        end = min(start + span * BLOCK_BYTES, len(versioned.body))
        pieces = steps.packed(memoryview(versioned.body), first, lacking[:count], widths[:count])
        covered = _Span(base, span, count, versioned.checksum(start, end))
        return self._seal_chunk(flags | STEPS, covered, pieces, end - start)

    def _seal_chunk(self, flags: int, span: _Span, data: Sequence[Body], covered: int) -> bytes:
        """Return the chunk that holds `data`, and advance by the `covered` bytes of the message."""
        self.carried += sum(map(len, data))
        sizes = len(self._head), self._version, span.base
        places = [*span.places, *[0] * (_BLOCKS_PER_WIDE_CHUNK - len(span.places))]
        preamble = _PREAMBLE.pack(flags, span.held, span.blocks, span.checksum, *sizes, *places)
        offset, self.offset = self.offset, self.offset + covered
        return seal(BLOCKS + self._lane, self._transfer, offset, self._total, [preamble, *data])


def flags_of(chunk: Chunk) -> int:
    """Return the flags of a chunk of blocks, or raise `WireError` if it is too short."""
    if len(chunk.data) < _PREAMBLE.size:
        raise WireError("a chunk is corrupt")
    return chunk.data[0]


class BlockAssembler:
    """Puts one long message together from its chunks and from the base model.

    `message` is set as soon as the header has come, while its body is still filling. `held` is the
    receiver's last whole model, and `begun` a later one of which only the start has come.

    If `held` has been `exposed` to the user's code, the blocks taken from it are verified. A
    gateway does not expose it, and keeps the checksums and the steps to forward them. The result of
    a step is always verified.
    """

    def __init__(
        self, first: Chunk, held: Model | None, exposed: bool, begun: Model | None = None
    ) -> None:
        self._exposed, self._begun, self._bits = exposed, begun, 0
        head_bytes, self.version, base = _PREAMBLE.unpack_from(first.data)[4:7]
        if not 0 < head_bytes < first.total:
            raise WireError("a chunk is corrupt")
        self.transfer, self.offset, self.total = first.transfer, 0, first.total
        self.message: LongMessage | None = None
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
        self.body = SteppedModel.of(first.total - head_bytes, zeroed=not self.version)

    @property
    def done(self) -> bool:
        return self.offset == self.total

    @property
    def begun(self) -> PartialModel:
        """How much has arrived of an unfinished quantized model. Of other messages, nothing."""
        if self.done or not self._bits:
            return NO_PARTIAL_MODEL
        return PartialModel(self.version, self.body.filled // BLOCK_BYTES)

    def add(self, chunk: Chunk) -> None:
        """Take the next chunk, or raise `WireError` or `BaseMissing`."""
        flags, count, span, checksum, _, _, base, *places = _PREAMBLE.unpack_from(chunk.data)
        data = chunk.data[_PREAMBLE.size :]
        if chunk.total != self.total:
            raise WireError("a chunk is corrupt")
        self.carried += len(data)
        if self.message:
            self._add_blocks(flags, _Span(base, span, count, checksum, places[:count]), data)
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
        """Note that the model is quantized. On a gateway, also make room to keep its steps."""
        self._bits = bits
        base = None if self._base is None or self._exposed else filling_of(self._base)
        if base is not None and len(base) == len(self.body):
            self.body.steps = Steps(base, bits)

    def _add_blocks(self, flags: int, span: _Span, data: memoryview) -> None:
        """Fill the body's next `span` from the chunk's `data`, and the rest from the base."""
        start, places, stepped = self.offset - len(self._head), span.places, flags & STEPS
        into = self.body.data[start : start + span.blocks * BLOCK_BYTES]
        end = start + len(into)
        if len(places) == span.blocks and len(data) == len(into) and not stepped:
            into[:] = data
        else:
            has_base = self._copy_base(span.base, into, start)
            if stepped:
                kept = self.body.steps if span.base == self._base_version else None
                first = start // BLOCK_BYTES
                places, data = apply_steps(into, data, span.held, self._bits, kept, first)
            _scatter_blocks(into, data, places)
            if has_base:
                must_verify = self._exposed or stepped or span.base != self._base_version
                if must_verify and zlib.crc32(into) != span.checksum:
                    raise BaseMissing
                self.body.checks[start, end] = span.checksum
        self.offset += len(into)
        self.body.fill_to(end)

    def _copy_base(self, version: int, into: memoryview, start: int) -> bool:
        """Fill `into` from byte `start` of the base model `version`. Return whether there is one.

        A sum has no base, and starts from zeros. Raise `BaseMissing` if a model's base is not here.
        """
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


def _scatter_blocks(into: memoryview, data: memoryview, places: Sequence[int]) -> None:
    """Copy the consecutive blocks of `data` to their `places` in `into`."""
    targets = [into[place * BLOCK_BYTES :][:BLOCK_BYTES] for place in places]
    if sum(map(len, targets)) != len(data):
        raise WireError("a chunk is corrupt")
    for target in targets:
        target[:], data = data[: len(target)], data[len(target) :]
