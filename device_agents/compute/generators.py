"""The state of a random generator of Python, NumPy or torch."""

from __future__ import annotations

import random
import sys
from typing import Any

import numpy as np


def global_generators() -> list[Any]:
    """Return those behind `random.random`, `numpy.random.rand` and, if loaded, `torch.rand`."""
    found = [vars(random)["_inst"], vars(np.random.mtrand)["_rand"]]
    if torch := sys.modules.get("torch"):
        found.append(torch.default_generator)
    return found


def state_of(generator: Any) -> Any:
    """Return None for anything that is no generator."""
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


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        version, words, gauss = state
        generator.setstate((version, tuple(map(int, words)), gauss))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        generator.set_state(state)
