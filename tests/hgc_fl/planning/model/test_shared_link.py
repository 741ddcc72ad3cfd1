"""The times of replies that share a link are those of a simulation in small steps."""

import numpy as np
import pytest

from hgc_fl.planning.model.shared_link import summed_ms

STEP_MS = 0.5


def stepped_ms(starts, site_ms, uplink_ms):
    sent, summed, now = np.zeros(len(starts)), 0.0, 0.0
    while summed < 1:
        if (active := (starts <= now) & (sent < 1)).any():
            sent[active] += STEP_MS / site_ms / active.sum()
        summed, now = min(summed + STEP_MS / uplink_ms, sent.min()), now + STEP_MS
    return now


@pytest.mark.parametrize("uplink_ms", [30, 100, 150, 200, 330, 900])
def test_a_sum_leaves_no_faster_than_its_slowest_reply(uplink_ms):
    rng = np.random.default_rng(uplink_ms)
    starts = np.sort(rng.random((6, 5)) * np.array([[0], [50], [150], [300], [500], [900]]))
    found = summed_ms(starts, 100, uplink_ms)
    for count in (1, 3, 5):
        expected = [stepped_ms(row[:count], 100, uplink_ms) for row in starts]
        assert found[:, count - 1] == pytest.approx(expected, abs=8 * STEP_MS)


def test_a_link_without_a_rate_takes_no_time():
    starts = np.array([[0.0, 10.0, 500.0]])
    assert summed_ms(starts, 0, 80).tolist() == [[80, 90, 580]]
    assert summed_ms(starts, 100, 0).tolist() == [[100, 200, 600]]
