"""Each reason to take a new plan, and each reason to keep the old one."""

from dataclasses import replace

from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import (
    NO_CODED_REPLICAS,
    GatewayProfile,
    Policy,
    ShardFacts,
    WorkerProfile,
)
from hgc_fl.planning.planners.replicas import with_extra_replicas
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.switching import Circumstances, reason_to_switch, without_devices
from hgc_fl.planning.planners.uncoded import code_of
from tests.hgc_fl.planning.fleets import lossy, site

FLEET = tuple(site(name, 100, 100, 100) for name in "ab")
SLOWED = (site("a", 400, 100, 100), FLEET[1])
RESTORES = "the new plan restores the tolerance"
USES_NEW_DEVICES = "the new plan gives work to devices that joined"


def plan(profile=FLEET, absent=(), facts=None, shards=12, **policy):
    present = without_devices(profile, frozenset(absent))
    return make_plan(present, shards, Policy(**policy), relax=True, facts=facts, samples=20)


def coded(**keys):
    return plan(scheme="hgc", worker_stragglers=1, **keys)


def why(old, new, absent=(), joined=(), rounds_left=500, move_ms=0, cached=None, **keys):
    now = Circumstances(
        frozenset(absent), frozenset(joined), (1, 1), rounds_left, cached or {}, move_ms, **keys
    )
    return reason_to_switch(old, new, now)


def test_an_equal_plan_is_not_taken():
    assert why(plan(), plan()) is None


def test_a_plan_that_cannot_finish_a_round_is_replaced():
    old, new = plan(scheme="uncoded"), plan(absent=["a/w0"], scheme="uncoded")
    assert why(old, new, ["a/w0"]).startswith("too few devices were left")


def test_a_plan_that_brings_data_back_is_taken():
    old = plan(facts=ShardFacts(left_out=frozenset([3])))
    assert why(old, plan()) == "data that was left out is included again"


def test_a_plan_without_backups_is_taken_when_an_agent_cannot_run_them():
    assert why(plan(), plan(uses_backups=False)) == "the new plan needs no backup execution"


def test_a_plan_that_mixes_replicas_is_replaced_once_they_disagree():
    mixing, plain = coded(), coded(code="repetition")
    assert "the same result" in why(mixing, plain, replicas_disagreed=True)
    assert why(mixing, mixing) is None
    assert why(plain, plain, replicas_disagreed=True) is None


def test_the_replicas_of_a_lost_holder_are_replaced():
    assert why(plan(), plan(absent=["a/w0"]), ["a/w0"]) == RESTORES


def test_a_plan_with_a_lowered_tolerance_does_not_claim_to_restore_it():
    new = plan(absent=["a"], min_gateway_stragglers=1)
    assert why(plan(), new, ["a"]) == "the remaining devices take over the work"


def test_losing_a_device_that_holds_nothing_changes_nothing():
    assert why(plan(absent=["a/w0"]), plan(absent=["a/w0"]), ["a/w0"]) is None


def test_a_plan_with_more_standby_tolerance_is_taken():
    assert why(plan(min_worker_stragglers=0), plan()) == RESTORES


def test_a_code_whose_tolerance_is_used_up_is_replaced():
    assert why(coded(), coded(absent=["a/w0"]), ["a/w0"]) == RESTORES


def test_a_code_with_enough_tolerance_left_is_not_replaced_for_safety():
    old = plan(scheme="hgc", worker_stragglers=2)
    assert why(old, coded(absent=["a/w0"]), ["a/w0"], rounds_left=0) is None


def test_sampled_rounds_get_a_plan_that_can_be_scheduled():
    old, new = plan(lossy()), plan(lossy(), replica_price=NO_CODED_REPLICAS)
    assert "can be scheduled" in why(old, new, scheduled=True, sampled_or_pinned=True)
    assert why(old, new, scheduled=True) is None


