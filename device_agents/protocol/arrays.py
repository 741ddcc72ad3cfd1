"""Serializes named arrays into one buffer. Models travel, and shards are cached, in this format."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Dict

import numpy as np

from device_agents.protocol.messages import Body
from device_agents.protocol.wire import WireError, frame, parse, unframe

if TYPE_CHECKING:
    Array = np.ndarray[Any, Any]
else:
    Array = np.ndarray
Arrays = Dict[str, Array]

_DTYPE = re.compile(r"\|[biu]1|<[iuf][248]")
_ALIGNMENT = 16


def pack(arrays: Mapping[str, Array]) -> bytes:
    """Return `arrays` as bytes. They hold booleans, integers or floats of up to 64 bits."""
    layout, parts = [], []
    for name, value in arrays.items():
        array = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        if not _DTYPE.fullmatch(array.dtype.str):
            raise ValueError(f"array {name!r} has the type {array.dtype}, which cannot be sent")
        layout.append((name, array.dtype.str, array.shape))
        parts += [
            array.reshape(-1).view(np.uint8).data,
            memoryview(bytes(-array.nbytes % _ALIGNMENT)),
        ]
    return b"".join([frame(layout), *parts])


def unpack(data: Body) -> Arrays:
    """Return views of the arrays in `data`, or raise `WireError`."""
    header, rest = unframe(data)
    try:
        return {
            name: np.ndarray(shape, dtype, rest, offset)
            for name, shape, dtype, offset in _layout(header)
        }
    except (ValueError, TypeError, OverflowError) as error:
        raise WireError("the arrays do not match their layout") from error


def offsets(data: Body) -> dict[str, int]:
    """Return the byte offset of each array in `data`, which `pack` has made."""
    header, rest = unframe(data)
    return {name: len(data) - len(rest) + offset for name, _, _, offset in _layout(header)}


@lru_cache(maxsize=8)
def _layout(header: bytes) -> list[tuple[str, tuple[int, ...], str, int]]:
    """Parse and validate a header into each array's name, shape, type and byte offset.

    It is cached, because a model has the same layout in every round.
    """
    layout, offset = [], 0
    for name, dtype, shape in parse(header):
        if not _DTYPE.fullmatch(dtype) or any(type(n) is not int or n < 0 for n in shape):
            raise ValueError(dtype)
        layout.append((str(name), tuple(shape), dtype, offset))
        size = math.prod(shape) * np.dtype(dtype).itemsize
        offset += size + -size % _ALIGNMENT
    return layout
