"""`auto` on the fleets that labs have: plain sums, with the tolerance in standby copies."""

import json
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.profile import GatewayProfile, Policy, ShardFacts, WorkerProfile
from hgc_fl.planning.model.rounds import losses, simulate_rounds
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.switching import without
from tests.harness.runs import fleet_text
from tests.harness.virtual.fixed_plan import alike


def holders(plan, shard):
    return {device for device, held in plan.holdings.items() if shard in held and "/" in device}


@pytest.mark.parametrize("sizes", [[4, 4, 4], [8], [2, 7, 3], [4, 4]], ids=str)
def test_alike_boards_compute_each_shard_once_and_are_never_slower_than_uncoded(sizes):
    auto, uncoded = (make_plan(alike(sizes), 48, Policy(name)) for name in ("auto", "uncoded"))
    assert auto.replicas == 1
    assert auto.mean_round_ms <= uncoded.mean_round_ms
    assert not uncoded.standby
    assert {len(holders(auto, k)) for k in range(48)} == {4 if sizes[1:] else 2}


def test_a_workers_shards_are_spread_over_its_neighbours():
    plan = make_plan(alike([8]), 32, Policy())
    for worker in plan.workers[0]:
        assert len(set().union(*(holders(plan, k) for k in plan.computing[worker]))) == 1 + 4


def test_both_tolerances_hold_at_once():
    plan = make_plan(alike([3, 3, 3]), 9, Policy(min_gateway_stragglers=1, min_worker_stragglers=2))
    for site, *pairs in product(range(3), *(combinations(own, 2) for own in plan.workers)):
        assert plan.decodes_without(frozenset([f"g{site}", *sum(pairs, ())]))
    assert not plan.decodes_without(frozenset(["g0", "g1"]))


@pytest.mark.parametrize(("limit", "tolerance"), [(16, (1, 1)), (8, (1, 0)), (4, (0, 0))])
def test_max_shards_counts_standby_copies(limit, tolerance):
    profile = tuple(
        replace(g, workers=tuple(replace(w, max_shards=limit) for w in g.workers))
        for g in alike([4, 4, 4])
    )
    plan = make_plan(profile, 48, Policy())
    assert max(len(held) for device, held in plan.holdings.items() if "/" in device) == limit
    assert (plan.tolerance, plan.replicas) == (tolerance, 1)


def test_the_model_hands_a_lost_workers_shards_on():
    """500 ms of work and 40 of links; due 60 ms later; then one shard and one upload."""
    workers = tuple(WorkerProfile(f"w{j}", 125, 0, 10, 0) for j in range(8))
    plan = make_plan((GatewayProfile("g", 10, 0, workers),), 32, Policy())
    lost = simulate_rounds(plan, sample_delays(plan.profile, 10), ["g/w3"])
    assert (plan.mean_round_ms, *set(lost.ms), *set(lost.backup_shards)) == (540, 540 + 60 + 135, 4)
    assert losses(plan)["site"].not_survived == ["g"]


def test_survivors_keep_their_shards():
    before = make_plan(alike([4, 4, 4]), 48, Policy())
    warm = {k: d for d, own in before.computing.items() if "/" in d for k in own}
    left = without(before.profile, frozenset(["g0/w0"]))
    after = make_plan(left, 48, Policy(), facts=ShardFacts(computed_by=warm))
    assert sum(k not in after.computing.get(device, ()) for k, device in warm.items()) == 4


def test_large_shards_get_a_worker_to_themselves():
    plan = make_plan(alike([3]), 7, Policy(), facts=ShardFacts(costs=(1, 1, 3, 1, 1, 1, 1)))
    assert sorted(plan.load(plan.computing[worker]) for worker in plan.workers[0]) == [3, 3, 3]


@pytest.mark.parametrize(("shard_ms", "busy", "round_ms"), [(2000, 4, 4533.333), (100, 2, 1800)])
def test_a_shared_link_leaves_workers_idle_when_their_work_is_short(shard_ms, busy, round_ms):
    """Four replies start at 2,800, 2,800, 3,200 and 3,600 ms. When the first two end, at 3,867 ms,
    five sixths of the last are left, and so 667 ms of the uplink's 800."""
    workers = tuple(WorkerProfile(f"w{j}", shard_ms, 0, 0, 0) for j in range(4))
    profile = tuple(GatewayProfile(n, 0, 0, workers, 50, 100, 5_000_000, 5_000_000) for n in "ab")
    plan = make_plan(profile, 8, Policy())
    assert [np.count_nonzero(site.loads) for site in plan.sites] == [busy, busy]
    assert plan.mean_round_ms == pytest.approx(round_ms)


def test_agents_that_cannot_hand_on_get_coded_copies():
    plan = make_plan(alike([4, 4, 4]), 48, Policy(uses_backups=False))
    assert (plan.replicas, plan.standby, plan.uses_backups) == (4, {}, False)


def test_plan_shows_the_standby_copies_and_the_cost_of_a_loss(cli, write):
    path = write(fleet_text(2, 3, "", "shard-ms = 100"))
    document = json.loads(cli("plan", path, "--json")[1])
    site = document["gateways"][0]
    assert (site["shards"], site["standby"], site["worker_stragglers"]) == ([0, 1, 2], [3, 4, 5], 0)
    assert [len(worker["standby"]) for worker in site["workers"]] == [3, 3, 3]
    assert document["losses"]["worker"]["round_ms"] == 260
    assert "in which a site is lost" in cli("plan", path)[1]
