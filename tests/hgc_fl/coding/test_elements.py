"""Every element of a decoded sum is right, whatever lies beside it."""

from itertools import combinations

import numpy as np
import pytest

from device_agents.protocol.messages import Work
from device_agents.sums import check
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import combine
from hgc_fl import HierarchicalCode
from hgc_fl.coding.allocation import CODE_AMPLIFICATION, apportion
from hgc_fl.coding.hierarchical import layers
from hgc_fl.coding.layer import Layer

LENGTH = 400


def wild(rng, shards):
    """In the first half an element has one size in all shards; in the second, any in each."""
    powers = rng.uniform(-30, 30, (shards, LENGTH))
    powers[:, : LENGTH // 2] = powers[0, : LENGTH // 2]
    return (rng.standard_normal(powers.shape) * 10**powers).astype(np.float32)


class Given:
    def __init__(self, vectors):
        self.vectors = vectors

    def load(self, work):
        pass

    def contribute(self, shard, vector):
        vector[:] = self.vectors[shard]
        return Contribution(weight=shard + 3.0)


def encoded(vectors, coefficients):
    encoding, work = Encoding(), Work(0, 0, 1, vectors.shape[1])
    encoding.run(Given(vectors), work, list(coefficients.items()), 7, lambda: False, lambda: 0.0)
    return encoding.total, encoding.notes


def decoded(layer, replies, target):
    """Decode as a parent does, and fail if the check would blame anyone."""
    weights = layer.decoder.weights(replies)
    total = combine([(weight, replies[node][0]) for node, weight in weights.items()], LENGTH)
    replicas = {node: notes for node, (_, notes) in replies.items()}
    notes = {note.shard: note for node in weights for note in replicas[node]}.values()
    assert check.residual(total, notes, target, 7) < check.LIMIT
    assert not check.disagreeing_replicas(replicas) and not check.drifting(replicas)
    return total, list(notes)


def neighbours(rng, layer):
    """Neighbours in time are the worst case of a code on a line."""
    active = np.flatnonzero(layer.loads)
    first = rng.integers(layer.stragglers + 1)
    return active[first : first + len(active) - layer.stragglers].tolist()


def anyone(rng, layer):
    return rng.permutation(np.flatnonzero(layer.loads))[layer.stragglers :].tolist()


def worst_error(code, vectors, rng, in_time):
    (top, sites), parts = layers(code), {}
    for i in in_time(rng, top):
        replies = {j: encoded(vectors, code.coefficients(i, j)) for j in in_time(rng, sites[i])}
        for j, reply in replies.items():
            assert check.residual(*reply, code.coefficients(i, j), 7) < check.LIMIT
        parts[i] = decoded(sites[i], replies, code.coefficients(i))
    total, _ = decoded(top, parts, dict.fromkeys(top.shards, 1))
    terms = vectors * (np.arange(len(vectors))[:, None] + 3.0)
    return (np.abs(total - terms.sum(axis=0)) / np.abs(terms).sum(axis=0)).max()


@pytest.mark.parametrize("family", ["roots", "repetition"])
def test_random_fleets(family):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        workers = rng.integers(1, 22, rng.integers(1, 14)).tolist()
        shards, s_e = int(rng.integers(1, 60)), int(rng.integers(len(workers)))
        s_w = [int(rng.integers(count)) for count in workers]
        code = HierarchicalCode.balanced(workers, shards, s_e, s_w, code=family)
        top, sites = layers(code)
        assert top.amplification * max(s.amplification for s in sites) <= CODE_AMPLIFICATION
        for in_time in (neighbours, anyone):
            assert worst_error(code, wild(rng, shards), rng, in_time) < 1e-4


@pytest.mark.parametrize(
    ("workers", "s_e", "s_w"),
    [([10] * 4, 2, 6), ([16] * 16, 2, 8), ([16] * 16, 8, 8), ([10] * 10, 6, 6), ([40], 0, 16)],
)
def test_the_codes_that_magnify_most(workers, s_e, s_w):
    rng, shards = np.random.default_rng(0), 5 * max(workers)
    code = HierarchicalCode.balanced(workers, shards, s_e, s_w)
    assert max(worst_error(code, wild(rng, shards), rng, neighbours) for _ in range(6)) < 1e-4


@pytest.mark.parametrize("seed", range(20))
def test_no_pattern_magnifies_much_more_than_is_computed(seed):
    rng = np.random.default_rng(seed)
    nodes, shards = int(rng.integers(4, 10)), int(rng.integers(9, 30))
    replicas = int(rng.integers(2, nodes))
    loads = apportion(shards * replicas, rng.integers(1, 9, nodes).tolist(), [shards] * nodes)
    layer = Layer.build(range(shards), loads)
    active = np.flatnonzero(layer.loads).tolist()
    for present in combinations(active, len(active) - layer.stragglers):
        weights = layer.decoder.weights(present)
        found = sum(abs(weight) * np.abs(layer.matrix[node]) for node, weight in weights.items())
        assert found.max() <= 1.5 * layer.amplification


@pytest.mark.parametrize("size", [0, 1e-44, 1e-38, 1e-30, 1e-22, 1e-17, 1e19, 1e30, 1e36])
def test_the_whole_range_passes_the_check_and_damage_does_not(size):
    rng = np.random.default_rng(0)
    vectors = (size * rng.standard_normal((3, 40_000))).astype(np.float32)
    coefficients = {0: 0.3, 1: -1.0, 2: 0.7}
    total, notes = encoded(vectors, coefficients)
    assert check.residual(total, notes, coefficients, 7) < check.LIMIT / 50
    total[5] += max(50 * size, 1e-30)
    assert check.residual(total, notes, coefficients, 7) > check.LIMIT


def test_notes_whose_norms_have_underflowed_pass():
    vectors = (1e-26 * np.random.default_rng(0).standard_normal((2, 1000))).astype(np.float32)
    total, notes = encoded(vectors, {0: 0.3, 1: 1.0})
    released = [note._replace(norm=0.0, sketch=0.0) for note in notes]
    assert check.residual(total, released, {0: 0.3, 1: 1.0}, 7) < check.LIMIT
    assert not check.disagreeing_replicas({"a": released, "b": notes})
    assert not check.drifting({"a": released, "b": notes})


def test_copies_that_differ_in_one_small_element_are_noticed():
    vectors = np.array([[1e9, 1e-9, 0.0, 5.0]], np.float32)

    def replicas(other):
        pair = {"a": vectors, "b": other.astype(np.float32)}
        return {name: encoded(copy, {0: 0.5})[1] for name, copy in pair.items()}

    differing = replicas(vectors * [1, 1.001, 1, 1])
    assert not check.disagreeing_replicas(differing)
    assert check.drifting(differing) == {"a", "b"}
    assert not check.drifting(replicas(vectors * [1 + 2e-7, 1 - 2e-7, -1, 1]))


def test_the_complex_coefficients_of_a_released_server_are_still_applied():
    total, _ = encoded(np.array([[1, 2]], np.float32), {0: 1j})
    assert total.tolist() == [-6, 3]
