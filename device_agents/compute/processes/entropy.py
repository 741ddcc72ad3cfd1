"""Finds the random generators that an import makes without a seed, and seeds them anew in a fork.

A new Python would give each of them other numbers. `datasets` names its cache files from one.
A generator that is seeded from the clock, or that lives in a library's C code, is not found.
"""

from __future__ import annotations

import gc
import pickle
import random
import sys
import traceback
from collections.abc import Collection
from typing import Any

import numpy as np

_of_python: list[random.Random] = []
_of_numpy: list[Any] = []
"""The unseeded generators that were made in this process, or in the one that it was forked from."""


class UnseededGenerators:
    """A context that finds the generators of Python and NumPy which the system seeds inside it.

    Afterwards, `were_used` says whether any was drawn from or given another state. Those that the
    `trusted` packages have made do not count for that. NumPy's classes cannot be patched, so its
    generators are found by the entropy that they drew.
    """

    def __init__(self, trusted: Collection[str]) -> None:
        self.were_used = False
        self._trusted = trusted
        self._first_states: dict[random.Random, object] = {}
        """None for a generator that a trusted package has made."""
        self._is_trusted: dict[int, bool] = {}
        """For each entropy that NumPy has drawn, whether that was for a trusted package."""
        self._originals = random.Random.seed, vars(np.random.bit_generator)["randbits"]

    def __enter__(self) -> UnseededGenerators:
        seed, randbits = self._originals

        def noting_seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
            seed(generator, a, version)
            self._first_states.pop(generator, None)
            if a is None:
                state = None if self._has_trusted_caller() else random.Random.getstate(generator)
                self._first_states[generator] = state

        def noting_randbits(count: int) -> int:
            entropy = int(randbits(count))
            self._is_trusted[entropy] = self._has_trusted_caller()
            return entropy

        _seed_with(noting_seed, noting_randbits)
        return self

    def __exit__(self, *_: object) -> None:
        _seed_with(*self._originals)
        objects = gc.get_objects() if self._is_trusted else ()
        of_numpy = [found for found in objects if _entropy_of(found) in self._is_trusted]
        self.were_used = any(
            first and random.Random.getstate(generator) != first
            for generator, first in self._first_states.items()
        ) or any(
            pickle.dumps(found.state) != pickle.dumps(type(found)(found._seed_seq).state)
            for found in of_numpy
            if not self._is_trusted[found._seed_seq.entropy]
        )
        _of_python.extend(self._first_states)
        _of_numpy.extend(of_numpy)

    def _has_trusted_caller(self) -> bool:
        """Return whether code of a trusted package is on the stack."""
        frames = traceback.walk_stack(sys._getframe())
        modules = (str(frame.f_globals.get("__name__")) for frame, _ in frames)
        return any(module.partition(".")[0] in self._trusted for module in modules)


def reseed() -> None:
    """Seed anew each generator that `UnseededGenerators` has found, and NumPy's global one.

    Python does the same for its own global generator in every fork.
    """
    for generator in _of_python:
        generator.seed()
    for bit_generator in _of_numpy:
        sequence = bit_generator._seed_seq
        sequence.__init__()  # `spawn` draws on it, and it cannot be replaced.
        bit_generator.state = type(bit_generator)(sequence).state
    np.random.seed()


def global_states() -> object:
    """Return a value that changes if a global generator of Python, NumPy or torch is used.

    Importing torch does not change it. torch's own first seed is larger than any that is given.
    """
    torch_is_used = False
    if generator := getattr(sys.modules.get("torch"), "default_generator", None):
        unused = type(generator)().manual_seed(seed := generator.initial_seed())
        torch_is_used = seed < 2**32 or not unused.get_state().equal(generator.get_state())
    return random.getstate(), pickle.dumps(np.random.get_state()), torch_is_used


def _seed_with(seed: Any, randbits: Any) -> None:
    """Set the functions through which new generators of Python and of NumPy get their seeds."""
    random.Random.seed = seed  # type: ignore[method-assign]
    vars(np.random.bit_generator)["randbits"] = randbits


def _entropy_of(candidate: Any) -> int | None:
    """Return the number that a bit generator of NumPy was seeded with. Other objects give None."""
    if not issubclass(type(candidate), np.random.BitGenerator):
        return None
    entropy = getattr(candidate._seed_seq, "entropy", None)
    return entropy if isinstance(entropy, int) else None
