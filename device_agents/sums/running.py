"""Streaming aggregation: a sum is added up, and sent on, while its terms are still arriving."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from device_agents.protocol.filling import Filling, filled, is_broken
from device_agents.protocol.messages import USUAL_BITS, Body, Coefficient, Reply, Work
from device_agents.sums.form import Vector, combine, padded, vector_of, zeros
from device_agents.sums.quantized import (
    QuantizedForm,
    Quantizer,
    projected_error_of,
    quantized_form,
)

_ELEMENTS_AT_ONCE = 1 << 16
"""It is even, so no complex pair is ever cut in two."""

_LONG_SUM_ELEMENTS = 1 << 21
"""A longer sum is added up in slices, which skip the zeros of frozen arrays."""


class Weighted(NamedTuple):
    """A child's reply, with the weight that it has in the decoded sum."""

    weight: Coefficient
    child: str
    reply: Reply


class RunningSum:
    """The weighted sum of replies that may still be arriving. `body` streams it to the parent.

    Nothing in it has been checked, so its last byte is held back until `release`.
    """

    def __init__(self, terms: Sequence[Weighted], bits: int = USUAL_BITS) -> None:
        self.terms, self._bits = terms, bits
        self._filling = Filling.of(len(terms[0].reply.body), zeroed=True)
        self.body: Body = self._filling.data
        self.vector = vector_of(self.body, bits)
        self._added = 0

    @property
    def broken(self) -> bool:
        """Whether one of the replies will never be whole."""
        return any(is_broken(term.reply.body) for term in self.terms)

    def is_of(self, terms: Sequence[Weighted]) -> bool:
        """Return whether this is the sum of exactly these replies, with these weights."""
        return len(terms) == len(self.terms) and all(
            new.weight == old.weight and new.reply.body is old.reply.body
            for new, old in zip(terms, self.terms)
        )

    def advance(self) -> None:
        """Add up the elements that have arrived of every term, and let the link send them."""
        end = min(filled(term.reply.body) for term in self.terms) // self.vector.itemsize
        end -= end % 2
        if end <= self._added:
            return
        vectors = [(term.weight, vector_of(term.reply.body, self._bits)) for term in self.terms]
        with np.errstate(all="ignore"):
            for start in range(self._added, end, _ELEMENTS_AT_ONCE):
                span = slice(start, min(start + _ELEMENTS_AT_ONCE, end))
                spans = [(weight, vector[span]) for weight, vector in vectors]
                found = combine(spans, span.stop - start, self._bits)
                if found[0] or found.any():  # Zeros that are never written take no memory.
                    self.vector[span] = found
        self._added = end
        self._filling.fill_to(min(self.vector.itemsize * end, len(self.body) - 1))

    def release(self) -> None:
        """Let the link send the end of the body. Call this once the sum has passed its check."""
        self._filling.fill_to(len(self.body))

    def abandon(self) -> None:
        """Mark the body as broken, so that the link drops it."""
        self._filling.abandon()


class QuantizedSum(RunningSum):
    """A running sum of quantized replies.

    `vector` is their sum in float32. With a `quantizer`, `body` is that sum, quantized again.
    """

    def __init__(
        self, terms: Sequence[Weighted], form: QuantizedForm, quantizer: Quantizer | None = None
    ) -> None:
        self.terms, self._form, self._quantizer = terms, form, quantizer
        self._filling = quantizer.filling if quantizer else Filling.of(0, zeroed=False)
        self.body, self.vector = self._filling.data, zeros(form.length)
        self._added = 0

    def advance(self) -> None:
        """Add up the strips that have arrived of every term, and let the link send them."""
        arrived, strips = min(filled(term.reply.body) for term in self.terms), self._form.strips
        before = self._added
        while self._added < len(strips) and (strip := strips[self._added]).end_byte <= arrived:
            total, empty = self.vector[strip.start : strip.stop], True
            with np.errstate(all="ignore"):
                for weight, _, reply in self.terms:
                    if (values := self._form.read(reply.body, strip)) is not None:
                        total += values if weight == 1 else weight.real * values
                        empty = False
            if self._quantizer and not empty:
                self._quantizer.put(strip, total)
            self._added += 1
        if self._quantizer and self._added > before:
            self._filling.fill_to(strips[self._added - 1].end_byte)

    def release(self) -> None:
        """Append the projected error, which completes the body."""
        if self._quantizer:
            self._quantizer.finish(projected_error_in(self.terms))


def added_up(terms: Sequence[Weighted], work: Work) -> Vector:
    """Return the weighted sum of replies to `work` that have arrived in full."""
    if (form := quantized_form(work)) or work.length > _LONG_SUM_ELEMENTS:
        at_once = QuantizedSum(terms, form) if form else RunningSum(terms, work.bits)
        at_once.advance()
        return at_once.vector
    vectors = [(term.weight, vector_of(term.reply.body, work.bits)) for term in terms]
    with np.errstate(all="ignore"):
        return combine(vectors, padded(work.length), work.bits)


def projected_error_in(terms: Sequence[Weighted]) -> complex:
    """Return the projection of the quantization errors in the weighted sum of `terms`."""
    return sum((term.weight * projected_error_of(term.reply.body) for term in terms), 0j)
