"""Cuts messages into MQTT-sized chunks, and puts them together again.

Each topic has four *lanes*, which are priority classes. Chunks of different lanes may interleave,
so a heartbeat can overtake a model. Within a lane, a new message ends the one before it, whole or
not.
"""

from __future__ import annotations

import struct
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from device_agents.protocol.messages import (
    Assign,
    BackupTask,
    Body,
    Evaluate,
    Evaluated,
    Findings,
    Inventory,
    Message,
    Piece,
    Reply,
    Survey,
    Work,
)
from device_agents.protocol.wire import MAX_HEADER_BYTES, WireError, decode, encode
from device_agents.version import PROTOCOL

CHUNK_BYTES = 64 << 10
BLOCK_BYTES = 4 << 10

_MAGIC = b"HG"
_PREFIX = struct.Struct("<2sBBIQQI")
"""Magic, protocol, kind, transfer number, offset, total size, CRC-32 of the chunk's data."""


_BULK = (Assign, Piece, Findings, Survey, Inventory, Evaluate, Evaluated)


class Lane(IntEnum):
    """A message's priority class, most urgent first.

    CONTROL has heartbeats and other short messages, ROUND a round's models and replies, BULK plans,
    shards and reports, and PROBE the work that is sent only to time a device.
    """

    CONTROL = 0
    ROUND = 1
    BULK = 2
    PROBE = 3


def lane_of(message: Message) -> Lane:
    """Return the priority class in which `message` travels."""
    if isinstance(message, (Work, Reply)):
        return Lane.PROBE if message.probe else Lane.ROUND
    if isinstance(message, BackupTask):
        return Lane.ROUND
    return Lane.BULK if isinstance(message, _BULK) else Lane.CONTROL


BLOCKS = len(Lane)
"""A chunk's kind is its lane, or this plus its lane for a message in blocks."""
RECEIPT = 2 * len(Lane)
"""The kind of a chunk with which a child confirms another chunk."""


class Chunk(NamedTuple):
    """One MQTT payload, parsed: the `data` from `offset` on of a message of `total` bytes.

    All chunks of one message have the same `transfer` number.
    """

    kind: int
    transfer: int
    offset: int
    total: int
    data: memoryview


def seal(kind: int, transfer: int, offset: int, total: int, pieces: Sequence[Body]) -> bytes:
    """Return the MQTT payload of one chunk: a prefix with a checksum, and then `pieces`."""
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
    prefix = _PREFIX.pack(_MAGIC, PROTOCOL, kind, transfer % 2**32, offset, total, crc)
    return b"".join((prefix, *pieces))


def unseal(payload: bytes | bytearray, max_bytes: int) -> Chunk:
    """Parse and verify an MQTT payload that `seal` has made.

    Raise `WireError` if it is damaged, of another protocol, or begins a message over `max_bytes`.
    """
    if len(payload) < _PREFIX.size or payload[:2] != _MAGIC:
        raise WireError("it is not an hgc-fl message")
    _, protocol, kind, transfer, offset, total, crc = _PREFIX.unpack_from(payload)
    if protocol != PROTOCOL:
        raise WireError(f"it speaks protocol {protocol}, not {PROTOCOL}; provision it again")
    data = memoryview(payload)[_PREFIX.size :]
    if kind > RECEIPT or zlib.crc32(data) != crc:
        raise WireError("a chunk is corrupt")
    limit = min(max_bytes, MAX_HEADER_BYTES) if kind == Lane.CONTROL else max_bytes
    if offset == 0 and total > limit:
        raise WireError(f"a message of {total} bytes is over the limit of {limit}")
    return Chunk(kind, transfer, offset, total, data)


def is_of_round(payload: bytes | bytearray) -> bool:
    """Return whether a sealed chunk is part of a model or a sum, for a round or for a probe."""
    kind: int = _PREFIX.unpack_from(payload)[2]
    return kind != RECEIPT and kind % BLOCKS in (Lane.ROUND, Lane.PROBE)


def split(message: Message, transfer: int) -> Iterator[tuple[bytes, bool]]:
    """Yield the chunks of `message`, each with whether it is the last. They are made on demand."""
    encoded = encode(message)
    lane, total = lane_of(message), sum(map(len, encoded))
    if total <= CHUNK_BYTES:
        yield seal(lane, transfer, 0, total, encoded), True
        return
    parts = deque(memoryview(part) for part in encoded)
    for offset in range(0, total, CHUNK_BYTES):
        pieces, room = [], CHUNK_BYTES
        while parts and room:
            part = parts.popleft()
            if len(part) > room:
                parts.appendleft(part[room:])
            pieces.append(part[:room])
            room -= len(pieces[-1])
        yield seal(lane, transfer, offset, total, pieces), offset + CHUNK_BYTES >= total


class Assembler:
    """Puts together one message that `split` has cut. `message` is None until it is whole."""

    def __init__(self, first: Chunk) -> None:
        self.transfer, self.offset = first.transfer, 0
        self.message: Message | None = None
        self._buffer = np.empty(first.total, np.uint8).data

    @property
    def done(self) -> bool:
        return self.message is not None

    def add(self, chunk: Chunk) -> None:
        """Take the next chunk, or raise `WireError`."""
        end = self.offset + len(chunk.data)
        if chunk.total != len(self._buffer) or end > chunk.total:
            raise WireError("a chunk is corrupt")
        self._buffer[self.offset : end] = chunk.data
        self.offset = end
        if end == chunk.total:
            self.message = decode(self._buffer)
