"""The fleet's estimated timings, when they overrule what was known, and when they have drifted."""

import random
from dataclasses import replace

import numpy as np
import pytest

from device_agents.protocol.messages import Sample
from hgc_fl.emulation.schedule import Delay
from hgc_fl.planning.estimators.fleet import Observations, blend_with_prior, estimate, has_drifted
from hgc_fl.planning.model.delays import transfers_ms
from hgc_fl.planning.model.profile import (
    LINK_TIMINGS,
    GatewayProfile,
    Policy,
    WorkerProfile,
    mean_transfer_ms,
)
from hgc_fl.planning.planners.schemes import make_plan
from tests.hgc_fl.planning.fleets import site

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


def test_the_backlog_after_a_stall_is_jitter_and_not_a_new_level():
    observations = Observations()
    durations = [10, 11, 220, 160, 100, 10] * 20 + list(range(2700, 2100, -60))
    observations.add((Sample("a", "download", ms) for ms in durations), "g/")
    found = estimate(observations.snapshot(), PRIOR)[0].workers[0]
    assert found.transfer_ms == 10
    assert mean_transfer_ms(found) > 100


def test_an_unmeasured_device_is_taken_to_be_like_its_peers():
    assert observed((20, 50, 5, 80, 0))[1].shard_ms == 50


def blended_shard_ms(measured_ms, samples):
    """Return the speed to plan with, for a worker that was known to take 100 ms a shard."""
    history = {("g/w0", "compute"): [Sample("", "compute", 1)] * samples}
    blended = blend_with_prior((site("g", measured_ms),), (site("g", 100),), history)
    return blended[0].workers[0].shard_ms


def test_a_known_timing_is_refined_only_by_many_samples():
    assert (blended_shard_ms(110, 10), blended_shard_ms(110, 40)) == (100, 110)


def test_a_known_timing_is_overruled_by_two_samples_that_contradict_it():
    assert (blended_shard_ms(300, 1), blended_shard_ms(300, 2)) == (100, 300)


def drifted(*shard_ms):
    """The three workers took 100, 100 and 9,000 ms a shard, so the last is idle."""
    before = (site("g", 100, 100, 9000),)
    return has_drifted((site("g", *shard_ms),), before, make_plan(before, 8, Policy(), samples=5))


def test_a_busy_worker_has_drifted_if_it_is_much_slower_or_faster():
    assert drifted(130, 100, 9000)
    assert drifted(70, 100, 9000)
    assert not drifted(110, 90, 9000)


def test_an_idle_worker_has_drifted_only_if_it_is_faster():
    assert drifted(100, 100, 200)
    assert not drifted(100, 100, 90_000)


def test_a_change_that_is_a_small_part_of_the_round_is_no_drift():
    before = (site("g", 1000),)
    now = (replace(before[0], transfer_ms=20),)
    assert not has_drifted(now, before, make_plan(before, 1, Policy(), samples=5))
