"""Gives work the run's bits: which arrays are rounded, and the model that goes down."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from device_agents.protocol.arrays import Array
from device_agents.protocol.messages import USUAL_BITS, Work
from device_agents.protocol.quantization import GROUP_TYPES
from hgc_fl.server.quantized_model import Extent, QuantizedModel

_LEAST_MATRIX = 512
_LONGEST_VECTOR = 1 << 14
"""Biases, and a norm's weights and statistics, have one number for each channel. They are a small
part of any model, and a variance must stay positive."""

_STATISTIC = re.compile(r"(^|[._/])(running|moving|var|variance|std)([._/:]|$)")

NOTHING_TO_QUANTIZE = (
    "bits = {} saves nothing here, since small arrays, statistics and integers are not rounded, "
    "and this model has no others"
)


class ModelLayout(NamedTuple):
    """What may be rounded: `arrays` of a sum, as in `Work`, and `places` in the model's bytes."""

    arrays: tuple[int, ...] = ()
    places: tuple[Extent, ...] = ()


def may_quantize(name: str, array: Array) -> bool:
    """An app does not say which arrays are statistics, so their shape and name must."""
    if array.dtype.kind != "f" or _STATISTIC.search(name):
        return False
    is_vector = array.size == max(array.shape, default=1)
    return array.size > _LONGEST_VECTOR if is_vector else array.size >= _LEAST_MATRIX


def sizes_of(arrays: Iterable[tuple[int, bool]]) -> tuple[int, ...]:
    """Return `Work.arrays` from each array's size, and whether it is rounded."""
    sizes: list[int] = []
    for size, rounded in arrays:
        if rounded:
            sizes.append(size)
        elif sizes and sizes[-1] <= 0:
            sizes[-1] -= size
        else:
            sizes.append(-size)
    return tuple(sizes)


def in_bits(work: Work, bits: int, layout: ModelLayout) -> Work:
    """Return `work`, asking for replies of so many bits."""
    return replace(work, bits=bits, arrays=layout.arrays if bits in GROUP_TYPES else ())


class Bits:
    def __init__(self, bits: int, seed: int) -> None:
        self.bits = bits
        self._held = QuantizedModel(bits, seed) if bits in GROUP_TYPES else None

    def give_up(self) -> None:
        self.bits, self._held = USUAL_BITS, None

    def applied(self, work: Work, layout: ModelLayout | None) -> Work:
        """Return `work` as it is sent. Without a `layout`, that is as it is."""
        if layout is None or self.bits == USUAL_BITS:
            return work
        if self._held and layout.places:
            work = replace(work, body=self._held.follow(work.body, layout.places, work.round))
        return in_bits(work, self.bits, layout)
