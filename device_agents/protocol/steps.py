"""A block of a model as a *step*: its rounded difference from the same block of the model before.

Only the server rounds. It takes each step itself, and calls the result the model, so a device that
takes the step and one that is sent the block hold the same bits. Nothing above the links knows.
"""

from __future__ import annotations

import weakref
from itertools import accumulate

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.chunks import BLOCK_BYTES, CHUNK_BYTES
from device_agents.protocol.filling import Filling, filling_of
from device_agents.protocol.messages import Body
from device_agents.protocol.quantization import GROUP, GROUP_TYPES, values_of
from device_agents.protocol.wire import WireError

WIDTHS = (4, 8)
"""The bytes of the floats that can take steps. A block that is no step has the width 0."""

MOST_STEPS = 128
"""No more than these fit one chunk."""

_ENTRY = np.dtype([("place", "<u2"), ("width", "u1")])


def groups_in(width: int) -> int:
    return BLOCK_BYTES // width // GROUP


def floats(body: Body, width: int) -> Array:
    """Return a view of the whole blocks in `body`, as blocks x groups x numbers."""
    count = len(body) // BLOCK_BYTES * BLOCK_BYTES // width
    return np.frombuffer(body, f"<f{width}", count).reshape(-1, groups_in(width), GROUP)


class Steps:
    """Those that lead from the body `base` to another of its size."""

    def __init__(self, base: Filling, bits: int) -> None:
        blocks = -(-len(base) // BLOCK_BYTES)
        self.bits, self._base = bits, weakref.ref(base)
        self.widths = np.zeros(blocks, np.uint8)
        self.groups = np.empty((blocks, groups_in(min(WIDTHS))), GROUP_TYPES[bits])

    def lead_from(self, body: Body) -> bool:
        base = self._base()
        return base is not None and base is filling_of(body)

    def inherit(self, earlier: Steps | None, blocks: Array) -> None:
        """These blocks have not changed, so their last steps still serve who has missed them."""
        self.widths[blocks] = 0
        if earlier and earlier.bits == self.bits:
            blocks = blocks[earlier.widths[blocks] > 0]
            self.widths[blocks] = earlier.widths[blocks]
            _raw(self.groups)[blocks] = _raw(earlier.groups)[blocks]

    def fitting(self, widths: Array) -> int:
        """Return how many of the blocks with these widths fit one chunk."""
        size_of = {0: BLOCK_BYTES, **{w: groups_in(w) * self.groups.itemsize for w in WIDTHS}}
        sizes = map(size_of.__getitem__, widths.tolist())
        return sum(end <= CHUNK_BYTES for end in accumulate(sizes))

    def packed(self, body: memoryview, first: int, places: Array, widths: Array) -> list[Body]:
        """Return a chunk's data: a table of its blocks, the steps by width, and the others."""
        table = np.empty(len(places), _ENTRY)
        table["place"], table["width"] = places, widths
        pieces: list[Body] = [table.tobytes()]
        for width in WIDTHS:
            blocks = first + places[widths == width]
            pieces.append(_raw(self.groups)[blocks, : groups_in(width)].tobytes())
        plain = (first + places[widths == 0]).tolist()
        return pieces + [body[block * BLOCK_BYTES :][:BLOCK_BYTES] for block in plain]


def take_steps(
    into: memoryview, data: memoryview, count: int, bits: int, kept: Steps | None, first: int
) -> tuple[list[int], memoryview]:
    """Take a chunk's steps in `into`, which holds the base's blocks from number `first` on.

    Return the places and the bytes of the chunk's other blocks.
    """
    try:
        table = np.frombuffer(data, _ENTRY, count)
        data = data[table.nbytes :]
        for width in WIDTHS:
            if not len(places := table["place"][table["width"] == width].astype(np.intp)):
                continue
            groups = np.frombuffer(data, GROUP_TYPES[bits], len(places) * groups_in(width))
            data, groups = data[groups.nbytes :], groups.reshape(len(places), -1)
            dense = places[-1] - places[0] + 1 == len(places)
            where = slice(places[0], places[-1] + 1) if dense else places
            with np.errstate(all="ignore"):
                floats(into, width)[where] += values_of(groups)
            if kept:
                _raw(kept.groups)[first + places, : groups_in(width)] = _raw(groups)
                kept.widths[first + places] = width
    except (ValueError, IndexError, KeyError) as error:
        raise WireError("a chunk is corrupt") from error
    return table["place"][table["width"] == 0].tolist(), data


def _raw(groups: Array) -> Array:
    """NumPy copies records field by field, and bytes at once."""
    return groups.view(f"V{groups.itemsize}")
