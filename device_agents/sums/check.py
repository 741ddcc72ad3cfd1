"""The round's check: on a seeded direction, a sum's projection is the sum of its terms'.

A projection shows only the larger elements. So copies of a shard that a code mixes are also
compared by a sketch, in which every element counts alike, however small it is.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.first_release import size_of
from device_agents.protocol.messages import Coefficient, Note
from device_agents.sums.form import Vector

LIMIT = 2e-4
"""The largest residual that counts as rounding. Sound rounds stay near 1e-7."""

_BLOCK = 1 << 14

_TINY = 1e-30
"""Below this, rounding is not relative: float32 loses digits, and some processors flush to 0."""

_SAFE_NORMS = (1e-12, 1e18)
"""Between these, squares in float32 neither vanish nor overflow."""

_SKETCH_ULPS = 32
"""Sketches may differ by this many units in the last place: 4e-6 of a single element."""


@lru_cache(maxsize=2)
def _direction(seed: int) -> Array:
    phases = np.random.default_rng(seed).random(_BLOCK)
    return np.asarray(np.exp(2j * np.pi * phases), np.complex64)


@lru_cache(maxsize=2)
def _sketch_weights(seed: int) -> Array:
    rng = np.random.default_rng([seed, 1])
    return np.asarray(rng.uniform(1, 2, _BLOCK) * rng.choice([-1, 1], _BLOCK))


def project(vectors: Vector, seed: int) -> Array:
    """Project a vector, or each of a stack, on random unit phases.

    Each block turns one short direction, to save memory.
    """
    pairs = vectors.view(np.complex64)
    found = _project(pairs, _direction(seed))
    if not np.isfinite(found).all():
        found = _project(pairs, _direction(seed).astype(np.complex128))
    return found


def _project(pairs: Array, direction: Array) -> Array:
    blocks, rest = divmod(pairs.shape[-1], _BLOCK)
    found: Array = pairs[..., blocks * _BLOCK :] @ direction[:rest]
    if blocks:
        parts = pairs[..., : blocks * _BLOCK].reshape(*pairs.shape[:-1], blocks, _BLOCK) @ direction
        found = found + parts.astype(np.complex128) @ np.resize(direction[::-1], blocks)
    return found


@lru_cache(maxsize=2)
def _real_direction(seed: int) -> Array:
    """Return what each number of a block adds to the real part, and to the imaginary one."""
    turned = np.conj(_direction(seed))
    return np.stack([turned.view(np.float32), (1j * turned).view(np.float32)])


def project_part(values: Vector, start: int, length: int, seed: int) -> complex:
    """Project a vector of the even `length` that has `values` from `start` on, and else zeros."""
    found, size = 0j, 2 * _BLOCK
    while len(values):
        block, offset = divmod(start, size)
        part, values = values[: size - offset], values[size - offset :]
        direction = _real_direction(seed)[:, offset : offset + len(part)]
        own = complex(direction[0] @ part, direction[1] @ part)
        if not cmath.isfinite(own):
            own = complex(*(direction @ part.astype(np.float64)))
        turn = complex(_direction(seed)[-1 - block % _BLOCK]) if block < length // size else 1
        found, start = found + turn * own, start + len(part)
    return found


def norms(rows: Vector) -> list[float]:
    """Return the norm of each row, over the whole range of float32."""
    quick = np.sqrt(rows[:, None] @ rows[:, :, None]).ravel().tolist()
    return [
        norm
        if _SAFE_NORMS[0] < norm < _SAFE_NORMS[1]
        else math.sqrt(np.einsum("i,i", row, row, dtype=np.float64))
        for norm, row in zip(quick, rows)
    ]


def sketches(rows: Vector, seed: int) -> list[float]:
    """Project the bits of each row. As integers, they grow with the logarithm of an element."""
    weights, found = _sketch_weights(seed), np.ones(len(rows))
    for turn, start in enumerate(range(0, rows.shape[1], _BLOCK)):
        bits = (rows[:, start : start + _BLOCK] + np.float32(0)).view(np.int32)  # -0 becomes 0.
        found += weights[turn % _BLOCK] * (bits.astype(np.float64) @ weights[: bits.shape[1]])
    return [float(sketch) for sketch in found]


def residual(
    vector: Vector,
    notes: Iterable[Note],
    coefficients: Mapping[int, Coefficient],
    seed: int,
    slip: complex = 0j,
) -> float:
    """Return how far `vector` is from the coded sum that `notes` describe, relative to its terms.

    It is infinite for a vector that is not finite. `slip` is the projection of its rounding errors.
    """
    with np.errstate(all="ignore"):
        vector = vector.astype(np.float32, copy=False)
        projection = complex(project(vector, seed)) - slip
        return residual_of(projection, notes, coefficients, lambda: norms(vector[None])[0])


def residual_of(
    projection: complex,
    notes: Iterable[Note],
    coefficients: Mapping[int, Coefficient],
    norm: Callable[[], float] = lambda: 0.0,
) -> float:
    """The same from a vector's projection. Its `norm` stands in for notes that have underflowed."""
    expected, scale = 0j, 0.0
    for note in notes:
        expected += coefficients[note.shard] * complex(note.real, note.imag)
        scale = math.hypot(scale, abs(coefficients[note.shard]) * size_of(note))
    gap = projection - expected
    if scale < _SAFE_NORMS[0]:
        scale = max(scale, norm())
    error = math.hypot(gap.real, gap.imag) / max(scale, _TINY)
    return error if math.isfinite(error) and math.isfinite(scale) else math.inf


def opponents(notes: Mapping[str, Iterable[Note]]) -> dict[str, set[str]]:
    """Return, for each device that has any, the devices whose copy of a shard differs from its."""
    copies: dict[int, list[tuple[str, Note]]] = {}
    found: dict[str, set[str]] = {}
    for device, own in notes.items():
        for note in own:
            for other, theirs in copies.setdefault(note.shard, []):
                gap = math.hypot(note.real - theirs.real, note.imag - theirs.imag)
                if gap > LIMIT / 4 * max(size_of(note), size_of(theirs), _TINY):
                    found.setdefault(device, set()).add(other)
                    found.setdefault(other, set()).add(device)
            copies[note.shard].append((device, note))
    return found


def drifting(notes: Mapping[str, Iterable[Note]]) -> set[str]:
    """Return the devices whose copy of a shard differs from another's in any element.

    None of them need be at fault, since processors round differently. But a code that mixes their
    replies magnifies the difference, and a small element may then be wrong.
    """
    first: dict[int, tuple[str, Note]] = {}
    found: set[str] = set()
    for device, own in notes.items():
        for note in own:
            if note.sketch:
                other, theirs = first.setdefault(note.shard, (device, note))
                if abs(note.sketch - theirs.sketch) > _SKETCH_ULPS:
                    found |= {device, other}
    return found
