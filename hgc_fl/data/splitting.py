"""Cuts the training samples into shards, at the paper's three non-IID levels."""

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.wording import plural
from hgc_fl.data.dataset import Dataset
from hgc_fl.errors import InputError

_CLASSES_PER_SHARD = {2: 5, 3: 2}
"""The most classes that one shard draws from, by the level of `non-iid`."""


def split(dataset: Dataset, shards: int, non_iid: int, seed: int) -> list[Array]:
    """Return each shard's sample indices. Every sample is in exactly one shard.

    At level 1 a shard draws from all classes, at level 2 from at most five, and at level 3 from at
    most two. Shards then differ in size as the classes do.
    """
    labels, count, rng = dataset.train_y, len(dataset.training), np.random.default_rng(seed)
    if shards > count:
        raise InputError(
            f"shards = {shards} is more than the {plural(count, 'training sample')}; use "
            "fewer shards"
        )
    if dataset.windows:  # Consecutive windows share their rows.
        return np.array_split(np.arange(count), shards)
    if non_iid == 1:
        return np.array_split(rng.permutation(len(labels)), shards)
    if not dataset.classes or labels.ndim != 1:
        raise InputError(
            f"non-iid = {non_iid} needs one class label for each sample; use non-iid = 1"
        )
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
