"""The floor and the mean of a series, and where its level changed."""

import numpy as np
import pytest

from hgc_fl.planning.estimators.series import faded_mean, floor, level_start


def start(*values):
    return level_start(np.array(values, float))


def test_the_floor_ignores_delays_and_one_fluke():
    assert floor(np.array([1] + [10] * 15 + [500] * 15)) == 10


def test_one_stall_does_not_raise_the_mean():
    assert faded_mean(np.array([10, 10, 9000, 10])) == pytest.approx(10)


def test_recent_values_count_most_in_the_mean():
    assert faded_mean(np.array([10] * 80 + [40] * 80)) == pytest.approx(30)


@pytest.mark.parametrize("new", [5, 20])
def test_a_lasting_change_of_the_floor_is_a_new_level(new):
    assert start(*[10] * 30, *[new] * 5) == 30


def test_the_latest_of_several_levels_counts():
    assert start(*[10] * 30, *[40] * 30, *[80] * 5) == 60


def test_a_small_change_is_no_new_level():
    assert start(*[10] * 30, *[13] * 30) == 0


def test_two_values_are_no_new_level():
    assert start(*[10] * 150, 5, 5) == 0


def test_a_series_that_is_often_high_needs_a_longer_run_of_high_values():
    assert start(*[20, 10] * 20, *[20] * 8) == 0
    assert start(*[20, 10] * 20, *[20] * 16) == 40


def test_a_backlog_that_drains_is_no_new_level():
    assert start(*[10] * 30, *range(900, 100, -100)) == 0


@pytest.mark.parametrize("count", range(9))
def test_a_short_series_has_one_level(count):
    assert start(*([10] * 3 + [90] * 5)[:count]) == 0
