"""Sums of 8, 16 and 64 bits, from a worker's encoding to a parent's check."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_agents.protocol.blocks import zero_bytes
from device_agents.protocol.first_release import size_of
from device_agents.protocol.messages import Assign, Job, Member, Reply, Term, Work
from device_agents.protocol.wire import decode, encode
from device_agents.sums import check
from device_agents.sums.code import Code
from device_agents.sums.collector import Collector
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import body_of, narrowed
from device_agents.sums.quantized import quantized_form

SEED = 7


class Given:
    def __init__(self, vectors, weights=None):
        self._vectors, self._weights = vectors, weights or [1.0] * len(vectors)

    def load(self, work):
        pass

    def contribute(self, shard, vector):
        vector[: self._vectors.shape[1]] = self._vectors[shard]
        return Contribution(self._weights[shard])


def work_for(bits, *arrays, round_=1):
    length = sum(map(abs, arrays))
    return Work(0, 0, round_, length, bits=bits, arrays=arrays if bits < 32 else ())


def worker(work, given, shards):
    encoding = Encoding()
    encoding.run(given, work, [(k, 1.0) for k in shards], SEED, lambda: False, lambda: 0.0)
    return Reply(0, 0.0, 0.0, tuple(encoding.notes), body=body_of(encoding.total))


def parent(work, replies):
    """Return the checked sum of `replies`, or None, and the complaints."""
    rows = [tuple(Term(note.shard, 1.0, 0.0) for note in reply.notes) for reply in replies]
    members = tuple(Member(str(n), 0, row) for n, row in enumerate(rows))
    code, complaints = Code(Assign(0, Job("", SEED, 0), sum(rows, ()), members=members), {}), []
    collector = Collector(code, work, lambda *complaint: complaints.append(complaint))
    found = [collector.add(collector.rows[str(n)], reply) for n, reply in enumerate(replies)]
    return found[-1], complaints


def gateway(work, given, assignments):
    found, _ = parent(work, [worker(work, given, shards) for shards in assignments])
    return Reply(0, 0.0, 0.0, found.notes, body=found.body(work, SEED))


def fleet(work, given, sites):
    found, complaints = parent(work, [gateway(work, given, assignments) for assignments in sites])
    assert not complaints and found.residual < 1e-5
    return found.vector[: work.length]


def heavy_tailed(seed, shards, length, octaves=4):
    rng = np.random.default_rng(seed)
    scales = 2.0 ** (octaves * rng.normal(size=(shards, length)))
    return (scales * rng.normal(size=(shards, length))).astype(np.float32)


@settings(max_examples=5)
@given(st.sampled_from([8, 16]), st.integers(0, 99), st.sampled_from([1e-25, 1.0, 1e25]))
def test_quantization_at_both_hops_has_no_bias(bits, seed, scale):
    """Most of these elements are far below their group's scale, so the nearest integer is 0."""
    vectors, rounds = heavy_tailed(seed, 3, 500) * np.float32(scale), 150
    exact, sites = vectors.sum(axis=0, dtype=float), [[[0], [1]], [[2]]]
    sums = [fleet(work_for(bits, 500, round_=n), Given(vectors), sites) for n in range(rounds)]
    peaks = np.repeat([np.abs(part).max(axis=1).sum() for part in np.hsplit(vectors, [256])], 256)
    errors = (np.array(sums) - exact) / (peaks[:500] / (2 ** (bits - 1) - 1))
    assert 0.01 < np.abs(errors).max() < 2.01
    # Each hop's error has a deviation of at most half of its scale.
    assert np.abs(errors.mean(axis=0)).max() < 4 * 0.71 / rounds**0.5
    towards_zero = (errors * np.sign(exact)).mean()
    assert abs(towards_zero) < 4 * errors.std() / errors.size**0.5


