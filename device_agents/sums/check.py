"""The round's check: on a seeded direction, a sum's projection is the sum of its terms'."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.messages import Note
from device_agents.sums.decoder import Vector

LIMIT = 2e-4
"""The largest residual that counts as rounding. Sound rounds stay near 1e-7."""

_BLOCK = 1 << 14


@lru_cache(maxsize=2)
def _direction(seed: int) -> Array:
    phases = np.random.default_rng(seed).random(_BLOCK)
    return np.asarray(np.exp(2j * np.pi * phases), np.complex64)


def project(vectors: Vector, seed: int) -> Array:
    """Project a vector, or each of a stack, on random unit phases.

    Each block turns one short direction, to save memory.
    """
    direction, pairs = _direction(seed), vectors.view(np.complex64)
    blocks, rest = divmod(pairs.shape[-1], _BLOCK)
    found: Array = pairs[..., blocks * _BLOCK :] @ direction[:rest]
    if blocks:
        parts = pairs[..., : blocks * _BLOCK].reshape(*pairs.shape[:-1], blocks, _BLOCK) @ direction
        found = found + parts.astype(np.complex128) @ np.resize(direction[::-1], blocks)
    return found


def residual(
    vector: Vector, notes: Iterable[Note], coefficients: Mapping[int, complex], seed: int
) -> float:
    """Return how far `vector` is from the coded sum that `notes` describe, relative to its terms.

    It is infinite for a vector that is not finite.
    """
    expected, scale = 0j, 0.0
    for note in notes:
        expected += coefficients[note.shard] * complex(note.real, note.imag)
        scale = math.hypot(scale, abs(coefficients[note.shard]) * note.norm)
    with np.errstate(all="ignore"):
        gap = complex(project(vector, seed)) - expected
    error = math.hypot(gap.real, gap.imag) / max(scale, 1e-30)
    return error if math.isfinite(error) and math.isfinite(scale) else math.inf


def opponents(notes: Mapping[str, Iterable[Note]]) -> dict[str, set[str]]:
    """Return, for each device that has any, the devices whose copy of a shard differs from its."""
    copies: dict[int, list[tuple[str, Note]]] = {}
    found: dict[str, set[str]] = {}
    for device, own in notes.items():
        for note in own:
            for other, theirs in copies.setdefault(note.shard, []):
                gap = math.hypot(note.real - theirs.real, note.imag - theirs.imag)
                if gap > LIMIT / 4 * max(note.norm, theirs.norm):
                    found.setdefault(device, set()).add(other)
                    found.setdefault(other, set()).add(device)
            copies[note.shard].append((device, note))
    return found
