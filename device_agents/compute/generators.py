"""Reads, sets and seeds the random generators of Python, NumPy and torch."""

from __future__ import annotations

import random
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

import numpy as np

_SEED_FUNCTIONS: dict[str, Callable[[Any, int], object]] = {
    "torch": lambda torch, seed: torch.manual_seed(seed),
    "tensorflow": lambda tensorflow, seed: tensorflow.random.set_seed(seed),
}


def global_generators() -> list[Any]:
    """Return the generators behind `random.random`, `numpy.random.rand` and `torch.rand`.

    The last is included only if torch has been imported.
    """
    found = [vars(random)["_inst"], vars(np.random.mtrand)["_rand"]]
    if torch := sys.modules.get("torch"):
        found.append(torch.default_generator)
    return found


def generator_state(generator: Any) -> Any:
    """Return a random generator's state, or None if `generator` is no generator."""
    if type(generator) is random.Random:
        version, words, gauss = generator.getstate()
        return version, np.array(words, np.uint32), gauss
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    torch = sys.modules.get("torch")
    if isinstance(generator, np.random.RandomState) or (
        torch and isinstance(generator, torch.Generator)
    ):
        return generator.get_state()
    return None


def set_generator_state(generator: Any, state: Any) -> None:
    """Put a random generator of Python, NumPy or torch back in a saved state."""
    if isinstance(generator, random.Random):
        version, words, gauss = state
        generator.setstate((version, tuple(map(int, words)), gauss))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        generator.set_state(state)


def seed_generators(key: Sequence[int]) -> int:
    """Seed the global generators from the numbers in `key`, and return the seed that was used."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    return seed


def seed_script(key: Sequence[int]) -> None:
    """Seed the global generators for a script that is about to start, as its first lines would.

    Those of torch and TensorFlow are seeded once it has imported them. Its own seeds come later,
    and so win.
    """
    sys.meta_path.insert(0, _SeedOnImport(seed_generators(key)))


class _SeedOnImport:
    """An import hook that seeds each library of `_SEED_FUNCTIONS` when its import has ended."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        """Return how to import and seed such a library, or None for any other module."""
        spec = PathFinder.find_spec(name) if name in _SEED_FUNCTIONS else None
        if not (spec and spec.loader):
            return None
        execute = spec.loader.exec_module

        def execute_and_seed(module: Any) -> None:
            execute(module)
            _SEED_FUNCTIONS[name](module, self._seed)

        vars(spec.loader)["exec_module"] = execute_and_seed
        return spec
