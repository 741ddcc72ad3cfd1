"""Sums of 8 or 16 bits: their bytes, and what the round's check needs to know of the rounding.

The vector is cut into *strips*, none of which spans two arrays. A strip travels as rounded groups,
or as float32 if its array is left alone. After the last comes the sum's *slip*: the projection of
all the rounding errors in it, its sender's and those of the replies that it was made from. Less its
slip, a rounded sum projects to what an exact one would, so the check keeps its limit. The slip
comes last because a gateway knows it only when the rest of its sum has left.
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
    AT_ONCE,
    GROUP,
    GROUP_TYPES,
    quantize_into,
    values_of,
)
from device_agents.sums.check import project_part
from device_agents.sums.form import ELEMENT, ELEMENT_BYTES, Vector, bytes_of, padded

BY_WORKER, BY_GATEWAY, BY_SERVER = range(3)
"""Each of them draws other random numbers."""

_SLIP = struct.Struct("<dd")


class Strip(NamedTuple):
    """The elements from `start` to `stop`, which lie in the bytes from `at` to `until`."""

    start: int
    stop: int
    at: int
    until: int
    rounded: bool


class QuantizedForm:
    """`arrays` is as in `Work`. Elements beyond them are left alone."""

    def __init__(self, bits: int, length: int, arrays: Sequence[int]) -> None:
        self.length, self._type = length, GROUP_TYPES[bits]
        self.strips: list[Strip] = []
        start = at = 0
        for size in (*arrays, -length):
            end = min(start + abs(size), length)
            while start < end:
                count = min(end - start, AT_ONCE)
                taken = ELEMENT_BYTES * count
                if size > 0:
                    taken = -(-count // GROUP) * self._type.itemsize
                self.strips.append(Strip(start, start + count, at, at + taken, size > 0))
                start, at = start + count, at + taken
        self.size = at + _SLIP.size

    def stored(self, body: Body, strip: Strip) -> Array:
        """Return a view of a strip's groups, or of its numbers."""
        data = memoryview(body)[strip.at : strip.until]
        return np.frombuffer(data, self._type if strip.rounded else ELEMENT)

    def read(self, body: Body, strip: Strip) -> Vector | None:
        """Return a strip's numbers, or None if they are all 0."""
        stored = self.stored(body, strip)
        if not strip.rounded:
            return stored if stored.any() else None
        if not stored["scale"].any():
            return None
        return values_of(stored).reshape(-1)[: strip.stop - strip.start]

    def projection(self, body: Body, seed: int) -> complex:
        """Return the projection that the sum in `body` had before any rounding."""
        found = -slip_of(body)
        with np.errstate(all="ignore"):
            for strip in self.strips:
                if (values := self.read(body, strip)) is not None:
                    found += project_part(values, strip.start, padded(self.length), seed)
        return found


_forms = lru_cache(maxsize=4)(QuantizedForm)


def quantized_form(work: Work) -> QuantizedForm | None:
    """Return the form of the sums for `work`, unless they are not rounded."""
    return _forms(work.bits, work.length, work.arrays) if work.bits in GROUP_TYPES else None


def reply_bytes(work: Work) -> int:
    form = quantized_form(work)
    return form.size if form else bytes_of(work.length, work.bits)


def slip_of(body: Body) -> complex:
    return complex(*_SLIP.unpack_from(body, len(body) - _SLIP.size))


class Quantizer:
    """Rounds one sum, strip by strip, into a body that can leave meanwhile.

    Its random numbers follow from the seed, the round, the sender's role and the sum's shards. So a
    run can be repeated, and no two sums that are added up have the same.
    """

    def __init__(
        self, form: QuantizedForm, seed: int, round_: int, role: int, notes: Sequence[Note]
    ) -> None:
        self.filling = Filling.of(form.size, zeroed=True)
        self._form, self._seed, self._slip = form, seed, 0j
        first = min((note.shard for note in notes), default=0)
        self._rng = np.random.default_rng([seed, abs(round_), abs(first), 1 + role])

    def put(self, strip: Strip, values: Vector) -> None:
        if not (values[0] or values.any()):  # Zeros that are never written take no memory.
            return
        stored = self._form.stored(self.filling.data, strip)
        if not strip.rounded:
            stored[:] = values
            return
        whole = values
        if spare := -len(values) % GROUP:
            whole = np.concatenate([values, np.zeros(spare, ELEMENT)])
        quantize_into(stored, whole.reshape(-1, GROUP), self._rng)
        with np.errstate(all="ignore"):
            errors = values_of(stored).reshape(-1)[: len(values)]
            errors -= values
            self._slip += project_part(errors, strip.start, padded(self._form.length), self._seed)

    def finish(self, earlier: complex) -> Body:
        """Complete the body. `earlier` is the slip that the values had already."""
        slip, size = self._slip + earlier, self._form.size
        _SLIP.pack_into(self.filling.data, size - _SLIP.size, slip.real, slip.imag)
        self.filling.fill_to(size)
        return self.filling.data

    def whole(self, vector: Vector, earlier: complex = 0j) -> Body:
        for strip in self._form.strips:
            self.put(strip, vector[strip.start : strip.stop])
        return self.finish(earlier)
