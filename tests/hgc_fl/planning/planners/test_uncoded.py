"""Where each shard is computed when it is computed once."""

from dataclasses import replace

import numpy as np
import pytest

from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.profile import GatewayProfile, Policy, ShardFacts, WorkerProfile
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.switching import without_devices
from hgc_fl.planning.planners.uncoded import busy_worker_limits, candidates
from tests.harness.virtual.fixed_plan import homogeneous
from tests.hgc_fl.planning.fleets import site, worker


def placements(profile, shards, room=1.0, **facts):
    """Return each candidate, as the shards of every worker in the fleet's order."""
    codes = candidates(
        profile, range(shards), sample_delays(profile, 500), ShardFacts(**facts), room
    )
    return [
        [code.shards_of(i, j) for i, g in enumerate(profile) for j in range(len(g.workers))]
        for code in codes
    ]


def loads(*arguments, **keys):
    return [list(map(len, placement)) for placement in placements(*arguments, **keys)]


def test_shards_are_split_by_speed():
    assert loads([site("g", 100, 300)], 8) == [[6, 2]]


def test_a_slow_link_counts_against_a_worker():
    workers = worker("near"), worker("far", transfer_ms=110)
    assert loads([GatewayProfile("g", 10, 0, workers)], 6) == [[4, 2]]


def test_giving_an_unsteady_worker_less_is_tried_too():
    workers = worker("steady", transfer_ms=110), worker("unsteady", jitter_ms=200)
    assert loads([GatewayProfile("g", 10, 0, workers)], 6) == [[3, 3], [4, 2]]


def test_the_largest_shard_is_placed_first():
    assert placements([site("g", 100, 100)], 3, costs=(1, 1, 2)) == [[[2], [0, 1]]]


def test_a_confined_shard_stays_within_its_reach_however_slow_that_is():
    profile = site("a", 100), site("b", 900, 9000)
    assert placements(profile, 3, reach=("", "b", "b/w1")) == [[[0], [1], [2]]]


def test_confined_shards_are_placed_before_free_ones():
    assert placements([site("g", 100, 150)], 2, reach=("", "g/w0")) == [[[1], [0]]]


def test_no_worker_gets_more_than_its_part_of_max_shards():
    profile = [site("g", 10, 1000, max_shards=4)]
    assert loads(profile, 4) == [[4, 0]]
    assert loads(profile, 4, room=0.5) == [[2, 2]]


def test_there_is_no_candidate_if_a_shard_fits_nowhere():
    assert placements([site("g", 100, max_shards=2)], 3) == []
    assert placements([site("g", 100)], 1, reach=("elsewhere",)) == []


def test_a_worker_keeps_the_shard_that_it_computes():
    assert placements([site("g", 100, 100)], 2, computed_by={0: "g/w1"}) == [[[1], [0]]]


def test_a_worker_prefers_a_shard_that_it_has_cached():
    assert placements([site("g", 100, 100)], 2, cached={"g/w0": {1}}) == [[[1], [0]]]


def test_computing_a_shard_counts_for_more_than_having_it_cached():
    facts = {"computed_by": {0: "g/w1"}, "cached": {"g/w0": {0}}}
    assert placements([site("g", 100, 100)], 2, **facts) == [[[1], [0]]]


def test_an_unequal_shard_moves_only_for_a_real_gain():
    facts = {"costs": (2,), "computed_by": {0: "g/w1"}}
    assert placements([site("g", 100, 101)], 1, **facts) == [[[], [0]]]
    assert placements([site("g", 100, 120)], 1, **facts) == [[[0], []]]


def test_idle_workers_are_tried_only_where_they_share_a_link():
    free = site("g", 100, 100, 100)
    assert busy_worker_limits([free]) == [3]
    assert busy_worker_limits([replace(free, site_mbit=10, down_bytes=10**6)]) == [1, 2, 3]


def test_survivors_keep_their_shards():
    before = make_plan(homogeneous([4, 4, 4]), 48, Policy())
    warm = {k: d for d, own in before.computing.items() if "/" in d for k in own}
    left = without_devices(before.profile, frozenset(["g0/w0"]))
    after = make_plan(left, 48, Policy(), facts=ShardFacts(computed_by=warm))
    assert sum(k not in after.computing.get(device, ()) for k, device in warm.items()) == 4


def test_large_shards_get_a_worker_to_themselves():
    plan = make_plan(homogeneous([3]), 7, Policy(), facts=ShardFacts(costs=(1, 1, 3, 1, 1, 1, 1)))
    assert sorted(plan.load(plan.computing[worker]) for worker in plan.workers[0]) == [3, 3, 3]


@pytest.mark.parametrize(("shard_ms", "busy", "mean_ms"), [(2000, 4, 4533.333), (100, 2, 1800)])
def test_a_shared_link_leaves_workers_idle_when_their_work_is_short(shard_ms, busy, mean_ms):
    """Four replies start at 2,800, 2,800, 3,200 and 3,600 ms. When the first two end, at 3,867 ms,
    five sixths of the last are left, and so 667 ms of the uplink's 800."""
    workers = tuple(WorkerProfile(f"w{j}", shard_ms, 0, 0, 0) for j in range(4))
    profile = tuple(GatewayProfile(n, 0, 0, workers, 50, 100, 5_000_000, 5_000_000) for n in "ab")
    plan = make_plan(profile, 8, Policy())
    assert [np.count_nonzero(site.loads) for site in plan.sites] == [busy, busy]
    assert plan.mean_round_ms == pytest.approx(mean_ms)
