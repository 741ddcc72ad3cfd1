"""How a parent forecasts its children's times, one rule to a test."""

import pytest

from device_agents.scheduling.estimates import ReplyTiming, SpeedEstimator


def timing(held_s, plan=1, load=1, **keys):
    return ReplyTiming(plan, 0.0, held_s, load, **keys)


def estimator(slack=1, **times):
    found = SpeedEstimator(slack)
    for child, own in times.items():
        for held_s in own:
            found.add(child, timing(held_s))
    return found


def test_one_stall_moves_neither_the_forecast_nor_its_margin():
    calm, stalled = estimator(a=[1] * 8), estimator(a=[1] * 7 + [50])
    assert stalled.forecast_from_history("a", 1, 1) == calm.forecast_from_history("a", 1, 1)


def test_a_lasting_change_of_speed_is_followed():
    assert estimator(a=[1] * 50 + [3] * 7).speed("a", {}).shard_s == 3


def test_the_margin_is_wider_for_a_child_whose_times_vary():
    both = estimator(steady=[1] * 6, erratic=[0.5, 0.7, 1, 1.3, 1.6, 2])
    steady, erratic = (both.forecast_from_history(c, 1, 1) for c in ("steady", "erratic"))
    assert steady.seconds == erratic.seconds
    assert (steady.margin_s, erratic.margin_s) == pytest.approx((0.1, 0.9))


def test_short_work_has_a_least_margin():
    assert estimator(a=[0.001]).forecast_from_history("a", 1, 1).margin_s == 0.06


def test_slack_widens_the_margin():
    assert estimator(slack=2, a=[1]).forecast_from_history("a", 1, 1).margin_s == 0.2


def test_replies_under_another_plan_forecast_nothing():
    assert estimator(a=[1]).forecast_from_history("a", 2, 1) is None


def test_more_shards_take_longer_but_fewer_are_not_quicker():
    known = estimator(a=[1])
    assert [known.forecast_from_history("a", 1, load).seconds for load in (0.5, 3)] == [1, 3]


def test_an_unmeasured_child_has_the_median_speed_of_its_peers():
    assert estimator(a=[1], b=[2], c=[9]).speed("new", {}).shard_s == 2
    assert estimator().speed("new", {}) is None


def test_a_forecast_from_peers_has_a_wide_margin_until_half_of_them_have_replied():
    few, half = (estimator().forecast_from_peers([timing(1)] * n, 4, 1) for n in (1, 2))
    assert (few, half) == ((1, 2), (1, 0.2))


def test_a_forecast_from_peers_allows_for_a_later_turn_on_a_shared_link():
    assert estimator().forecast_from_peers([timing(1, paced_s=0.8)], 1, 1).margin_s == 1.6
