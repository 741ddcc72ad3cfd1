"""A sum that is added up while its terms still arrive, so that it can leave meanwhile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from device_agents.protocol.filling import Filling, filled, is_broken
from device_agents.protocol.messages import USUAL_BITS, Body, Coefficient, Reply, Work
from device_agents.sums.form import Vector, combine, padded, vector_of, zeros
from device_agents.sums.quantized import QuantizedForm, Quantizer, quantized_form, slip_of

_STEP = 1 << 16
"""Elements added at a time. It is even, so no complex pair is ever cut in two."""

_LONG = 1 << 21
"""A sum of more elements is added up in steps, which skip the zeros of frozen arrays."""


class Weighted(NamedTuple):
    weight: Coefficient
    child: str
    reply: Reply


class RunningSum:
    """Nothing in it has been checked, so its last byte stays back until `release`."""

    def __init__(self, terms: Sequence[Weighted], bits: int = USUAL_BITS) -> None:
        self.terms, self._bits = terms, bits
        self._filling = Filling.of(len(terms[0].reply.body), zeroed=True)
        self.body: Body = self._filling.data
        self.vector = vector_of(self.body, bits)
        self._added = 0

    @property
    def broken(self) -> bool:
        return any(is_broken(term.reply.body) for term in self.terms)

    def is_of(self, terms: Sequence[Weighted]) -> bool:
        return len(terms) == len(self.terms) and all(
            new.weight == old.weight and new.reply.body is old.reply.body
            for new, old in zip(terms, self.terms)
        )

    def advance(self) -> None:
        """Add up as far as every term has arrived."""
        end = min(filled(term.reply.body) for term in self.terms) // self.vector.itemsize
        end -= end % 2
        if end <= self._added:
            return
        vectors = [(term.weight, vector_of(term.reply.body, self._bits)) for term in self.terms]
        with np.errstate(all="ignore"):
            for start in range(self._added, end, _STEP):
                span = slice(start, min(start + _STEP, end))
                spans = [(weight, vector[span]) for weight, vector in vectors]
                found = combine(spans, span.stop - start, self._bits)
                if found[0] or found.any():  # Zeros that are never written take no memory.
                    self.vector[span] = found
        self._added = end
        self._filling.fill_to(min(self.vector.itemsize * end, len(self.body) - 1))

    def release(self) -> None:
        self._filling.fill_to(len(self.body))

    def abandon(self) -> None:
        self._filling.abandon()


class QuantizedSum(RunningSum):
    """One of rounded terms. `vector` is their sum, and with a `rounder`, `body` is that rounded."""

    def __init__(
        self, terms: Sequence[Weighted], form: QuantizedForm, rounder: Quantizer | None = None
    ) -> None:
        self.terms, self._form, self._rounder = terms, form, rounder
        self._filling = rounder.filling if rounder else Filling.of(0, zeroed=False)
        self.body, self.vector = self._filling.data, zeros(form.length)
        self._added = 0

    def advance(self) -> None:
        arrived, strips = min(filled(term.reply.body) for term in self.terms), self._form.strips
        before = self._added
        while self._added < len(strips) and (strip := strips[self._added]).until <= arrived:
            total, empty = self.vector[strip.start : strip.stop], True
            with np.errstate(all="ignore"):
                for weight, _, reply in self.terms:
                    if (values := self._form.read(reply.body, strip)) is not None:
                        total += values if weight == 1 else weight.real * values
                        empty = False
            if self._rounder and not empty:
                self._rounder.put(strip, total)
            self._added += 1
        if self._rounder and self._added > before:
            self._filling.fill_to(strips[self._added - 1].until)

    def release(self) -> None:
        if self._rounder:
            self._rounder.finish(slip_in(self.terms))


def added_up(terms: Sequence[Weighted], work: Work) -> Vector:
    """Return the sum of replies that are whole."""
    if (form := quantized_form(work)) or work.length > _LONG:
        at_once = QuantizedSum(terms, form) if form else RunningSum(terms, work.bits)
        at_once.advance()
        return at_once.vector
    vectors = [(term.weight, vector_of(term.reply.body, work.bits)) for term in terms]
    with np.errstate(all="ignore"):
        return combine(vectors, padded(work.length), work.bits)


def slip_in(terms: Sequence[Weighted]) -> complex:
    return sum((term.weight * slip_of(term.reply.body) for term in terms), 0j)