def test_sampled_rounds_never_switch_for_speed():
    old, new = (plan(p, min_gateway_stragglers=0, min_worker_stragglers=0) for p in (FLEET, SLOWED))
    assert why(old, new, scheduled=True, sampled_or_pinned=True) is None
    assert "instead of" in why(old, new, scheduled=True)


def test_a_plan_is_kept_if_the_scheduler_can_follow_the_new_one_with_it():
    old = with_extra_replicas(plan(), ShardFacts(), {}, {})
    assert why(old, plan(SLOWED), scheduled=True) is None
    assert "instead of" in why(old, plan(SLOWED))


def test_sampled_rounds_switch_to_use_a_device_that_joined():
    old = plan(absent=["a/w0"])
    assert (
        why(old, plan(), joined=["a/w0"], scheduled=True, sampled_or_pinned=True)
        == USES_NEW_DEVICES
    )


def test_a_device_that_joined_gets_work_even_if_that_is_never_repaid():
    old = plan(absent=["a/w0"])
    assert why(old, plan(), joined=["a/w0"], rounds_left=0).startswith(USES_NEW_DEVICES)
    assert why(old, plan(), rounds_left=0) is None


def test_only_a_fixed_scheme_uses_a_device_that_joined_if_rounds_get_slower():
    old, new = plan(SLOWED, ["a/w0"], scheme="uncoded"), plan(SLOWED, scheme="uncoded")
    assert why(old, new, joined=["a/w0"]).startswith(USES_NEW_DEVICES)
    assert why(old, replace(new, scheme="jncss"), joined=["a/w0"]) is None


def timed(old_ms, new_ms, **keys):
    """Decide between running the only shard on a worker of `old_ms`, and on one of `new_ms`."""
    profile = (site("g", old_ms, new_ms, transfer_ms=0),)
    profile = (replace(profile[0], transfer_ms=0),)
    old, new = (Plan("auto", "roots", profile, code_of(profile, {0: f"g/w{j}"})) for j in (0, 1))
    return why(old, new, **keys)


def test_a_clearly_faster_plan_is_taken():
    assert timed(110, 100) == "a round should take 100 ms instead of 110 ms"


def test_a_gain_of_a_small_part_of_the_round_is_ignored():
    assert timed(105, 100) is None
    assert timed(110, 100, min_gain=0.12) is None


def test_a_gain_of_a_millisecond_is_ignored():
    assert timed(4, 3) is None


def test_moving_shards_must_be_repaid_before_the_run_ends():
    assert timed(110, 100, move_ms=100, rounds_left=11)
    assert timed(110, 100, move_ms=100, rounds_left=9) is None


def test_moving_shards_must_be_repaid_soon_even_in_a_long_run():
    assert timed(110, 100, move_ms=5000, rounds_left=10**6) is None


def test_cached_shards_cost_nothing_to_move():
    cached = dict.fromkeys(["g", "g/w1"], frozenset([0]))
    assert timed(110, 100, move_ms=5000, cached=cached)


def sites(first_ms):
    def site(name, ms):
        workers = (WorkerProfile(f"w{j}", ms if j < 2 else 10, 5, 5, 0.1) for j in range(4))
        return GatewayProfile(name, 10, 0.1, tuple(workers))

    return site("a", first_ms), site("b", first_ms), site("c", 10)


def reason(profile, absent=(), rounds_left=500, move_ms=10):
    now = Circumstances(frozenset(absent), frozenset(), (1, 1), rounds_left, {}, move_ms)
    new = make_plan(without_devices(profile, now.absent), 24, Policy())
    return reason_to_switch(make_plan(sites(10), 24, Policy()), new, now)


def test_a_switch_must_repay_moving_the_shards():
    assert reason(sites(10.3)) is None
    assert "instead of" in reason(sites(80))
    assert reason(sites(80), rounds_left=3, move_ms=1000) is None


def test_lost_devices_are_a_reason_whatever_the_cost():
    assert "restores the tolerance" in reason(sites(10), ["a"], 1, 1e6)
    assert "too few" in reason(sites(10), ["a", "b"], 1, 1e6)
