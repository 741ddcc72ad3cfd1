"""Quantizes the model that goes down to the devices, with error feedback.

The server keeps a copy of the model that the devices hold, beside the true one. Each round it sends
the quantized difference between the two, a *step*. That difference includes the error of the step
before, so errors do not pile up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from device_agents.protocol.chunks import BLOCK_BYTES, CHUNK_BYTES
from device_agents.protocol.messages import Body
from device_agents.protocol.quantization import MAX_VALUES_PER_CALL, quantize_into, values_of
from device_agents.protocol.steps import WIDTHS, SteppedModel, Steps, floats
from device_agents.sums.quantized import BY_SERVER


class Extent(NamedTuple):
    """Where an array of floats lies in a model's bytes. `width` is the bytes of one number."""

    offset: int
    size: int
    width: int


class QuantizedModel:
    """The server's copy of the model that the devices hold, which tracks the true one in steps."""

    def __init__(self, bits: int, seed: int) -> None:
        self._bits, self._seed = bits, seed
        self._held: SteppedModel | None = None
        self._true: Body = b""
        self._places: Sequence[Extent] = ()

    def follow(self, true: Body, places: Sequence[Extent], round_: int) -> Body:
        """Move the devices' model one quantized step towards `true`, and return its new bytes.

        `true` is the server's exact model, which the caller must never change. Only the arrays at
        `places` are quantized, with random numbers seeded by `round_`. A first model, or one with a
        new layout, is returned exactly. So is a short one, which always travels whole.
        """
        if len(true) <= CHUNK_BYTES:
            return true
        new = SteppedModel.of(len(true), zeroed=False)
        new.data[:] = true
        new.fill_to(len(new))
        if self._held is not None and (len(true), places) == (len(self._true), self._places):
            new.steps = Steps(self._held, self._bits)
            rng = np.random.default_rng([self._seed, round_, 0, 1 + BY_SERVER])
            for offset, size, width in places:
                first, end = -(-offset // BLOCK_BYTES), (offset + size) // BLOCK_BYTES
                if width in WIDTHS and not offset % width:
                    stride = MAX_VALUES_PER_CALL * width // BLOCK_BYTES
                    for start in range(first, end, stride):
                        self._quantize_blocks(
                            new, slice(start, min(start + stride, end)), width, rng
                        )
        self._held, self._true, self._places = new, true, places
        return new.data

    def _quantize_blocks(
        self, new: SteppedModel, blocks: slice, width: int, rng: np.random.Generator
    ) -> None:
        """Replace these `blocks` of the exact model `new` by the devices' plus a quantized step.

        `width` is the bytes of one number. A block whose exact numbers have not changed stays as
        the devices hold it, and so does not travel again. A block whose difference is not finite
        keeps its exact numbers. So does one without a negative number that would get one, since
        it may hold variances.
        """
        assert self._held is not None and new.steps
        true, before, held = (
            floats(body, width)[blocks] for body in (new.data, self._true, self._held.data)
        )
        moved = (true.view(np.int64) != before.view(np.int64)).any(axis=(1, 2))
        if moved.any():
            groups = new.steps.groups[blocks, : true.shape[1]]
            with np.errstate(all="ignore"):
                quantize_into(groups, (true - held).astype(np.float32, copy=False), rng)
                stepped = moved & np.isfinite(groups["scale"]).all(axis=1)
                after = held + values_of(groups)
                if (unsigned := true.min(axis=(1, 2)) >= 0).any():
                    stepped &= ~(unsigned & (after.min(axis=(1, 2)) < 0))
                np.copyto(true, after, where=True if stepped.all() else stepped[:, None, None])
            new.steps.widths[blocks] = width * stepped
        true[~moved] = held[~moved]
