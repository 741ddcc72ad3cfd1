"""Cuts the training samples into shards, at the paper's three non-IID levels."""

import numpy as np

from device_agents.protocol.arrays import Array
from hgc_fl.data.dataset import Dataset
from hgc_fl.errors import InputError

_CLASSES_A_SHARD = {2: 5, 3: 2}


def split(dataset: Dataset, shards: int, non_iid: int, seed: int) -> list[Array]:
    """Return each shard's sample indices. Every sample is in exactly one shard.

    At level 1 a shard draws from all classes, at level 2 from at most five, and at level 3 from at
    most two. Shards then differ in size as the classes do.
    """
    labels, rng = dataset.train_y, np.random.default_rng(seed)
    if shards > len(labels):
        raise InputError(f"shards = {shards} is more than the {len(labels)} samples; use fewer")
    if non_iid == 1:
        return np.array_split(rng.permutation(len(labels)), shards)
    if not dataset.classes or labels.ndim != 1:
        raise InputError(f"non-iid = {non_iid} needs one class label a sample; use non-iid = 1")
    classes = rng.permutation(np.unique(labels))
    each = min(_CLASSES_A_SHARD[non_iid], len(classes))
    if shards * each < len(classes):
        raise InputError(
            f"non-iid = {non_iid} cannot fit {len(classes)} classes in {shards} shards; "
            f"use shards = {-(-len(classes) // each)} or more"
        )
    slots = np.arange(shards * each)
    parts: list[list[Array]] = [[] for _ in range(shards)]
    for place, label in enumerate(classes):
        holders = slots[place :: len(classes)] // each
        samples = rng.permutation(np.flatnonzero(labels == label))
        for holder, part in zip(holders, np.array_split(samples, len(holders)), strict=True):
            parts[holder].append(part)
    found = [np.concatenate(part) for part in parts]
    if not all(map(len, found)):
        raise InputError(
            f"non-iid = {non_iid} leaves one of {shards} shards empty; use fewer shards"
        )
    return found
