"""A partition's cost is learnt apart from its board's speed."""

import random

import pytest

from hgc_fl.planning.estimators.costs import CostEstimator
from hgc_fl.planning.estimators.speeds import shard_costs


def learnt(*rounds, examples=(), costs=None):
    """Each round has the {partition: ms} of each board."""
    costs = costs or CostEstimator()
    costs.examples.update(enumerate(examples))
    for boards in rounds:
        costs.forecasts("train")
        for board, calls in enumerate(boards):
            for partition, ms in calls.items():
                costs.add("train", f"g/{board}", partition, ms)
    return costs


def forecast_ms(costs, board, partition):
    known = costs.forecasts("train")
    return known.shard_ms[f"g/{board}"] * known.load(partition)


@pytest.mark.parametrize("seed", range(5))
def test_sampled_calls_show_both_the_costs_and_the_speeds(seed):
    rng, relative_times = random.Random(seed), [0.4, 1, 1, 1, 1, 3]
    sizes, costs = [500 * rng.lognormvariate(0, 0.8) for _ in range(40)], CostEstimator()
    for _ in range(8):
        sample = rng.sample(range(40), 18)
        assignments = [
            {k: sizes[k] * relative_time for k in sample[n::6]}
            for n, relative_time in enumerate(relative_times)
        ]
        learnt(assignments, costs=costs)
    for partition in costs.last_run_on:
        for board, relative_time in enumerate(relative_times):
            expected = sizes[partition] * relative_time
            assert forecast_ms(costs, board, partition) == pytest.approx(expected, rel=0.15)


def test_a_large_partition_is_not_a_slow_worker():
    costs = learnt([{0: 400}, {1: 100}, {2: 100}, {3: 100}], examples=[4000, 1000, 1000, 1000])
    assert shard_costs(costs.slowest_work_forecasts(), 4) == (4, 1, 1, 1)
    assert list(costs.slowest_work_forecasts().shard_ms.values()) == pytest.approx([100] * 4)


def test_examples_do_not_count_where_the_app_takes_a_fixed_number_of_steps():
    costs = learnt([{0: 100}, {1: 101}, {2: 99}], examples=[4000, 1000, 200])
    assert shard_costs(costs.slowest_work_forecasts(), 3) == ()


def test_partitions_that_one_worker_has_run_show_their_costs():
    costs = learnt([{0: 400}, {0: 400, 1: 100}, {2: 100}])
    assert shard_costs(costs.slowest_work_forecasts(), 3) == (4, 1, 1)


def test_the_noise_of_a_scheduler_is_no_cost():
    assert (
        shard_costs(learnt([{k: 9, k + 1: 1} for k in range(7)]).slowest_work_forecasts(), 8) == ()
    )


def test_no_chain_of_ratios_makes_a_partition_free():
    costs = shard_costs(
        learnt([{k + 1: 100, k: 9000} for k in range(7)]).slowest_work_forecasts(), 8
    )
    assert 0.008 <= min(costs) < max(costs) <= 128


def steady(ms=100, first=None):
    return [{0: first or ms}, *({k: ms} for k in range(1, 8))]


def test_one_stall_changes_nothing_and_two_in_a_row_are_a_new_speed():
    stalled = learnt(*[steady()] * 4, steady(first=800))
    assert forecast_ms(stalled, 0, 0) == pytest.approx(100, rel=0.05)
    slowed = learnt(steady(first=800), costs=stalled)
    assert forecast_ms(slowed, 0, 1) == pytest.approx(800, rel=0.1)
    assert forecast_ms(slowed, 1, 0) == pytest.approx(100, rel=0.1)


def test_calls_that_were_stopped_show_a_slow_board_but_never_a_fast_one():
    costs = learnt(*[steady()] * 4)
    for board, ms in [(0, 700), (1, 30)] * 2:
        costs.add("train", f"g/{board}", board, ms, finished=False)
    assert [forecast_ms(costs, n, 5) for n in (0, 1)] == pytest.approx([700, 100], rel=0.1)


def test_loading_a_partitions_data_is_timed_apart():
    costs = learnt(steady(1100), steady(), steady(), [{8: 1200}])
    assert costs.loading_ms == 1000
    assert [forecast_ms(costs, 0, k) for k in (0, 8)] == pytest.approx([100, 200], rel=0.1)


def test_slow_first_calls_make_no_board_and_no_partition_look_slow():
    firsts = [{board: 9000 + 500 * board} for board in range(6)]
    costs = learnt(firsts, [{10 + board: 100} for board in range(4)], [{}] * 6 + [{20: 9000}])
    known = costs.forecasts("train")
    assert [known.typical_ms, *known.shard_ms.values()] == pytest.approx([100] * 5)
    assert set(known.loads) == {10, 11, 12, 13}


def test_large_first_partitions_are_no_warming_up():
    firsts, seconds = [{0: 400}, {1: 400}, {2: 900}], [{3: 100}, {4: 100}]
    costs = learnt(firsts, seconds, examples=[400, 400, 300, 100, 100])
    assert forecast_ms(costs, 2, 3) == pytest.approx(300, rel=0.15)


def test_a_board_that_loses_its_first_race_is_no_longer_taken_for_a_typical_one():
    costs = learnt(steady(), steady())
    costs.add("train", "g/9", 9, 180, finished=False)
    assert forecast_ms(costs, 9, 0) > 140


def test_a_slow_call_and_a_fast_one_in_a_row_are_no_new_speed():
    costs = learnt(*[steady()] * 4, steady(first=800), steady(first=25))
    assert forecast_ms(costs, 0, 1) == pytest.approx(100, rel=0.05)


def test_two_stalls_with_a_usual_call_between_them_are_no_new_speed():
    costs = learnt(*[steady()] * 4, steady(first=800), steady(), steady(first=800))
    assert forecast_ms(costs, 0, 1) == pytest.approx(100, rel=0.05)
