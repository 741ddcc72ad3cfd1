"""Gives each message the global random generators that a new process would have."""

from __future__ import annotations

import os
import random
import sys
from functools import wraps
from typing import Any

import numpy as np

from device_agents.compute.contents import pickled_digest, tensor_as_numpy
from device_agents.compute.generators import (
    generator_state,
    global_generators,
    seed_generators,
    set_generator_state,
)

_PYTHON, _NUMPY, _TORCH = range(3)
"""The generators' places in `global_generators`."""

_seeded: set[int] = set()
"""The places of the generators that the app has seeded, in its import or in this message."""


class GlobalRandomness:
    """Resets Python's, NumPy's and torch's global generators before each message.

    Make it before the app is imported, and call `record_import` afterwards.
    """

    def __init__(self) -> None:
        self._after_import: dict[int, Any] = {}
        self._torch_seed: int | None = None
        self._starts: dict[int, object] = {}
        self._filling: dict[str, dict[int, object]] = {}
        """The `_end_states` of the message that filled a cache, for each type of message."""
        _track_seeding(random, _PYTHON)
        _track_seeding(np.random, _NUMPY)
        self.reset(None, "")  # A fork begins with its parent's generators.
        self._before_import = list(map(_fingerprint, global_generators()))
        self.import_drew = False
        """Whether the import drew unseeded numbers, which would differ in each new process."""

    def record_import(self) -> None:
        """Save the generators that the app's import seeded, and note if it drew from others."""
        generators = global_generators()
        self.import_drew = any(
            place not in self._seeded_by_app() and _fingerprint(generators[place]) != before
            for place, before in enumerate(self._before_import)
        )
        self._after_import = {
            place: generator_state(generators[place]) for place in self._seeded_by_app()
        }
        if _TORCH in self._after_import:
            self._torch_seed = generators[_TORCH].initial_seed()

    def reset(self, key: tuple[int, ...] | None, kind: str) -> None:
        """Set the generators for a message of type `kind`.

        With a `key`, all are seeded from that. Without, those that the import seeded go back to
        their state after the import, and the others get fresh entropy.
        """
        if key:
            seed_generators(key)
            return
        torch, generators = sys.modules.get("torch"), global_generators()
        entropy = os.urandom(72)
        generators[_PYTHON].seed(int.from_bytes(entropy[:32], "little"))
        generators[_NUMPY].seed(np.frombuffer(entropy[32:64], np.uint32))
        if torch:
            drawn = int.from_bytes(entropy[64:], "little") | 1 << 63  # No app's seed is so large.
            seed = drawn if self._torch_seed is None else self._torch_seed
            # torch.manual_seed also reaches the GPUs, and is slow.
            (torch if torch.backends.cuda.is_built() else generators[_TORCH]).manual_seed(seed)
        for place, state in self._after_import.items():
            set_generator_state(generators[place], state)
        _seeded.clear()
        self._starts = {
            place: _fingerprint(generators[place]) for place in self._filling.get(kind, ())
        }

    def note_fill(self, kind: str) -> None:
        """Note that a message of type `kind` has cached data in the app's globals.

        The first time, the generators' states at its end are saved, to compare later messages with.
        """
        self._filling.setdefault(kind, self._end_states())

    def cache_changed_draws(self, kind: str) -> bool:
        """Return whether cached data made this message, of type `kind`, draw other random numbers.

        That is so if loading the data seeds a generator, or draws from one that the import seeded.
        """
        if not self._starts:
            return False
        generators, now = global_generators(), self._end_states()
        return any(
            now.get(place) != self._filling[kind][place]
            and _fingerprint(generators[place]) != start
            for place, start in self._starts.items()
        )

    def _end_states(self) -> dict[int, object]:
        """Return a checksum of the state of each generator that the app's import seeded.

        The keys are 0 for Python's, 1 for NumPy's and 2 for torch's. A generator that this message
        has seeded has "seeded" instead.
        """
        generators = global_generators()
        reached = {place: _fingerprint(generators[place]) for place in self._after_import}
        return {**reached, **dict.fromkeys(self._seeded_by_app(), "seeded")}

    def _seeded_by_app(self) -> set[int]:
        """Return which global generators the app has seeded since the last reset.

        They are numbered 0 for Python's, 1 for NumPy's and 2 for torch's. torch's is recognised by
        its seed, since ours are larger than any that an app gives.
        """
        torch = sys.modules.get("torch")
        seed = torch.initial_seed() if torch else None
        by_app = seed is not None and seed < 2**32 and seed != self._torch_seed
        return _seeded | {_TORCH} if by_app else _seeded


def _track_seeding(module: Any, place: int) -> None:
    """Replace `module.seed` with a function that also notes each seeding in `_seeded`.

    `place` is the module's generator: 0 for Python's, and 1 for NumPy's.
    """

    @wraps(module.seed)
    def seed(*args: object, **kwargs: object) -> None:
        global_generators()[place].seed(*args, **kwargs)
        if any(value is not None for value in (*args, *kwargs.values())):
            _seeded.add(place)

    vars(seed).clear()  # An app may import it by name, and it must then hold nothing.
    seed.__module__, seed.__qualname__ = module.__name__, "seed"
    module.seed = seed


def _fingerprint(generator: object) -> object:
    """Return a checksum of a generator's state, which changes whenever a number is drawn."""
    return pickled_digest(tensor_as_numpy(generator_state(generator)))
