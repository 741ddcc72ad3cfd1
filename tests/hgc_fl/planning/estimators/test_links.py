"""Rates are read from transfers, and the other timings are net of them."""

import numpy as np
import pytest

from device_agents.protocol.messages import Sample
from hgc_fl.planning.estimators.fleet import Observations, estimate
from hgc_fl.planning.model.profile import GatewayProfile, WorkerProfile, mean_transfer_ms

SIZE = 5_000_000
WORKERS = tuple(WorkerProfile(name, 10, 5, 10, 0.05) for name in "abcd")


def measured(samples, size=SIZE, **keys):
    seen = Observations()
    seen.add(samples)
    prior = GatewayProfile("g", 10, 0.05, WORKERS, down_bytes=size, up_bytes=size, **keys)
    return estimate(seen.snapshot(), (prior,))[0]


def transfers(device, way, mbit, sharing=1):
    """Five transfers during which the link carried `mbit`, for that many children."""
    return [Sample(device, way, 8e-3 * SIZE * sharing / mbit, SIZE, shared=SIZE * sharing)] * 5


def downloads(device, times_ms):
    return [Sample(device, "download", float(ms)) for ms in times_ms]


def test_queueing_lowers_no_rate_and_is_no_failure():
    samples = transfers("g", "down", 50)
    for turn, name in enumerate("abcd", 1):
        samples += transfers(f"g/{name}", "up", 100, sharing=turn)
        samples += downloads(f"g/{name}", [1, 30, 12, 3, 45, 20])
    site = measured(samples, mbit=7.0)
    assert (site.mbit, site.site_mbit) == pytest.approx((50, 100))
    assert all(w.failure_rate == 0 and 10 < w.transfer_ms < 25 for w in site.workers)


def test_a_worker_that_is_slower_than_its_site_gets_the_difference():
    samples = []
    for name, mbit in zip("abcd", (100, 100, 100, 10), strict=True):
        samples += transfers(f"g/{name}", "up", mbit) + downloads(f"g/{name}", [2] * 5)
    site = measured(samples)
    assert site.site_mbit == pytest.approx(100)
    assert [w.transfer_ms for w in site.workers] == pytest.approx([2, 2, 2, 2 + 4000 - 400])


def test_an_uplink_whose_directions_differ_takes_the_right_time_there_and_back():
    site = measured(transfers("g", "down", 100) + transfers("g", "up", 20))
    assert 2 / site.mbit == pytest.approx(1 / 100 + 1 / 20)


def test_real_failures_still_show_beside_a_rate():
    times_ms = 500 * np.random.default_rng(0).geometric(0.5, 160)
    counted = [Sample("g", "tries", 0, ms // 500, failed=ms // 500 - 1) for ms in times_ms]
    site = measured(transfers("g", "down", 50) + downloads("g", times_ms) + counted)
    assert site.failure_rate == pytest.approx(0.5, abs=0.07)
    assert mean_transfer_ms(site) == pytest.approx(1000, rel=0.15)


def test_a_model_too_short_to_time_keeps_the_given_rate_and_does_not_pay_it_twice():
    site = measured(downloads("g", [8e-3 * 31_000 / 1.0 + 20] * 9), size=31_000, mbit=1.0)
    assert (site.mbit, site.site_mbit) == (1.0, None)
    assert site.transfer_ms == pytest.approx(20)


def test_the_sizes_are_those_that_travel():
    site = measured([Sample("g", "model", 0, SIZE), Sample("g", "model", 0, 900)])
    assert (site.down_bytes, site.up_bytes) == (900, SIZE)
