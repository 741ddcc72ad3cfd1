"""The one rule by which a shard gets a node."""

from device_agents.scheduling.list_scheduler import ListScheduler


def test_a_shard_goes_to_the_node_that_would_finish_it_first_not_to_the_one_that_is_free_first():
    assert ListScheduler(free=[0, 2], shard_time=[5, 1]).give(1, [0, 1]) == 1


def test_a_node_is_busy_with_what_it_has_been_given():
    scheduler = ListScheduler(free=[0, 0], shard_time=[1, 2.5])
    assert [scheduler.give(1, [0, 1]) for _ in range(3)] == [0, 0, 1]
    assert list(scheduler.free) == [2, 2.5]


def test_only_the_holders_are_considered():
    assert ListScheduler(free=[0, 9, 5], shard_time=[1, 1, 1]).give(1, [1, 2]) == 2


def test_a_shard_stays_where_its_data_is_loaded_only_if_that_is_nearly_as_quick():
    assert ListScheduler([0, 0], [1, 1.01]).give(1, [0, 1], warm=1) == 1
    assert ListScheduler([0, 0], [1, 1.1]).give(1, [0, 1], warm=1) == 0
