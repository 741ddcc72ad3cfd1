"""The model that the devices hold when it travels in 8 or 16 bits.

It follows the true one in rounded steps. Each is the difference between the two, so it also mends
the error of the step before, and errors do not pile up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from device_agents.protocol.chunks import BLOCK_BYTES, CHUNK_BYTES
from device_agents.protocol.filling import Filling
from device_agents.protocol.messages import Body
from device_agents.protocol.quantization import AT_ONCE, quantize_into, values_of
from device_agents.protocol.steps import WIDTHS, Steps, floats
from device_agents.sums.quantized import BY_SERVER


class Extent(NamedTuple):
    """An array of floats that may be rounded: its first byte, its bytes, and those of a number."""

    at: int
    size: int
    width: int


class QuantizedModel:
    def __init__(self, bits: int, seed: int) -> None:
        self._bits, self._seed = bits, seed
        self._held: Filling | None = None
        self._true: Body = b""
        self._places: Sequence[Extent] = ()

    def follow(self, true: Body, places: Sequence[Extent], round_: int) -> Body:
        """Return what the devices are to hold in place of `true`, which must never change.

        They get a first model, or one of another form, as it is. So they do a short one, which
        always travels whole.
        """
        if len(true) <= CHUNK_BYTES:
            return true
        new = Filling.of(len(true), zeroed=False)
        new.data[:] = true
        new.fill_to(len(new))
        if self._held is not None and (len(true), places) == (len(self._true), self._places):
            new.steps = Steps(self._held, self._bits)
            rng = np.random.default_rng([self._seed, round_, 0, 1 + BY_SERVER])
            for at, size, width in places:
                first, end = -(-at // BLOCK_BYTES), (at + size) // BLOCK_BYTES
                if width in WIDTHS and not at % width:
                    stride = AT_ONCE * width // BLOCK_BYTES
                    for start in range(first, end, stride):
                        self._step(new, slice(start, min(start + stride, end)), width, rng)
        self._held, self._true, self._places = new, true, places
        return new.data

    def _step(self, new: Filling, blocks: slice, width: int, rng: np.random.Generator) -> None:
        """Put a step from the held model in place of each true block.

        A block whose true numbers have not moved stays as it is held, and so does not travel again.
        One whose difference is not finite stays true.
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
                where = True if stepped.all() else stepped[:, None, None]
                np.add(held, values_of(groups), out=true, where=where)
            new.steps.widths[blocks] = width * stepped
        true[~moved] = held[~moved]
