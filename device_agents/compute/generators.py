"""Reads and sets the state of a random generator of Python, NumPy or torch."""

from __future__ import annotations

import random
import sys
from typing import Any

import numpy as np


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
