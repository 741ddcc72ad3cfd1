"""A worker's estimated speed: in the first rounds, after a stall, and after a change."""

import pytest

from device_agents.protocol.messages import Sample
from hgc_fl.planning.estimators.fleet import blend_with_prior, estimate, has_drifted
from hgc_fl.planning.estimators.speeds import compute_timings, heaviest_work, per_typical_shard
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.planners.schemes import make_plan
from tests.harness.virtual.fixed_plan import homogeneous

KNOWN = homogeneous([4])
USUAL, STOPPED = Sample("", "compute", 510, 4, 125), Sample("", "compute", 800)


def believed(*samples):
    history = {("g0/w0", "compute"): samples}
    return blend_with_prior(estimate(history, KNOWN), KNOWN, history)


@pytest.mark.parametrize("before", [0, 1, 3, 30])
def test_one_stall_changes_nothing_and_two_in_a_row_do(before):
    plan = make_plan(KNOWN, 16, Policy())
    slow = Sample("", "compute", 1000, 1, 1000)
    for stall in (slow, STOPPED):
        assert not has_drifted(believed(*[USUAL] * before, stall), KNOWN, plan)
        assert not has_drifted(believed(*[USUAL] * before, stall, USUAL, USUAL), KNOWN, plan)
        assert believed(*[USUAL] * before, stall, stall)[0].workers[0].shard_ms >= 1000


@pytest.mark.parametrize("before", range(1, 14))
@pytest.mark.parametrize("after", range(2, 14))
def test_a_new_level_holds_whenever_it_began_and_through_early_cancels(before, after):
    slow, cancelled = Sample("", "compute", 4000, 4, 1000), Sample("", "compute", 20)
    history = {("g0/w0", "compute"): [USUAL] * before + [slow, cancelled] * after}
    assert estimate(history, KNOWN)[0].workers[0].shard_ms == 1000


def test_a_recovery_is_seen_after_two_rounds():
    assert believed(*[USUAL] * 3, *[STOPPED] * 9, USUAL, USUAL)[0].workers[0].shard_ms == 125


def test_plans_follow_training_and_not_evaluation():
    train, evaluate = (Sample("", "compute", ms, 1, ms, k) for k, ms in (("t", 400), ("e", 20)))
    history = {("g0/w0", "compute"): [train, *[evaluate] * 3]}
    assert heaviest_work(history) == {("g0/w0", "compute"): [train]}


def test_a_workers_time_is_read_for_a_typical_shard():
    history = {("g0/w0", "compute"): [Sample("", "compute", 400, 1, 400, "", (0,), (400,))]}
    assert estimate(per_typical_shard(history, (4, 1)), KNOWN)[0].workers[0].shard_ms == 100


QUICK, SLOW = (15, 3, 5), (180, 3, 60)


@pytest.mark.parametrize(
    ("samples", "shard_ms"),
    [
        pytest.param([(15, 3, 2), *[QUICK] * 8, SLOW, SLOW, (20, 0, 0), SLOW], 60, id="two jumps"),
        pytest.param([QUICK, *[(30, 3, 5)] * 9, SLOW, (20, 0, 0), SLOW], 60, id="a stop between"),
        pytest.param([QUICK, *[(30, 3, 5)] * 9, SLOW, SLOW, (20, 0, 0)], 60, id="a stop after"),
        pytest.param([QUICK, *[(30, 3, 5)] * 9, SLOW, (20, 0, 0)], 5, id="one stall and a stop"),
    ],
)
def test_the_latest_level_counts_and_an_early_stop_says_nothing(samples, shard_ms):
    found = timings(*(Sample("", "compute", *sample) for sample in samples))
    assert found["shard_ms"] == shard_ms
    assert found["jitter_ms"] < 16


def timings(*samples):
    return compute_timings({("w", "compute"): samples}, "w")


def at(shard_ms, done=4):
    return Sample("", "compute", done * shard_ms, done, shard_ms)


@pytest.mark.parametrize("new_ms", [50, 200])
def test_two_computations_in_a_row_are_a_new_speed(new_ms):
    assert timings(*[at(100)] * 30, at(new_ms))["shard_ms"] == 100
    assert timings(*[at(100)] * 30, at(new_ms), at(new_ms))["shard_ms"] == new_ms


def test_a_slowdown_is_not_forgotten_when_it_is_long_past():
    """With one shard a round the speed is a floor, which old quick rounds would hold down."""
    assert timings(*[at(100, 1)] * 60, *[at(200, 1)] * 60) == {"shard_ms": 200, "jitter_ms": 0}


def test_an_earlier_stall_does_not_hide_a_slowdown():
    assert timings(*[at(100)] * 9, at(900), *[at(100)] * 9, at(200), at(200))["shard_ms"] == 200


def test_a_worker_that_has_never_finished_is_slower_than_its_longest_try():
    assert timings(Sample("", "compute", 300), STOPPED)["shard_ms"] > STOPPED.ms


def test_a_return_to_the_first_speed_is_a_change_too():
    found = timings(*[at(100)] * 8, *[at(170)] * 20, at(100), at(100))
    assert found == {"shard_ms": 100, "jitter_ms": 0}
