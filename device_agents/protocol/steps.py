"""Quantized deltas of a model. A *step* is one block's quantized change since the model before.

Only the server quantizes. It applies each step itself and calls the result the model, so a device
that applies the step and a device that is sent the plain block hold the same bits. No code above
the links knows of steps.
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
"""The sizes in bytes of the floats that can have steps. A block without a step has width 0."""

MAX_STEPS_PER_CHUNK = 128

_TABLE_ROW = np.dtype([("place", "<u2"), ("width", "u1")])


def groups_in(width: int) -> int:
    """Return how many quantization groups one block holds, for floats of `width` bytes."""
    return BLOCK_BYTES // width // GROUP


def floats(body: Body, width: int) -> Array:
    """Return the whole blocks in `body` as a view of floats, shaped blocks x groups x numbers."""
    count = len(body) // BLOCK_BYTES * BLOCK_BYTES // width
    return np.frombuffer(body, f"<f{width}", count).reshape(-1, groups_in(width), GROUP)


class Steps:
    """The quantized deltas, one for each block, from the model `base` to another of its size.

    `groups[block]` is a block's delta. `widths[block]` is the size in bytes of its floats, or 0 if
    the block has no step and must be sent plain.
    """

    def __init__(self, base: Filling, bits: int) -> None:
        blocks = -(-len(base) // BLOCK_BYTES)
        self.bits, self._base = bits, weakref.ref(base)
        self.widths = np.zeros(blocks, np.uint8)
        self.groups = np.empty((blocks, groups_in(min(WIDTHS))), GROUP_TYPES[bits])

    def lead_from(self, body: Body) -> bool:
        """Return whether `body` is the very model to which these steps apply."""
        base = self._base()
        return base is not None and base is filling_of(body)

    def inherit(self, earlier: Steps | None, blocks: Array) -> None:
        """Give `blocks`, which have not changed, the steps that they had in the `earlier` model.

        Those steps still serve a receiver that has missed them.
        """
        self.widths[blocks] = 0
        if earlier and earlier.bits == self.bits:
            blocks = blocks[earlier.widths[blocks] > 0]
            self.widths[blocks] = earlier.widths[blocks]
            _as_bytes(self.groups)[blocks] = _as_bytes(earlier.groups)[blocks]

    def fitting(self, widths: Array) -> int:
        """Return how many of the leading blocks with these `widths` fit into one chunk."""
        size_of = {0: BLOCK_BYTES, **{w: groups_in(w) * self.groups.itemsize for w in WIDTHS}}
        sizes = map(size_of.__getitem__, widths.tolist())
        return sum(end <= CHUNK_BYTES for end in accumulate(sizes))

    def packed(self, body: memoryview, first: int, places: Array, widths: Array) -> list[Body]:
        """Return a chunk's data: a table of its blocks, the steps by width, and the plain blocks.

        `places` are the blocks' numbers, counted from the block `first` of the model `body`.
        """
        table = np.empty(len(places), _TABLE_ROW)
        table["place"], table["width"] = places, widths
        pieces: list[Body] = [table.tobytes()]
        for width in WIDTHS:
            blocks = first + places[widths == width]
            pieces.append(_as_bytes(self.groups)[blocks, : groups_in(width)].tobytes())
        plain_blocks = (first + places[widths == 0]).tolist()
        return pieces + [body[block * BLOCK_BYTES :][:BLOCK_BYTES] for block in plain_blocks]


class SteppedModel(Filling):
    """A model's bytes, with the steps that lead to it from the model before, where those are known.

    The steps stay with the body, so that the link which sends it can send them in place of blocks.
    """

    steps: Steps | None = None
    """Valid as far as the body is filled."""


def steps_of(body: Body) -> Steps | None:
    """Return the steps that lead to the model in `body`, or None if it carries none."""
    filling = filling_of(body)
    return filling.steps if isinstance(filling, SteppedModel) else None


def apply_steps(
    into: memoryview, data: memoryview, count: int, bits: int, kept: Steps | None, first: int
) -> tuple[list[int], memoryview]:
    """Add the steps in a chunk's `data` to `into`, which holds the base model's blocks.

    The chunk has `count` blocks, and `into` begins at the model's block `first`. The steps are also
    copied into `kept`, for a gateway to forward. Return the places and the bytes of the chunk's
    plain blocks, or raise `WireError`.
    """
    try:
        table = np.frombuffer(data, _TABLE_ROW, count)
        data = data[table.nbytes :]
        for width in WIDTHS:
            if not len(places := table["place"][table["width"] == width].astype(np.intp)):
                continue
            groups = np.frombuffer(data, GROUP_TYPES[bits], len(places) * groups_in(width))
            data, groups = data[groups.nbytes :], groups.reshape(len(places), -1)
            contiguous = places[-1] - places[0] + 1 == len(places)
            where = slice(places[0], places[-1] + 1) if contiguous else places
            with np.errstate(all="ignore"):
                floats(into, width)[where] += values_of(groups)
            if kept:
                _as_bytes(kept.groups)[first + places, : groups_in(width)] = _as_bytes(groups)
                kept.widths[first + places] = width
    except (ValueError, IndexError, KeyError) as error:
        raise WireError("a chunk is corrupt") from error
    return table["place"][table["width"] == 0].tolist(), data


def _as_bytes(groups: Array) -> Array:
    """Return `groups` viewed as opaque bytes, which NumPy copies faster than records."""
    return groups.view(f"V{groups.itemsize}")
