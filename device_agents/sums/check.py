"""Verifies a coded sum by a random projection, without computing it again.

Each worker projects every shard's contribution on a seeded random direction, and reports that in a
`Note`. A parent projects the sum, which must match the same combination of the notes.

A projection shows only the larger elements. So the replicas of a shard that a code mixes are also
compared by a *sketch*, in which every element counts alike, however small it is.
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
"""The largest residual that counts as floating-point error. Sound rounds stay near 1e-7."""

_BLOCK = 1 << 14

_TINY = 1e-30
"""Below this, rounding is not relative: float32 loses digits, and some processors flush to 0."""

_SAFE_NORMS = (1e-12, 1e18)
"""Between these, squares in float32 neither vanish nor overflow."""

_SKETCH_ULPS = 32
"""Sketches may differ by this many units in the last place: 4e-6 of a single element."""


@lru_cache(maxsize=2)
def _direction(seed: int) -> Array:
    """Return one block of the projection's direction: unit complex numbers of random phase."""
    phases = np.random.default_rng(seed).random(_BLOCK)
    return np.asarray(np.exp(2j * np.pi * phases), np.complex64)


@lru_cache(maxsize=2)
def _sketch_weights(seed: int) -> Array:
    """Return one block of random weights for `sketches`, of either sign and of size 1 to 2."""
    rng = np.random.default_rng([seed, 1])
    return np.asarray(rng.uniform(1, 2, _BLOCK) * rng.choice([-1, 1], _BLOCK))


def project(vectors: Vector, seed: int) -> Array:
    """Return the complex projection of a vector, or of each row, on the seed's direction.

    Neighbouring elements are read as one complex number. If float32 overflows, float64 is used.
    """
    pairs = vectors.view(np.complex64)
    found = _project_blocks(pairs, _direction(seed))
    if not all(map(cmath.isfinite, found.flat)):
        found = _project_blocks(pairs, _direction(seed).astype(np.complex128))
    return found


def _project_blocks(pairs: Array, direction: Array) -> Array:
    """Project complex vectors block by block, and add up the blocks' projections.

    To save memory, every block uses the same short `direction`, rotated by a phase of its own.
    """
    blocks, rest = divmod(pairs.shape[-1], _BLOCK)
    found: Array = pairs[..., blocks * _BLOCK :] @ direction[:rest]
    if blocks:
        parts = pairs[..., : blocks * _BLOCK].reshape(*pairs.shape[:-1], blocks, _BLOCK) @ direction
        found = found + parts.astype(np.complex128) @ np.resize(direction[::-1], blocks)
    return found


@lru_cache(maxsize=2)
def _real_direction(seed: int) -> Array:
    """Return the direction as two real rows, which give a projection's real and imaginary parts."""
    turned = np.conj(_direction(seed))
    return np.stack([turned.view(np.float32), (1j * turned).view(np.float32)])


def project_part(values: Vector, start: int, length: int, seed: int) -> complex:
    """Return what a slice of a vector adds to that vector's projection.

    The slice is `values`, and begins at element `start` of a vector of the even `length`.
    """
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
    """Return for each row a random weighted sum of its elements' bit patterns.

    Read as integers, these grow with an element's logarithm, so small and large ones count alike.
    """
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
    projected_error: complex = 0j,
) -> float:
    """Return how far `vector` is from the coded sum that `notes` describe, relative to its terms.

    It is infinite for a vector that is not finite. `projected_error` is the projection of the
    vector's quantization error, which is not held against it.
    """
    with np.errstate(all="ignore"):
        vector = vector.astype(np.float32, copy=False)
        projection = complex(project(vector, seed)) - projected_error
        return residual_of(projection, notes, coefficients, lambda: norms(vector[None])[0])


def residual_of(
    projection: complex,
    notes: Iterable[Note],
    coefficients: Mapping[int, Coefficient],
    norm: Callable[[], float] = lambda: 0.0,
) -> float:
    """Return the `residual` of a vector whose `projection` is known already.

    `norm` returns the vector's norm. It is called only if the notes' norms have underflowed.
    """
    expected, scale = 0j, 0.0
    for note in notes:
        expected += coefficients[note.shard] * complex(note.real, note.imag)
        scale = math.hypot(scale, abs(coefficients[note.shard]) * size_of(note))
    gap = projection - expected
    if scale < _SAFE_NORMS[0]:
        scale = max(scale, norm())
    error = math.hypot(gap.real, gap.imag) / max(scale, _TINY)
    return error if math.isfinite(error) and math.isfinite(scale) else math.inf


def disagreeing_replicas(notes: Mapping[str, Iterable[Note]]) -> dict[str, set[str]]:
    """Map each device to the devices whose replica of some shard has another projection than its.

    `notes` are those of each device's reply. A device that agrees with all others is left out.
    """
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
    """Return the devices whose replica of a shard differs from another's in any element.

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