@settings(max_examples=10)
@given(st.sampled_from([8, 16]), st.integers(0, 99))
def test_a_corrupt_reply_is_caught_as_often_as_at_32_bits(bits, seed):
    """One integer changes, by a share of the norm around the limit. So does that float at 32."""
    rng, length = np.random.default_rng(seed), 40_000
    vectors = heavy_tailed(seed, 2, length, octaves=1)
    work, usual = work_for(bits, length), work_for(32, length)
    form, verdicts = quantized_form(work), []
    sound, plain = (gateway(w, Given(vectors), [[0], [1]]) for w in (work, usual))
    limit = check.LIMIT * np.linalg.norm(list(map(size_of, sound.notes)))
    for element in rng.integers(length, size=30):
        quantized, floats = bytearray(sound.body), np.frombuffer(bytearray(plain.body), np.float32)
        group = form.stored(quantized, form.strips[0])[element // 256]
        before = int(group["integers"][element % 256])
        change = int(np.clip(limit * 2 ** rng.normal() / group["scale"], 1, 2 ** (bits - 1) - 1))
        change *= -1 if before > 0 else 1
        group["integers"][element % 256] = before + change
        floats[element] += change * group["scale"]
        if abs(abs(change) * group["scale"] / limit - 1) > 0.01:
            caught = [
                bool(parent(w, [replace(reply, body=body)])[1])
                for w, reply, body in ((work, sound, quantized), (usual, plain, body_of(floats)))
            ]
            assert caught[0] == caught[1] == (abs(change) * group["scale"] > limit)
            verdicts.append(caught[0])
    assert any(verdicts) and not all(verdicts)


@pytest.mark.parametrize("bits", [8, 16, 64])
@pytest.mark.parametrize("damage", ["scale", "last bytes", "short", "not finite", "of 32 bits"])
def test_other_damage_is_caught(bits, damage):
    given = Given(heavy_tailed(0, 1, 1000, octaves=0))
    reply = worker(work := work_for(bits, 1000), given, [0])
    body = bytearray(reply.body)
    if damage == "scale":
        body[7 if bits == 64 else 3] ^= 0x80
    elif damage == "last bytes":
        body[-8:] = np.float64(1.0).tobytes()
    elif damage == "not finite":
        body[:8] = b"\xff" * 8
    else:
        body = body[:-8] if damage == "short" else worker(work_for(32, 1000), given, [0]).body
    found, complaints = parent(work, [replace(reply, body=body)])
    assert found is None
    assert [kind for _, kind, _ in complaints] == ["non-finite" if "finite" in damage else "check"]


@pytest.mark.parametrize("bits", [8, 16])
def test_arrays_do_not_share_a_scale_and_some_are_left_alone(bits):
    sizes, scales = (70_001, -33, 300, 40_000, -2), (1e6, 1.0, 1e-6, 0.0, 1.0)
    vectors = heavy_tailed(1, 2, sum(map(abs, sizes)), octaves=0)
    vectors *= np.repeat(scales, np.abs(sizes)).astype(np.float32)
    work, cuts = work_for(bits, *sizes), np.cumsum(np.abs(sizes))[:-1]
    found = np.split(fleet(work, Given(vectors), [[[0]], [[1]]]), cuts)
    for size, scale, ours, exact in zip(
        sizes, scales, found, np.split(vectors.sum(axis=0), cuts), strict=True
    ):
        assert np.abs(ours - exact).max() <= (20 * scale / 2 ** (bits - 1) if size > 0 else 0)
    body = worker(work, Given(vectors), [0]).body
    assert len(body) < 1.03 * work.length * bits / 8
    assert zero_bytes(body) > 0.8 * 40_000 * bits / 8


@given(st.integers(0, 99_999), st.integers(1, 70_000))
def test_a_part_projects_as_it_does_within_its_vector(start, size):
    vector = np.zeros(100_002, np.float32)
    part = vector[start : start + size]
    part[:] = np.random.default_rng(size).normal(size=len(part))
    found = check.project_part(part, start, len(vector), SEED)
    assert found == pytest.approx(complex(check.project(vector, SEED)), abs=1e-5 * size**0.5)


def test_with_64_bits_it_does_not_matter_who_adds_what():
    """The terms differ so much that many sums are not exact even in float64."""
    vectors, rng = heavy_tailed(2, 8, 50_001, octaves=10), np.random.default_rng(0)
    given = Given(vectors, [64.0, 3.0, 7500.0, 0.37, 1.0, 1.0, 2.0, 128.0])

    def sums(bits):
        for _ in range(6):
            assignments = np.split(
                rng.permutation(8), np.sort(rng.choice(range(1, 8), 3, replace=False))
            )
            assignments = [hand.tolist() for hand in assignments]
            yield fleet(work_for(bits, 50_001), given, [assignments[:1], assignments[1:]])

    wide = list(sums(64))
    assert len({total.tobytes() for total in wide}) > 1
    assert len({narrowed(total).tobytes() for total in wide}) == 1
    assert len({total.tobytes() for total in sums(32)}) == 6
    terms = np.float32(given._weights)[:, None] * vectors
    np.testing.assert_allclose(narrowed(wide[0]), terms.sum(axis=0, dtype=np.longdouble), 1e-7)


def test_the_last_bit_of_a_sum_does_not_decide_a_tie():
    tie = 1 + 2.0**-24
    beside = np.array([np.nextafter(tie, 0), tie, np.nextafter(tie, 2)])
    assert len(set(beside.astype(np.float32))) == 2
    assert len(set(narrowed(beside))) == 1


def test_work_of_32_bits_says_nothing_of_bits():
    header = encode(Work(1, 2, 3, 4))[0]
    assert b"bits" not in header and b"arrays" not in header
    quantized = work_for(8, 600, -3)
    assert decode(b"".join(encode(quantized))) == quantized
