"""A sum that is added up while its terms still arrive, so that it can leave meanwhile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from device_agents.protocol.filling import Filling, filled, is_broken
from device_agents.protocol.first_release import Coefficient
from device_agents.protocol.messages import Reply
from device_agents.sums.form import ELEMENT_BYTES, Vector, combine, vector_of

_STEP = 1 << 16
"""Elements added at a time. It is even, so no complex pair is ever cut in two."""


class Weighted(NamedTuple):
    weight: Coefficient
    child: str
    reply: Reply

    @property
    def vector(self) -> Vector:
        return vector_of(self.reply.body)


class RunningSum:
    """Nothing in it has been checked, so its last byte stays back until `release`."""

    def __init__(self, terms: Sequence[Weighted]) -> None:
        self.terms = terms
        self._filling = Filling.of(len(terms[0].reply.body), zeroed=True)
        self.body = self._filling.data
        self.vector = vector_of(self.body)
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
        end = min(filled(term.reply.body) for term in self.terms) // ELEMENT_BYTES
        end -= end % 2
        if end <= self._added:
            return
        vectors = [(term.weight, term.vector) for term in self.terms]
        with np.errstate(all="ignore"):
            for start in range(self._added, end, _STEP):
                span = slice(start, min(start + _STEP, end))
                found = combine([(w, vector[span]) for w, vector in vectors], span.stop - start)
                if found[0] or found.any():  # Zeros that are never written take no memory.
                    self.vector[span] = found
        self._added = end
        self._filling.fill_to(min(ELEMENT_BYTES * end, len(self.body) - 1))

    def release(self) -> None:
        self._filling.fill_to(len(self.body))

    def abandon(self) -> None:
        self._filling.abandon()
