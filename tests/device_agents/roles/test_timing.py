"""What a parent makes of its child's timing samples."""

import numpy as np
import pytest

from device_agents.protocol.messages import Status, TimingSample
from device_agents.roles.child_state import ChildState
from hgc_fl.planning.estimators.fleet import Observations, estimate
from hgc_fl.planning.model.profile import GatewayProfile, WorkerProfile

PRIOR = (GatewayProfile("g", 1, 0, (WorkerProfile("w", 1, 1, 50, 0.5),)),)


def measured(sent, arrived):
    """Return the timings of a worker that got models at these times, and how many were used."""
    now = arrived.max() + 1
    timing_samples = (
        TimingSample(s, 1e3 * (now - a), 1, 1.0, 1.0) for s, a in zip(sent, arrived, strict=True)
    )
    child = ChildState(
        Status(1, now, now, timing_samples=tuple(timing_samples)), since=0.0, heard_at=now
    )
    child.clock_offsets.append(0.0)
    samples, observations = list(child.samples("w", now)), Observations()
    observations.add(samples, "g/")
    (site,) = estimate(observations.snapshot(), PRIOR)
    return site.workers[0], sum(sample.kind == "download" for sample in samples)


def test_a_backlog_on_a_lossy_link_reads_as_jitter_and_not_as_a_long_link():
    sent = np.arange(1000) * 0.005
    stalls = np.where(np.random.default_rng(0).random(1000) < 0.1, 0.2, 0.0)
    arrived = np.zeros(1000)
    for n in range(1000):
        arrived[n] = max(sent[n], arrived[n - 1]) + 0.001 + stalls[n]
    assert (arrived - sent)[-160:].min() > 5
    worker, _ = measured(sent, arrived)
    assert worker.transfer_ms == pytest.approx(1)
    assert worker.transfer_jitter_ms > 9


def test_the_models_that_waited_out_a_cut_do_not_condemn_the_link():
    sent = np.arange(30) * 0.5
    arrived = np.where((sent > 5) & (sent < 9), 9.0, sent) + 0.01
    worker, _ = measured(sent, arrived)
    assert (worker.transfer_ms, worker.failure_rate) == pytest.approx((10, 0), abs=1e-6)


def test_a_link_that_is_longer_than_a_round_is_still_measured():
    sent = np.arange(400) * 0.005
    worker, count = measured(sent, sent + 0.098)
    assert worker.transfer_ms == pytest.approx(98)
    assert count == 20
