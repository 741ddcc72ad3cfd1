"""Which timing samples a child sends at once, and which wait for a heartbeat."""

from device_agents.roles.timing_log import TimingLog, timing_sample


def urgent(*times_ms):
    log = TimingLog()
    return [log.add(timing_sample("train", 0.0, [(0, ms)], 0.0), 0.0) for ms in times_ms]


def test_the_first_two_samples_at_each_speed_are_sent_at_once():
    assert urgent(100, 100, 110, 300, 300, 300) == [True, True, False, True, True, False]


def test_very_short_work_always_waits_for_a_heartbeat():
    assert urgent(1, 10, 2) == [False] * 3
