"""Quantized sums of 8 or 16 bits: their layout in bytes, and how they stay checkable.

The vector is cut into *strips*, none of which spans two arrays. A strip travels as quantized
groups, or as float32 if its array is not quantized. After the last strip comes the *projected
error*: the projection of all quantization errors in the sum, its sender's and those of the replies
that it was made from. With that subtracted, a quantized sum projects to what an exact one would, so
the check keeps its limit. It comes last because a gateway knows it only when the rest of its sum
has left.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.filling import Filling
from device_agents.protocol.messages import Body, Note, Work
from device_agents.protocol.quantization import (
    GROUP,
    GROUP_TYPES,
    MAX_VALUES_PER_CALL,
    quantize_into,
    values_of,
)
from device_agents.sums.check import project_part
from device_agents.sums.form import ELEMENT, ELEMENT_BYTES, Vector, bytes_of, padded

BY_WORKER, BY_GATEWAY, BY_SERVER = range(3)
"""Who quantizes. It is part of the seed, so that each role draws other random numbers."""

_PROJECTED_ERROR = struct.Struct("<dd")


class Strip(NamedTuple):
    """A sum's elements from `start` to `stop`, and the bytes of the body in which they lie."""

    start: int
    stop: int
    first_byte: int
    end_byte: int
    quantized: bool


class QuantizedForm:
    """The layout in bytes of a quantized sum of `length` elements: its `strips` and its `size`.

    `arrays` has the size of each array, which is negative for one that stays float32, as in
    `Work.arrays`. Elements beyond them stay float32 too.
    """

    def __init__(self, bits: int, length: int, arrays: Sequence[int]) -> None:
        self.length, self._type = length, GROUP_TYPES[bits]
        self.strips: list[Strip] = []
        start = first_byte = 0
        for size in (*arrays, -length):
            end = min(start + abs(size), length)
            while start < end:
                count = min(end - start, MAX_VALUES_PER_CALL)
                taken = ELEMENT_BYTES * count
                if size > 0:
                    taken = -(-count // GROUP) * self._type.itemsize
                self.strips.append(
                    Strip(start, start + count, first_byte, first_byte + taken, size > 0)
                )
                start, first_byte = start + count, first_byte + taken
        self.size = first_byte + _PROJECTED_ERROR.size

    def stored(self, body: Body, strip: Strip) -> Array:
        """Return a view of a strip as `body` holds it: quantized groups, or float32."""
        data = memoryview(body)[strip.first_byte : strip.end_byte]
        return np.frombuffer(data, self._type if strip.quantized else ELEMENT)

    def read(self, body: Body, strip: Strip) -> Vector | None:
        """Return a strip's numbers, dequantized, or None if they are all 0."""
        stored = self.stored(body, strip)
        if not strip.quantized:
            return stored if stored.any() else None
        if not stored["scale"].any():
            return None
        return values_of(stored).reshape(-1)[: strip.stop - strip.start]

    def projection(self, body: Body, seed: int) -> complex:
        """Return the projection that the sum in `body` had before any quantization."""
        found = -projected_error_of(body)
        with np.errstate(all="ignore"):
            for strip in self.strips:
                if (values := self.read(body, strip)) is not None:
                    found += project_part(values, strip.start, padded(self.length), seed)
        return found


_forms = lru_cache(maxsize=4)(QuantizedForm)


def quantized_form(work: Work) -> QuantizedForm | None:
    """Return the layout of the replies to `work`, or None if they are not quantized."""
    return _forms(work.bits, work.length, work.arrays) if work.bits in GROUP_TYPES else None


def reply_bytes(work: Work) -> int:
    """Return the size of the body of a reply to `work`."""
    form = quantized_form(work)
    return form.size if form else bytes_of(work.length, work.bits)


def projected_error_of(body: Body) -> complex:
    """Return the projection of a quantized sum's errors, which is stored at the end of `body`."""
    return complex(*_PROJECTED_ERROR.unpack_from(body, len(body) - _PROJECTED_ERROR.size))


class Quantizer:
    """Quantizes one sum, strip by strip, into a body that can be streamed meanwhile.

    Its random numbers follow from the seed, the round, the sender's role and the sum's shards. So a
    run can be repeated, and no two sums that are added up have the same noise.
    """

    def __init__(
        self, form: QuantizedForm, seed: int, round_: int, role: int, notes: Sequence[Note]
    ) -> None:
        self.filling = Filling.of(form.size, zeroed=True)
        self._form, self._seed, self._projected_error = form, seed, 0j
        first = min((note.shard for note in notes), default=0)
        self._rng = np.random.default_rng([seed, abs(round_), abs(first), 1 + role])

    def put(self, strip: Strip, values: Vector) -> None:
        """Quantize one strip's `values` into the body, and add to the projected error."""
        if not (values[0] or values.any()):  # Zeros that are never written take no memory.
            return
        stored = self._form.stored(self.filling.data, strip)
        if not strip.quantized:
            stored[:] = values
            return
        whole = values
        if padding := -len(values) % GROUP:
            whole = np.concatenate([values, np.zeros(padding, ELEMENT)])
        quantize_into(stored, whole.reshape(-1, GROUP), self._rng)
        with np.errstate(all="ignore"):
            errors = values_of(stored).reshape(-1)[: len(values)]
            errors -= values
            self._projected_error += project_part(
                errors, strip.start, padded(self._form.length), self._seed
            )

    def finish(self, earlier_error: complex) -> Body:
        """Append the projected error, and return the complete body.

        `earlier_error` is the projected error that the values had already, from an earlier hop.
        """
        error, size = self._projected_error + earlier_error, self._form.size
        _PROJECTED_ERROR.pack_into(
            self.filling.data, size - _PROJECTED_ERROR.size, error.real, error.imag
        )
        self.filling.fill_to(size)
        return self.filling.data

    def whole(self, vector: Vector, earlier_error: complex = 0j) -> Body:
        """Quantize all of `vector` at once, and return the body, as `finish` does."""
        for strip in self._form.strips:
            self.put(strip, vector[strip.start : strip.stop])
        return self.finish(earlier_error)
