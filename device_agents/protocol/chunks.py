"""Cuts messages into MQTT-sized chunks, and puts them together again.

Each topic has four lanes. Chunks of different lanes may interleave, so a heartbeat passes a model.
Within a lane, a new message ends the one before it, whole or not.
"""

from __future__ import annotations

import struct
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from device_agents.protocol.messages import Assign, Findings, HandOn, Message, Piece, Reply, Work
from device_agents.protocol.wire import MAX_HEADER_BYTES, WireError, decode, encode
from device_agents.version import PROTOCOL

CHUNK_BYTES = 64 << 10

_MAGIC = b"HG"
_PREFIX = struct.Struct("<2sBBIQQI")
"""Magic, protocol, lane, transfer number, offset, total size, CRC-32 of the chunk's data."""

_STALLED_S = 10.0
_ABANDONED_S = 120.0


class Lane(IntEnum):
    """In order of priority."""

    CONTROL = 0
    ROUND = 1
    BULK = 2
    TRIAL = 3


def lane_of(message: Message) -> Lane:
    if isinstance(message, (Work, Reply)):
        return Lane.TRIAL if message.trial else Lane.ROUND
    if isinstance(message, HandOn):
        return Lane.ROUND
    return Lane.BULK if isinstance(message, (Assign, Piece, Findings)) else Lane.CONTROL


def split(message: Message, transfer: int) -> Iterator[tuple[bytes, bool]]:
    """Yield the chunks of `message`, each with whether it is the last. They are made on demand."""
    parts = deque(memoryview(part) for part in encode(message))
    lane, total = lane_of(message), sum(map(len, parts))
    for offset in range(0, total, CHUNK_BYTES):
        pieces, room, crc = [], CHUNK_BYTES, 0
        while parts and room:
            part = parts.popleft()
            if len(part) > room:
                parts.appendleft(part[room:])
            pieces.append(part[:room])
            room, crc = room - len(pieces[-1]), zlib.crc32(pieces[-1], crc)
        prefix = _PREFIX.pack(_MAGIC, PROTOCOL, lane, transfer % 2**32, offset, total, crc)
        yield b"".join((prefix, *pieces)), offset + CHUNK_BYTES >= total


@dataclass
class _Partial:
    transfer: int
    buffer: memoryview
    filled: int = 0
    touched: float = 0.0


class Assembler:
    """Collects the chunks that arrive on one topic."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._partials: dict[int, _Partial] = {}

    def add(self, chunk: bytes | bytearray, now: float) -> Message | None:
        """Return the message that `chunk` completes, if any, or raise `WireError`."""
        if len(chunk) < _PREFIX.size or chunk[:2] != _MAGIC:
            raise WireError("it is not an hgc-fl message")
        _, protocol, lane, transfer, offset, total, crc = _PREFIX.unpack_from(chunk)
        if protocol != PROTOCOL:
            raise WireError(f"it speaks protocol {protocol}, not {PROTOCOL}; provision it again")
        data = memoryview(chunk)[_PREFIX.size :]
        partial = self._partials.pop(lane, None)
        if lane >= len(Lane) or offset + len(data) > total or zlib.crc32(data) != crc:
            raise WireError("a chunk is corrupt")
        if offset == 0:
            limit = min(self._max_bytes, MAX_HEADER_BYTES) if lane == 0 else self._max_bytes
            if total > limit:
                raise WireError(f"a message of {total} bytes is over the limit of {limit}")
            partial = _Partial(transfer, np.empty(total, np.uint8).data)
        if partial is None or (partial.transfer, partial.filled) != (transfer, offset):
            return None
        if total != len(partial.buffer):
            raise WireError("a chunk is corrupt")
        partial.filled += len(data)
        partial.buffer[offset : partial.filled] = data
        if partial.filled == total:
            return decode(partial.buffer)
        partial.touched = now
        self._partials[lane] = partial
        return None

    def receiving(self, now: float) -> bool:
        """Say whether a long message is still coming in, and free those that never will."""
        partials = self._partials
        self._partials = {n: p for n, p in partials.items() if now - p.touched < _ABANDONED_S}
        return any(now - partial.touched < _STALLED_S for partial in partials.values())
