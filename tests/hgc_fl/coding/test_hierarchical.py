from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from hgc_fl import HierarchicalCode, NotDecodable
from hgc_fl.analysis import least_load


def gradients(shards, length=9, seed=0):
    vectors = np.random.default_rng(seed).standard_normal((shards, length)).astype(np.float32)
    return dict(enumerate(vectors)), vectors.sum(axis=0, dtype=float)


def error(found, expected):
    assert found.dtype == np.float32
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def decoded(code, vectors, in_time):
    return code.decode(
        {
            i: code.decode_gateway(i, {j: code.encode(i, j, vectors) for j in workers})
            for i, workers in in_time.items()
        }
    )


def random_pattern(rng, workers, s_e, s_w):
    tolerances = np.broadcast_to(s_w, len(workers))
    return {
        i: rng.permutation(workers[i])[tolerances[i] :].tolist()
        for i in rng.permutation(len(workers))[s_e:].tolist()
    }


@pytest.mark.parametrize(("s_e", "s_w"), list(product(range(4), range(10))))
def test_every_pattern_of_each_layer_of_the_papers_fleet_decodes(s_e, s_w):
    code = HierarchicalCode.balanced([10] * 4, 40, s_e, s_w)
    vectors, total = gradients(40, 32)
    parts = {}
    for i in range(4):
        replies = {j: code.encode(i, j, vectors) for j in range(10)}
        parts[i] = [
            code.decode_gateway(i, {j: replies[j] for j in workers})
            for workers in combinations(range(10), 10 - s_w)
        ]
    for gateways in combinations(range(4), 4 - s_e):
        for pattern in range(len(parts[0])):
            assert error(code.decode({i: parts[i][pattern] for i in gateways}), total) < 1e-5


@pytest.mark.parametrize("family", ["roots", "repetition"])
@pytest.mark.parametrize("seed", range(40))
def test_random_fleets_decode(seed, family):
    rng = np.random.default_rng(seed)
    workers = rng.integers(1, 65, rng.integers(1, 9)).tolist()
    shards, s_e = int(rng.integers(1, 200)), int(rng.integers(len(workers)))
    s_w = [int(rng.integers(count)) for count in workers]
    code = HierarchicalCode.balanced(workers, shards, s_e, s_w, code=family)
    vectors, total = gradients(shards, int(rng.integers(8, 40)), seed)
    patterns = [random_pattern(rng, workers, s_e, s_w) for _ in range(2)]
    # Neighbouring stragglers are the worst case for a code on a circle.
    patterns.append({i: range(s_w[i], workers[i]) for i in range(s_e, len(workers))})
    for pattern in patterns:
        in_time = {i: js for i, js in pattern.items() if code.shards_of(i)}
        assert error(decoded(code, vectors, in_time), total) < 1e-4


@pytest.mark.parametrize("length", [1, 2, 3, 7851])
def test_vectors_keep_their_length(length):
    vectors, total = gradients(7, length)
    found = decoded(HierarchicalCode.balanced([3, 2], 7, 1, 1), vectors, {0: [0, 2]})
    assert found.shape == (length,)
    assert error(found, total) < 1e-5


def test_too_few_replies_are_not_decodable():
    code, (vectors, _) = HierarchicalCode.balanced([10] * 4, 40, 1, 2), gradients(40)
    with pytest.raises(NotDecodable, match=r"\[7, 8, 9\] are missing"):
        decoded(code, vectors, {0: range(7)})
    with pytest.raises(NotDecodable, match="gateways"):
        decoded(code, vectors, {0: range(8), 2: range(8)})
    with pytest.raises(NotDecodable):
        code.decode({})


def test_fewer_replies_than_promised_are_used_if_they_suffice():
    code, (vectors, total) = HierarchicalCode.balanced([4] * 4, 16, 1, 1), gradients(16)
    assert error(decoded(code, vectors, {0: [0, 1], 1: [2, 3]}), total) < 1e-5


def test_the_load_meets_theorem_1_whenever_that_divides():
    checked = 0
    for workers in ([10] * 4, [16] * 16, [4, 6, 8, 6], [3, 3, 3], [5]):
        for s_e, s_w in product(range(min(3, len(workers) - 1) + 1), range(min(workers))):
            for shards in (sum(workers), 2 * sum(workers)):
                if max(workers) * (s_e + 1) > sum(workers):
                    continue  # That gateway would need more than all the shards.
                code = HierarchicalCode.balanced(workers, shards, s_e, s_w)
                loads = {len(code.shards_of(i, j)) for i, m in enumerate(workers) for j in range(m)}
                assert loads == {Fraction(shards * (s_e + 1) * (s_w + 1), sum(workers))}
                checked += 1
    assert checked > 200


def test_the_papers_example_1():
    code, (vectors, total) = HierarchicalCode.balanced([3, 3, 3], 9, 1, 1), gradients(9)
    assert least_load([3, 3, 3], 1, 1) * 9 == 4
    assert code.shards_of(0) == [0, 1, 2, 3, 4, 5]
    assert sorted(code.shards_of(1)) == [0, 1, 2, 6, 7, 8]
    assert [code.shards_of(0, 0), sorted(code.shards_of(0, 1))] == [[0, 1, 2, 3], [0, 1, 4, 5]]
    assert {len(code.shards_of(i, j)) for i, j in product(range(3), range(3))} == {4}
    assert error(decoded(code, vectors, {0: [0, 1], 1: [0, 1]}), total) < 1e-6


def test_unequal_loads_with_idle_devices_and_a_tolerance_for_each_gateway():
    code = HierarchicalCode.from_loads(10, [10, 6, 4, 0], [[10, 7, 3, 0], [6, 6, 4, 2], [4], [0]])
    vectors, total = gradients(10)
    assert code.shards_of(0, 3) == code.shards_of(3) == []
    for in_time in ({0: [1, 2], 2: [0]}, {1: [2, 3], 2: [0]}, {0: [0, 1], 1: [0, 3]}):
        assert error(decoded(code, vectors, in_time), total) < 1e-5


def test_repetition_never_mixes_two_copies_of_a_shard():
    code = HierarchicalCode.balanced([5, 4, 6], 12, 1, 2, code="repetition")
    rng = np.random.default_rng(0)
    for _ in range(20):
        parts = {}
        for i, workers in random_pattern(rng, [5, 4, 6], 1, 2).items():
            # Each copy is marked with a value of its own, in the place of its shard.
            marked = {j: dict(enumerate(np.eye(12) * 2 ** (6 * i + j))) for j in workers}
            parts[i] = code.decode_gateway(i, {j: code.encode(i, j, marked[j]) for j in workers})
        assert set(code.decode(parts).tolist()) <= {2.0**power for power in range(18)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 4), "a code needs"),
        (([2, 2], 0), "a code needs"),
        (([2, 2], 4, 2), "gateway_stragglers must be from 0 to 1"),
        (([2, 3], 4, 0, 2), "worker_stragglers must be from 0 to 1"),
    ],
)
def test_an_impossible_code_says_what_is_possible(arguments, message):
    with pytest.raises(ValueError, match=message):
        HierarchicalCode.balanced(*arguments)


def test_wrong_vectors_are_refused():
    code = HierarchicalCode.balanced([2], 4)
    with pytest.raises(ValueError, match=r"also holds shards \[1\]"):
        code.encode(0, 0, {0: np.ones(3)})
    with pytest.raises(ValueError, match="equally long"):
        code.encode(0, 0, {0: np.ones(3), 1: np.ones(4)})
