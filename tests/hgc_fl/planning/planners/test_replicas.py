"""`auto` on the fleets that labs have: plain sums, with the tolerance in standby replicas."""

import json
from dataclasses import replace
from itertools import combinations, product

import pytest

from hgc_fl.coding.allocation import NoRoom
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import GatewayProfile, Policy, ShardFacts
from hgc_fl.planning.planners.replicas import with_extra_replicas, with_standby_replicas
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.uncoded import code_of
from tests.harness.runs import fleet_text
from tests.harness.virtual.fixed_plan import homogeneous
from tests.hgc_fl.planning.fleets import site, worker


def holders(plan, shard):
    return {device for device, held in plan.holdings.items() if shard in held and "/" in device}


@pytest.mark.parametrize("sizes", [[4, 4, 4], [8], [2, 7, 3], [4, 4]], ids=str)
def test_homogeneous_boards_compute_each_shard_once_and_are_never_slower_than_uncoded(sizes):
    auto, uncoded = (
        make_plan(homogeneous(sizes), 48, Policy(name)) for name in ("auto", "uncoded")
    )
    assert auto.replicas == 1
    assert auto.mean_round_ms <= uncoded.mean_round_ms
    assert not uncoded.standby
    assert {len(holders(auto, k)) for k in range(48)} == {4 if sizes[1:] else 2}


def test_a_workers_shards_are_spread_over_its_neighbours():
    plan = make_plan(homogeneous([8]), 32, Policy())
    for name in plan.workers[0]:
        assert len(set().union(*(holders(plan, k) for k in plan.computing[name]))) == 1 + 4


def test_both_tolerances_hold_at_once():
    plan = make_plan(
        homogeneous([3, 3, 3]), 9, Policy(min_gateway_stragglers=1, min_worker_stragglers=2)
    )
    for lost, *pairs in product(range(3), *(combinations(own, 2) for own in plan.workers)):
        assert plan.decodes_without(frozenset([f"g{lost}", *sum(pairs, ())]))
    assert not plan.decodes_without(frozenset(["g0", "g1"]))


@pytest.mark.parametrize(("limit", "tolerance"), [(16, (1, 1)), (8, (1, 0)), (4, (0, 0))])
def test_max_shards_counts_standby_replicas(limit, tolerance):
    profile = tuple(
        replace(g, workers=tuple(replace(w, max_shards=limit) for w in g.workers))
        for g in homogeneous([4, 4, 4])
    )
    plan = make_plan(profile, 48, Policy())
    assert max(len(held) for device, held in plan.holdings.items() if "/" in device) == limit
    assert (plan.tolerance, plan.replicas) == (tolerance, 1)


def test_agents_that_cannot_run_backups_get_coded_replicas():
    plan = make_plan(homogeneous([4, 4, 4]), 48, Policy(uses_backups=False))
    assert (plan.replicas, plan.standby, plan.uses_backups) == (4, {}, False)


def test_plan_shows_the_standby_replicas_and_the_cost_of_a_loss(cli, write):
    path = write(fleet_text(2, 3, "", "shard-ms = 100"))
    document = json.loads(cli("plan", path, "--json")[1])
    first = document["gateways"][0]
    assert (first["shards"], first["standby"], first["worker_stragglers"]) == (
        [0, 1, 2],
        [3, 4, 5],
        0,
    )
    assert [len(w["standby"]) for w in first["workers"]] == [3, 3, 3]
    assert document["losses"]["worker"]["round_ms"] == 260
    assert "A round that loses a site" in cli("plan", path)[1]


def uncoded(profile, owners):
    """Return the plan in which shard k is computed by `owners[k]`, and held by nobody else."""
    return Plan("auto", "repetition", profile, code_of(profile, dict(enumerate(owners))))


def standby(profile, owners, gateways=0, workers=1, **facts):
    plan, each = uncoded(profile, owners), [workers] * len(profile)
    return with_standby_replicas(plan, gateways, each, ShardFacts(**facts)).standby


def test_faster_workers_back_up_more_of_a_neighbours_shards():
    found = standby((site("g", 100, 100, 300),), ["g/w0"] * 8)
    assert (len(found["g/w1"]), len(found["g/w2"])) == (6, 2)


def test_a_replica_goes_where_it_is_cached_unless_that_is_much_slower():
    cached = {"g/w2": frozenset([0])}
    assert standby((site("g", 100, 100, 105),), ["g/w0"], cached=cached) == {"g/w2": (0,)}
    assert standby((site("g", 100, 100, 200),), ["g/w0"], cached=cached) == {"g/w1": (0,)}


def test_a_backup_site_can_itself_lose_a_worker():
    found = standby((site("a", 100, 100), site("b", 100, 100)), ["a/w0"], gateways=1)
    assert found == dict.fromkeys(["a/w1", "b", "b/w0", "b/w1"], (0,))


def test_a_shard_gets_no_replica_beyond_its_reach():
    profile = site("a", 100, 100), site("b", 100, 100)
    assert standby(profile, ["a/w0"] * 2, gateways=1, reach=("a", "a/w0")) == {"a/w1": (0,)}


def test_a_coded_replica_counts_towards_the_tolerance():
    plan = make_plan((site("g", 100, 100, 100),), 3, Policy("cgc-w", worker_stragglers=1))
    assert not with_standby_replicas(plan, 0, [1], ShardFacts()).standby


def test_replicas_go_by_room_if_going_by_speed_leaves_none():
    """By speed, shard 0 would take w2's only place, which shard 1 needs."""
    workers = worker("w0", max_shards=1), worker("w1", 900, max_shards=3)
    profile = (GatewayProfile("g", 10, 0, (*workers, worker("w2", max_shards=1))),)
    assert standby(profile, ["g/w0", "g/w1"]) == {"g/w1": (0,), "g/w2": (1,)}


def test_a_tolerance_that_max_shards_has_no_room_for_is_refused():
    with pytest.raises(NoRoom):
        standby((site("g", 100, 100, max_shards=1),), ["g/w0", "g/w1"])


def extra(sizes=None, homes=None, max_shards=None, **facts):
    """Return the extra replicas of the idle a/w1. Site b has shards 0 and 1, and site a has 2."""
    profile = site("a", 100, 100, max_shards=max_shards), site("b", 100)
    plan = uncoded(profile, ["b/w0", "b/w0", "a/w0"])
    return with_extra_replicas(plan, ShardFacts(**facts), sizes or {}, homes or {}).standby["a/w1"]


def test_a_worker_holds_every_shard_that_is_free_to_hold():
    assert extra() == (0, 1, 2)


def test_extra_replicas_keep_to_the_reach_and_to_a_budget_of_bytes():
    assert extra(reach=("b", "", "")) == (1, 2)
    assert extra(sizes=dict.fromkeys(range(3), 30_000_000)) == (2,)


def test_extra_replicas_come_from_the_workers_site_first_and_then_from_its_cache():
    cached = {"a/w1": frozenset([0])}
    assert extra(max_shards=1, cached=cached) == (2,)
    assert extra(max_shards=2, cached=cached) == (0, 2)


def test_a_pinned_partition_is_held_at_home_whatever_its_size():
    assert extra(sizes=dict.fromkeys(range(3), 10**9), homes={0: "a/w1"}) == (0,)
