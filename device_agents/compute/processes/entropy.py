"""Finds the random generators that an import makes without a seed, and seeds them anew in a fork.

A new Python would give each of them other numbers. `datasets` names its cache files from one.
A generator that is seeded from the clock, or that lives in a library's C code, is not found.
"""

from __future__ import annotations

import gc
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_of_python: dict[int, random.Random] = {}
_of_numpy: list[Any] = []
"""The unseeded generators that were made in this process, or in the one that it was forked from."""


@contextmanager
def noting_unseeded_generators() -> Iterator[None]:
    """Remember each generator of Python or NumPy that gets its seed from the system in this block.

    NumPy's classes cannot be patched, so its generators are found by the entropy that they drew.
    """
    numpy_module, drawn = vars(np.random.bit_generator), set()
    seed, randbits = random.Random.seed, numpy_module["randbits"]

    def noting_seed(self: random.Random, a: Any = None, version: int = 2) -> None:
        seed(self, a, version)
        if a is None:
            _of_python[id(self)] = self
        else:
            _of_python.pop(id(self), None)

    def noting_randbits(count: int) -> int:
        drawn.add(entropy := randbits(count))
        return int(entropy)

    random.Random.seed = noting_seed  # type: ignore[method-assign]
    numpy_module["randbits"] = noting_randbits
    try:
        yield
    finally:
        random.Random.seed = seed  # type: ignore[method-assign]
        numpy_module["randbits"] = randbits
        if drawn:
            _of_numpy.extend(found for found in gc.get_objects() if _entropy_of(found) in drawn)


def reseed() -> None:
    """Seed anew each generator that `noting_unseeded_generators` has found, and NumPy's global one.

    Python does the same for its own global generator in every fork.
    """
    for generator in _of_python.values():
        generator.seed()
    for bit_generator in _of_numpy:
        bit_generator.state = type(bit_generator)().state
    np.random.seed()


def _entropy_of(candidate: Any) -> int | None:
    """Return the number that a bit generator of NumPy was seeded with. Other objects give None."""
    if not issubclass(type(candidate), np.random.BitGenerator):
        return None
    entropy = getattr(candidate._seed_seq, "entropy", None)
    return entropy if isinstance(entropy, int) else None
