from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners.schemes import NoPlan, make_plan


def fleet(sizes, seed=None, max_shards=None):
    """Without a seed all devices are alike, and with one all are different."""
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
    ids=["uneven", "all different", "one large site", "all alike"],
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
    (site,) = fleet([6])
    profile = (replace(site, workers=(*site.workers, WorkerProfile("stuck", 1e4, 1e4, 1e4, 0.5))),)
    assert "g0/stuck" not in make_plan(profile, 12, Policy(min_worker_stragglers=0)).holdings


@pytest.mark.parametrize("scheme", ["auto", "jncss", "uncoded"])
@pytest.mark.parametrize(
    ("sizes", "shards"), [([1], 1), ([1], 9), ([6], 6), ([1, 1, 1], 3), ([8, 8], 3), ([1, 5], 6)]
)
def test_small_fleets_get_a_plan(scheme, sizes, shards):
    plan = make_plan(fleet(sizes, 6), shards, Policy(scheme))
    assert set().union(*plan.holdings.values()) == set(range(shards))
    assert plan.decodes_without(frozenset())


def test_an_impossible_tolerance_says_what_is_possible():
    with pytest.raises(NoPlan, match="min-gateway-stragglers = 1 and min-worker-stragglers = 2"):
        make_plan(fleet([3, 3]), 6, Policy(min_gateway_stragglers=2, min_worker_stragglers=5))
    with pytest.raises(
        NoPlan, match="it can with gateway-stragglers = 0 and worker-stragglers = 1"
    ):
        make_plan(fleet([2]), 6, Policy("hgc"))


def test_survivors_get_a_lower_tolerance_with_a_warning():
    plan = make_plan(fleet([3]), 6, Policy(min_gateway_stragglers=1), relax=True)
    assert "lowered" in plan.warnings[0]
    assert all(plan.decodes_without(frozenset([f"g0/w{j}"])) for j in range(3))
