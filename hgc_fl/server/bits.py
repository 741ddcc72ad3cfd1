"""Applies the run's `bits` to work: chooses the arrays to quantize, and quantizes the model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from device_agents.protocol.arrays import Array
from device_agents.protocol.messages import USUAL_BITS, Work
from device_agents.protocol.quantization import GROUP_TYPES
from hgc_fl.server.quantized_model import Extent, QuantizedModel

_MIN_MATRIX_SIZE = 512
_MAX_EXEMPT_VECTOR_SIZE = 1 << 14
"""Vectors up to this size are not quantized. Biases, and a norm's weights and statistics, have one
number for each channel. They are a small part of any model, and a variance must stay positive."""

NOTHING_TO_QUANTIZE = (
    "bits = {} saves nothing here: this model has only small arrays, statistics and integers, "
    "which are never quantized"
)


class ModelLayout(NamedTuple):
    """Which parts of a model may be quantized.

    `arrays` describes the replies, as `Work.arrays` does. `places` are in the model's own bytes.
    """

    arrays: tuple[int, ...] = ()
    places: tuple[Extent, ...] = ()


def may_quantize(array: Array) -> bool:
    """Return whether an array is of a type and a shape that may be quantized: large, of floats."""
    if array.dtype.kind != "f":
        return False
    is_vector = array.size == max(array.shape, default=1)
    return array.size > _MAX_EXEMPT_VECTOR_SIZE if is_vector else array.size >= _MIN_MATRIX_SIZE


def sizes_of(arrays: Iterable[tuple[int, bool]]) -> tuple[int, ...]:
    """Return `Work.arrays` from each array's size, and whether it is quantized.

    Neighbouring arrays that are not quantized become one entry, whose size is negative.
    """
    sizes: list[int] = []
    for size, quantized in arrays:
        if quantized:
            sizes.append(size)
        elif sizes and sizes[-1] <= 0:
            sizes[-1] -= size
        else:
            sizes.append(-size)
    return tuple(sizes)


def in_bits(work: Work, bits: int, layout: ModelLayout) -> Work:
    """Return `work`, changed to ask for replies with `bits` for each element.

    With 8 or 16, the work also gets the `layout`'s list of the arrays to quantize.
    """
    return replace(work, bits=bits, arrays=layout.arrays if bits in GROUP_TYPES else ())


class Bits:
    """The run's bits for each element, and with 8 or 16, the quantized model that devices hold."""

    def __init__(self, bits: int, seed: int) -> None:
        self.bits = bits
        self._held = QuantizedModel(bits, seed) if bits in GROUP_TYPES else None

    def fall_back_to_32_bits(self) -> None:
        """Use 32 bits for the rest of the run, as when an agent is too old for any others."""
        self.bits, self._held = USUAL_BITS, None

    def applied(self, work: Work, layout: ModelLayout | None) -> Work:
        """Return `work` as it is to be sent: with the run's bits, and its model quantized.

        `layout` says which arrays may be quantized. Without it, `work` is returned unchanged.
        """
        if layout is None or self.bits == USUAL_BITS:
            return work
        if self._held and layout.places:
            work = replace(work, body=self._held.follow(work.body, layout.places, work.round))
        return in_bits(work, self.bits, layout)
