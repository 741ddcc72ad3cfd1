"""The bounds on the coordinator's waits, one rule to a test."""

import math

import pytest

from device_agents.protocol.messages import Work
from hgc_fl.errors import RunError
from hgc_fl.server.watchdog import Watchdog


class Watched:
    def __init__(self, *sums_s):
        self.now, self.events = 100.0, []
        self.watchdog = Watchdog(lambda: self.now, self.events.append, silence_s=5)
        for seconds in sums_s:
            self.watchdog.add_sum("train", seconds)

    def hang_s(self, kind="train", **keys):
        return self.watchdog.hang_timeout_s(Work(0, 0, 1, 0, kind=kind, **keys))

    def wait(self, seconds):
        """Check a wait that has lasted so long, and return all that has been announced."""
        self.now = 100 + seconds
        self.watchdog.check("train", 100.0, 60, lambda: "waiting for g1")
        return [event.text for event in self.events]


def test_nobody_hangs_until_a_sum_of_that_kind_has_ended():
    assert Watched(1).hang_s("evaluate") == math.inf


def test_a_hang_is_several_times_the_longest_recent_sum_and_never_short():
    assert (Watched(1, 7, 2).hang_s(), Watched(0.01).hang_s()) == (42, 10)


def test_a_round_that_is_expected_to_be_long_gets_longer():
    assert Watched(1).hang_s(expected_ms=30_000) == 180


def test_a_wait_is_announced_only_when_it_is_unusually_long_and_once_a_second():
    watched = Watched(10)
    assert watched.wait(19) == []
    assert watched.wait(21) == watched.wait(21.5) == ["waiting for g1 (21 of at most 60 s)"]


def test_a_wait_ends_at_its_bound_and_says_whom_it_was_for():
    with pytest.raises(RunError, match="gave up after 60 s of waiting for g1"):
        Watched(1000).wait(61)
