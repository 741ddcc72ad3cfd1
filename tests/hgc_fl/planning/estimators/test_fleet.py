import random

import numpy as np
import pytest

from device_agents.protocol.messages import Sample
from hgc_fl.emulation.delays import Delay
from hgc_fl.planning.estimators.fleet import Observations, estimate
from hgc_fl.planning.model.delays import transfers_ms
from hgc_fl.planning.model.profile import (
    LINK_TIMINGS,
    GatewayProfile,
    Policy,
    WorkerProfile,
    mean_transfer_ms,
)
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.switching import Circumstances, reason_to_switch, without

PRIOR = (GatewayProfile("g", 1, 0, tuple(WorkerProfile(name, 1, 1, 1, 0) for name in "ab")),)


def observed(*phases, trips=True):
    """Each phase is rounds, shard-ms, jitter-ms, transfer-ms and failure-rate of g/a."""
    rng, observations = np.random.default_rng(0), Observations()
    for rounds, shard, jitter, transfer, failure in phases:
        for tries in rng.geometric(1 - failure, (rounds, 2)):
            down, up = transfer * tries
            counted = Sample("a", "tries", 0, sum(tries), failed=sum(tries) - 2)
            work = Sample("a", "compute", 4 * shard + rng.exponential(jitter), 4, shard)
            trip = [Sample("a", "trip", down + up)] if trips else []
            observations.add([Sample("a", "download", down), counted, work, *trip], "g/")
    return estimate(observations.snapshot(), PRIOR)[0].workers


@pytest.mark.parametrize("trips", [True, False], ids=["in time", "always cancelled"])
@pytest.mark.parametrize("failure", [0, 0.1, 0.5])
def test_the_model_is_recovered_from_durations(failure, trips):
    found, _ = observed((200, 50, 100, 80, failure), trips=trips)
    assert (found.shard_ms, found.jitter_ms, found.transfer_ms) == pytest.approx((50, 100, 80), 0.2)
    assert found.failure_rate == pytest.approx(failure, abs=0.07)
    assert found.transfer_jitter_ms < 0.15 * mean_transfer_ms(found)


@pytest.mark.parametrize("lost", [0, 0.1])
def test_delay_that_is_no_loss_stays_in_the_model_and_out_of_the_failure_rate(lost):
    """A link of 1 ms between busy hosts. A model takes 20 packets, and a lost one costs 200 ms."""
    rng, observations = np.random.default_rng(0), Observations()
    failures = rng.binomial(20, lost, 160)
    durations = 1 + rng.exponential(4, 160) + 200 * failures
    for ms, failed in zip(durations, failures, strict=True):
        samples = Sample("a", "download", ms), Sample("a", "tries", 0, 20, failed=failed)
        observations.add(samples, "g/")
    found = estimate(observations.snapshot(), PRIOR)[0].workers[0]
    assert found.failure_rate == pytest.approx(lost, abs=0.03)
    assert mean_transfer_ms(found) == pytest.approx(durations.mean(), rel=0.1)

    drawn = transfers_ms(rng, [found], 5000)
    delay = Delay(**{key: getattr(found, key) for key in LINK_TIMINGS})
    emulated = [1e3 * delay.transfer(random.Random(seed)).seconds for seed in range(5000)]
    for times in (drawn, emulated):
        assert np.mean(times) == pytest.approx(durations.mean(), rel=0.15)
        assert 0.5 < np.std(times) / durations.std() < 2


@pytest.mark.parametrize(("before", "after"), [(10, 80), (80, 10)])
def test_a_change_is_followed_within_a_few_rounds(before, after):
    found, _ = observed((150, before, 5, before, 0.1), (15, after, 5, after, 0.1))
    assert (found.shard_ms, found.transfer_ms) == pytest.approx((after, after), rel=0.1)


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
    observations = Observations()
    observations.add((Sample("a", "compute", *sample) for sample in samples), "g/")
    found = estimate(observations.snapshot(), PRIOR)[0].workers[0]
    assert found.shard_ms == shard_ms
    assert found.jitter_ms < 16


def test_the_backlog_after_a_stall_is_jitter_and_not_a_new_level():
    observations = Observations()
    durations = [10, 11, 220, 160, 100, 10] * 20 + list(range(2700, 2100, -60))
    observations.add((Sample("a", "download", ms) for ms in durations), "g/")
    found = estimate(observations.snapshot(), PRIOR)[0].workers[0]
    assert found.transfer_ms == 10
    assert mean_transfer_ms(found) > 100


def test_an_unmeasured_device_is_taken_to_be_like_its_peers():
    assert observed((20, 50, 5, 80, 0))[1].shard_ms == 50


def sites(first_ms):
    def site(name, ms):
        workers = (WorkerProfile(f"w{j}", ms if j < 2 else 10, 5, 5, 0.1) for j in range(4))
        return GatewayProfile(name, 10, 0.1, tuple(workers))

    return site("a", first_ms), site("b", first_ms), site("c", 10)


def reason(profile, absent=(), rounds_left=500, move_ms=10):
    now = Circumstances(frozenset(absent), frozenset(), (1, 1), rounds_left, {}, move_ms)
    new = make_plan(without(profile, now.absent), 24, Policy())
    return reason_to_switch(make_plan(sites(10), 24, Policy()), new, now)


def test_a_switch_must_repay_moving_the_shards():
    assert reason(sites(10.3)) is None
    assert "instead of" in reason(sites(80))
    assert reason(sites(80), rounds_left=3, move_ms=1000) is None


def test_lost_devices_are_a_reason_whatever_the_cost():
    assert "restores the tolerance" in reason(sites(10), ["a"], 1, 1e6)
    assert "too few" in reason(sites(10), ["a", "b"], 1, 1e6)
