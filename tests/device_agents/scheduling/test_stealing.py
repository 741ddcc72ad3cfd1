"""Work stealing, one rule to a test. A shard takes 1 s."""

from functools import partial

import pytest

from device_agents.protocol.messages import OWN, Cost, Released
from tests.device_agents.scheduling.one_round import OneRound

Site = partial(OneRound, work_stealing=True)


def with_b_idle(queue=(0, 1, 2), **keys):
    """Return a round in which `a` has `queue`, and `b` has finished its shard after 0.5 s."""
    site = Site({"a": list(queue), "b": [9]}, **keys)
    site.reply(0.5, "b")
    return site


def test_an_idle_worker_steals_a_queued_shard():
    assert with_b_idle().reschedule(0.5) == {1: "b"}


def test_nothing_is_stolen_while_no_worker_is_idle():
    assert Site({"a": [0, 1, 2, 3], "b": [4]}).reschedule(0.5) == {}


def test_nothing_is_stolen_under_a_plan_without_work_stealing():
    assert with_b_idle(work_stealing=False).reschedule(0.5) == {}


def test_a_shard_that_has_begun_is_never_stolen():
    assert with_b_idle([0], shard_s={"a": 100}).reschedule(0.5) == {}


def test_the_victim_is_the_longest_queue():
    site = Site({"a": [0, 1], "b": [9], "c": [2, 3, 4, 5]})
    site.reply(0.5, "b")
    assert set(site.reschedule(0.5)) <= {3, 4, 5} and site.round.needs_polling


def test_a_thief_takes_from_one_queue_at_a_time():
    site = Site({"a": [0, 1, 2, 3], "b": [9], "c": [4, 5, 6, 7]}, shard_s={"b": 0.1})
    site.reply(0.1, "b")
    assert set(site.reschedule(0.1)) == {1, 2, 3}


def test_nothing_is_stolen_by_a_worker_that_would_end_later_than_the_victim():
    assert with_b_idle(shard_s={"b": 5}).reschedule(0.5) == {}


def test_a_thief_must_hold_the_shard():
    assert with_b_idle(holds={"b": [2]}).reschedule(0.5) == {2: "b"}


def test_a_shard_whose_data_loads_slowly_is_not_stolen_for_a_small_gain():
    assert with_b_idle(costs=[Cost(k, 1, move_ms=2000) for k in range(3)]).reschedule(0.5) == {}


@pytest.mark.parametrize("unfit", [{"old": {"a"}}, {"old": {"b"}}, {"suspect": {"b"}}])
def test_old_agents_and_suspect_children_take_no_part(unfit):
    assert with_b_idle().reschedule(0.5, **unfit) == {}


def test_the_thief_gets_a_shard_only_when_the_victim_has_given_it_up():
    site = with_b_idle()
    site.reschedule(0.5)
    assert site.extra == {}
    site.answer_steal(0.6, "a", given=[1])
    assert site.extra == {"b": [1]}
    site.reply(1.6, "b", extra=True)
    assert list(site.reply(2, "a").sum.vector[:4]) == [1, 1, 1, 0]


def test_a_shard_that_its_worker_has_kept_is_not_asked_for_again():
    site = with_b_idle([0, 1])
    assert site.reschedule(0.5) == {1: "b"}
    site.answer_steal(0.6, "a", kept=[1])
    assert (site.reschedule(0.6), site.extra) == ({}, {})


def test_a_reply_that_lacks_a_stolen_shard_stands_for_a_lost_answer():
    site = with_b_idle()
    site.reschedule(0.5)
    assert site.reply(2, "a", without=[1]) is None
    assert site.extra == {"b": [1]}


def test_the_queue_of_a_worker_that_has_slowed_is_shared_among_busy_workers_too():
    site = Site({"a": [0, 1, 2, 3], "b": [4, 5, 6, 7]})
    site.report(3, "a", [1, 2, 3])
    site.report(3, "b", [7])
    assert site.reschedule(3) == {2: "b", 3: "b"}


def test_a_worker_whose_own_shard_runs_over_does_not_steal():
    site = Site({"a": [0, 1, 2, 3], "b": [4, 5, 6, 7]})
    site.report(3, "a", [1, 2, 3])
    site.report(3, "b", [7], begun_s=1.5)
    assert site.reschedule(3) == {}


def test_a_gateway_tells_the_server_which_shards_it_could_steal_for_another_site():
    site = Site({"a": [0, 1, 2]})
    assert [part.child for part in site.round.steal_for_parent(OWN, [0, 2])] == ["a"]
    site.answer_steal(0.1, "a", given=[2], kept=[0])
    assert list(site.round.drain_steal_answers()) == [Released(1, OWN, (2,), (0,))]
    assert site.extra == {} and list(site.round.drain_steal_answers()) == []
