"""Gives each message the global random generators that a new process would have."""

from __future__ import annotations

import os
import random
import sys
from functools import wraps
from typing import Any

import numpy as np

from device_agents.compute.contents import numbers_of, pickled_digest
from device_agents.compute.generators import global_generators, set_state, state_of

_PYTHON, _NUMPY, _TORCH = range(3)
"""Their places in `global_generators`."""

_seeded: set[int] = set()
"""The generators that have been given a seed, in the import or in this message."""


class Randomness:
    """Make it before the app is imported, and call `imported` afterwards."""

    def __init__(self) -> None:
        self._after_import: dict[int, Any] = {}
        self._torch_seed: int | None = None
        self._starts: dict[int, object] = {}
        self._filling: dict[str, dict[int, object]] = {}
        """For each type of message that has filled a cache, its `_outcomes`."""
        _note_seeds(random, _PYTHON)
        _note_seeds(np.random, _NUMPY)
        self.reset(None, "")  # A fork begins with its parent's generators.
        if of_sympy := sys.modules.get("sympy.core.random"):  # torch imports it.
            of_sympy.seed()
        self._before_import = list(map(_mark, global_generators()))
        self.import_drew = False
        """Whether the import drew without a seed, as each new process would do anew."""

    def imported(self) -> None:
        generators = global_generators()
        self.import_drew = any(
            place not in self._seeds() and _mark(generators[place]) != before
            for place, before in enumerate(self._before_import)
        )
        self._after_import = {place: state_of(generators[place]) for place in self._seeds()}
        if _TORCH in self._after_import:
            self._torch_seed = generators[_TORCH].initial_seed()

    def reset(self, key: tuple[int, ...] | None, kind: str) -> None:
        """Seed them from `key`. Without one, they are as the import seeded them, or else new."""
        torch, generators = sys.modules.get("torch"), global_generators()
        if key:
            seed = int(np.random.SeedSequence(key).generate_state(1)[0])
            random.seed(seed)
            np.random.seed(seed)
            if torch:
                torch.manual_seed(seed)
            return
        entropy = os.urandom(72)
        generators[_PYTHON].seed(int.from_bytes(entropy[:32], "little"))
        generators[_NUMPY].seed(np.frombuffer(entropy[32:64], np.uint32))
        if torch:
            drawn = int.from_bytes(entropy[64:], "little") | 1 << 63  # No app's seed is so large.
            seed = drawn if self._torch_seed is None else self._torch_seed
            # torch.manual_seed also reaches the GPUs, and is slow.
            (torch if torch.backends.cuda.is_built() else generators[_TORCH]).manual_seed(seed)
        for place, state in self._after_import.items():
            set_state(generators[place], state)
        _seeded.clear()
        self._starts = {place: _mark(generators[place]) for place in self._filling.get(kind, ())}

    def note_fill(self, kind: str) -> None:
        self._filling.setdefault(kind, self._outcomes())

    def drew_otherwise(self, kind: str) -> bool:
        """Say whether this message drew other numbers than if it had had to fill the cache.

        That is so if loading the data seeds a generator, or draws from one that the import seeded.
        """
        if not self._starts:
            return False
        generators, now = global_generators(), self._outcomes()
        return any(
            now.get(place) != self._filling[kind][place] and _mark(generators[place]) != start
            for place, start in self._starts.items()
        )

    def _outcomes(self) -> dict[int, object]:
        """Return where each generator has got to that the import seeded, unless the message did."""
        generators = global_generators()
        reached = {place: _mark(generators[place]) for place in self._after_import}
        return {**reached, **dict.fromkeys(self._seeds(), "seeded")}

    def _seeds(self) -> set[int]:
        torch = sys.modules.get("torch")
        seed = torch.initial_seed() if torch else None
        by_app = seed is not None and seed < 2**32 and seed != self._torch_seed
        return _seeded | {_TORCH} if by_app else _seeded


def _note_seeds(module: Any, place: int) -> None:
    @wraps(module.seed)
    def seed(*given: object, **named: object) -> None:
        global_generators()[place].seed(*given, **named)
        if any(value is not None for value in (*given, *named.values())):
            _seeded.add(place)

    vars(seed).clear()  # An app may import it by name, and it must then hold nothing.
    seed.__module__, seed.__qualname__ = module.__name__, "seed"
    module.seed = seed


def _mark(generator: object) -> object:
    return pickled_digest(numbers_of(state_of(generator)))
