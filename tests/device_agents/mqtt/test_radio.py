"""A radio is kept awake only during a run, and only where that helps."""

import math
import random

import pytest

from device_agents.mqtt.radio import Radio
from device_agents.protocol.ports import HEARTBEAT_S

SKEW_S = 12_345.0


def play(seconds, delay_s, run=(0, math.inf), waited_s=0.0, dozes_after_s=0.2):
    """Ping once a second. Return each ping's delay, and when the child sent to stay awake.

    `delay_s` is given a generator, and whether the link has been quiet for `dozes_after_s`.
    """
    radio, rng, passed_at = Radio(), random.Random(0), -math.inf
    delays, stirs, now = [], [], 0.0
    for second in range(seconds):
        while (at := radio.next_traffic_at(now)) < second:
            passed_at = now = at
            stirs.append(now)
            radio.note_traffic(now)
        delays.append(min(delay_s(rng, second - passed_at > dozes_after_s), 0.7))
        passed_at = now = second + delays[-1]
        radio.note_ping(second - SKEW_S, waited_s, now)
        radio.note_traffic(now)
        if run[0] <= second < run[1]:
            radio.note_work(now)
        elif second == run[1]:
            radio.note_end_of_run()
    return delays, stirs


def slow(rng, _):
    return rng.lognormvariate(math.log(0.125), 1)


def asleep(rng, quiet):
    return slow(rng, quiet) if quiet else 0.003


def test_a_sleeping_radio_is_found_soon_and_delays_few_pings():
    delays, stirs = play(1000, asleep)
    assert stirs[0] < 10
    assert sum(delay > 0.003 for delay in delays) < 70


def test_it_is_kept_awake_from_the_start_of_a_run_to_its_end():
    delays, stirs = play(300, asleep, run=(100, 150))
    assert 100 < stirs[0] < 101 and 149 < stirs[-1] < 150
    assert set(delays[101:151]) == {0.003}


def test_a_run_whose_server_was_killed_does_not_keep_it_awake():
    _, stirs = play(600, asleep, run=(0, 20.5))
    assert 20 < stirs[-1] < 142


@pytest.mark.parametrize("delay_s", [0.002, 0.3], ids=["near", "far"])
def test_a_steady_link_is_left_alone(delay_s):
    assert not play(300, lambda rng, _: delay_s + rng.expovariate(200))[1]


def test_heartbeats_alone_keep_a_raspberry_pis_radio_awake():
    assert HEARTBEAT_S < 2
    delays, stirs = play(300, asleep, dozes_after_s=2)
    assert (set(delays[1:]), stirs) == ({0.003}, [])


def test_a_device_that_is_slow_itself_adds_no_traffic():
    assert not play(300, slow, waited_s=0.05)[1]


def test_a_link_that_traffic_does_not_help_is_seldom_tried():
    _, stirs = play(1000, slow)
    assert 0 < len(stirs) < 0.1 * len(play(1000, asleep)[1])
