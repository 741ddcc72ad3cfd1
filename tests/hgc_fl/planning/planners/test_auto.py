from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import (
    ASSUMED,
    NO_CODED_REPLICAS,
    GatewayProfile,
    Policy,
    ShardFacts,
    WorkerProfile,
)
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners import auto as auto_module
from hgc_fl.planning.planners.schemes import NoPlan, make_plan
from hgc_fl.planning.planners.uncoded import code_of
from tests.hgc_fl.planning.fleets import lossy, site


def fleet(sizes, seed=None, max_shards=None):
    """Without a seed the fleet is homogeneous, and with one all devices differ."""
    rng = np.random.default_rng(seed)

    def ms(typical):
        return typical if seed is None else typical * rng.lognormal(0, 0.8)

    def worker(j):
        return WorkerProfile(f"w{j}", ms(20), ms(20), ms(40), min(ms(0.1), 0.6), max_shards)

    return tuple(
        GatewayProfile(f"g{i}", ms(60), min(ms(0.1), 0.6), tuple(map(worker, range(size))))
        for i, size in enumerate(sizes)
    )


def unseen_ms(plan):
    return round_ms(plan, sample_delays(plan.profile, 20_000, seed=1234)).mean()


@pytest.mark.parametrize("code", ["roots", "repetition"])
@pytest.mark.parametrize(
    ("profile", "gain"),
    [
        (fleet([3, 12, 5, 20], 1), 1.3),
        (fleet([10] * 4, 2), 1.3),
        (fleet([2, 2, 30], 3), 1.3),
        (fleet([10] * 4), 0.99),
    ],
    ids=["uneven", "all different", "one large site", "homogeneous"],
)
def test_auto_beats_jncss_and_keeps_the_tolerance(profile, gain, code):
    auto, jncss = (make_plan(profile, 40, Policy(scheme, code)) for scheme in ("auto", "jncss"))
    assert auto.mean_round_ms <= jncss.mean_round_ms
    assert unseen_ms(auto) * gain < unseen_ms(jncss)
    rng = np.random.default_rng(0)
    for gateway, _ in product(profile, range(30)):
        workers = {f"{g.name}/w{rng.integers(len(g.workers))}" for g in profile}
        assert auto.decodes_without(frozenset({gateway.name, *workers}))


def test_a_seed_gives_one_plan():
    first, second = (make_plan(fleet([5, 7, 4], 4), 30, Policy(), seed=7) for _ in range(2))
    assert first.to_json() == second.to_json()


@pytest.mark.parametrize("scheme", ["auto", "jncss"])
def test_max_shards_is_kept(scheme):
    plan = make_plan(fleet([10] * 4, 5, max_shards=5), 40, Policy(scheme))
    assert max(len(held) for device, held in plan.holdings.items() if "/" in device) <= 5
    with pytest.raises(NoPlan, match="raise max-shards"):
        make_plan(fleet([2, 2], max_shards=1), 40, Policy(scheme))


def test_a_hopeless_worker_is_left_idle():
    (healthy,) = fleet([6])
    profile = (
        replace(healthy, workers=(*healthy.workers, WorkerProfile("stuck", 1e4, 1e4, 1e4, 0.5))),
    )
    assert "g0/stuck" not in make_plan(profile, 12, Policy(min_worker_stragglers=0)).holdings


@pytest.mark.parametrize("scheme", ["auto", "jncss", "uncoded"])
@pytest.mark.parametrize(
    ("sizes", "shards"), [([1], 1), ([1], 9), ([6], 6), ([1, 1, 1], 3), ([8, 8], 3), ([1, 5], 6)]
)
def test_small_fleets_get_a_plan(scheme, sizes, shards):
    plan = make_plan(fleet(sizes, 6), shards, Policy(scheme))
    assert set().union(*plan.holdings.values()) == set(range(shards))
    assert plan.decodes_without(frozenset())


@pytest.fixture
def no_coded_search(monkeypatch):
    monkeypatch.setattr(auto_module, "CodedSearch", lambda *_: pytest.fail("it was searched"))


def test_coded_replicas_are_taken_where_links_make_devices_late():
    assert make_plan(lossy(), 6, Policy(), samples=5).replicas > 1


def test_coded_replicas_must_pay_their_price():
    assert make_plan(lossy(), 6, Policy(replica_price=NO_CODED_REPLICAS), samples=5).replicas == 1


def test_no_coded_plan_is_searched_when_the_uncoded_one_is_nearly_ideal(no_coded_search):
    make_plan((site("g", 100, 100),), 4, Policy(), samples=5)


def test_no_coded_plan_is_searched_for_devices_that_nobody_has_measured(no_coded_search):
    others = {key: value for key, value in ASSUMED.items() if key != "shard_ms"}
    make_plan((site("g", *[ASSUMED["shard_ms"]] * 6, **others),), 6, Policy(), samples=5)


def test_no_coded_plan_is_searched_when_a_shard_is_confined(no_coded_search):
    make_plan(lossy(), 6, Policy(), facts=ShardFacts(reach=("g",) * 6), samples=5)


def test_fast_workers_are_not_filled_so_far_that_their_replicas_have_no_room():
    policy = Policy(min_worker_stragglers=1, replica_price=NO_CODED_REPLICAS)
    plan = make_plan((site("g", 10, 10, 900, max_shards=4),), 6, policy, samples=5)
    assert (plan.replicas, plan.tolerance) == (1, (0, 1))


def plan_of(ms, replicas=1, mixes_replicas=False):
    return SimpleNamespace(mean_round_ms=ms, replicas=replicas, mixes_replicas=mixes_replicas)


def test_a_rival_with_no_more_replicas_wins_by_any_margin():
    assert auto_module._beats(plan_of(99.9), plan_of(100), 0.1)
    assert not auto_module._beats(plan_of(100), plan_of(100), 0.1)


def test_a_rival_pays_the_price_for_each_further_replica():
    assert auto_module._beats(plan_of(85, replicas=2), plan_of(100), 0.1)
    assert not auto_module._beats(plan_of(85, replicas=3), plan_of(100), 0.1)


def test_a_rival_that_mixes_replicas_must_be_clearly_faster():
    assert auto_module._beats(plan_of(95, mixes_replicas=True), plan_of(100), 0)
    assert not auto_module._beats(plan_of(98, mixes_replicas=True), plan_of(100), 0)


def test_a_fraction_of_a_millisecond_never_pays_for_a_replica():
    assert not auto_module._beats(plan_of(0.7, replicas=2), plan_of(1), 0.1)


def test_of_two_equally_fast_plans_the_one_with_fewer_busy_workers_wins():
    profile = (site("g", 100, 50, 50),)
    planner = auto_module.AutoPlanner(profile, 3, Policy(), (0, [0]), ShardFacts(), 0)
    two, three = (
        Plan("auto", "roots", profile, code_of(profile, {0: "g/w0", 1: "g/w1", 2: last}))
        for last in ("g/w1", "g/w2")
    )
    assert unseen_ms(two) == unseen_ms(three)
    assert planner._ranking_ms(two) < planner._ranking_ms(three)
