"""Cuts the training samples into shards: alike, or with skewed labels."""

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.wording import plural
from hgc_fl.data.dataset import Dataset
from hgc_fl.errors import InputError

_CLASSES_PER_SHARD = {2: 5, 3: 2}
"""The most classes that one shard draws from, by the level of `non-iid`."""


_LEAST_SAMPLES = 2
"""What a shard of a Dirichlet split is filled up to, since batch normalisation needs two."""


def split(
    dataset: Dataset, shards: int, non_iid: int, seed: int, dirichlet: float | None = None
) -> list[Array]:
    """Return each shard's sample indices. Every sample is in exactly one shard.

    At level 1 a shard draws from all classes, at level 2 from at most five, and at level 3 from at
    most two. Shards then differ in size as the classes do. `dirichlet` is a concentration, which
    stands in place of a level.
    """
    labels, count, rng = dataset.train_y, len(dataset.training), np.random.default_rng(seed)
    if shards > count:
        raise InputError(
            f"shards = {shards} is more than the {plural(count, 'training sample')}; use "
            "fewer shards"
        )
    if dataset.windows:  # Consecutive windows share their rows.
        return np.array_split(np.arange(count), shards)
    if non_iid == 1 and not dirichlet:
        return np.array_split(rng.permutation(len(labels)), shards)
    if not dataset.classes or labels.ndim != 1:
        key, fix = ("dirichlet", "leave it out") if dirichlet else ("non-iid", "use non-iid = 1")
        raise InputError(
            f"{key} = {dirichlet or non_iid} needs one class label for each sample; {fix}"
        )
    if dirichlet:
        return _by_dirichlet(labels, shards, dirichlet, rng)
    classes = rng.permutation(np.unique(labels))
    classes_per_shard = min(_CLASSES_PER_SHARD[non_iid], len(classes))
    if shards * classes_per_shard < len(classes):
        raise InputError(
            f"non-iid = {non_iid} cannot fit {len(classes)} classes in {plural(shards, 'shard')}; "
            f"use shards = {-(-len(classes) // classes_per_shard)} or more"
        )
    slots = np.arange(shards * classes_per_shard)
    parts: list[list[Array]] = [[] for _ in range(shards)]
    for place, label in enumerate(classes):
        holders = slots[place :: len(classes)] // classes_per_shard
        samples = rng.permutation(np.flatnonzero(labels == label))
        for holder, part in zip(holders, np.array_split(samples, len(holders)), strict=True):
            parts[holder].append(part)
    found = [np.concatenate(part) for part in parts]
    if not all(map(len, found)):
        raise InputError(
            f"non-iid = {non_iid} leaves one of {shards} shards empty; use fewer shards"
        )
    return found


def _by_dirichlet(
    labels: Array, shards: int, concentration: float, rng: np.random.Generator
) -> list[Array]:
    """Divide each class among the shards, in proportions from a symmetric Dirichlet distribution.

    A shard that is left almost empty takes samples from the largest. Drawing again until none is
    would never end at a low concentration.
    """
    parts: list[list[int]] = [[] for _ in range(shards)]
    for label in np.unique(labels):
        samples = rng.permutation(np.flatnonzero(labels == label))
        ends = np.cumsum(rng.dirichlet(np.full(shards, concentration))) * len(samples)
        for part, own in zip(parts, np.split(samples, ends[:-1].round().astype(int)), strict=True):
            part += own.tolist()
    for part in parts:
        while len(part) < min(_LEAST_SAMPLES, len(labels) // shards):
            part.append(max(parts, key=len).pop())
    return [rng.permutation(part) for part in parts]
