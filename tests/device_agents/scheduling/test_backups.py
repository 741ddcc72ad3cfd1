"""Backup execution, one rule to a test. A shard takes 1 s, and its margin is a tenth of that."""

import pytest

from device_agents.protocol.messages import OWN, Cost
from device_agents.scheduling.backups import BackupBudget
from device_agents.scheduling.estimates import ReplyTiming, SpeedEstimator
from tests.device_agents.scheduling.one_round import OneRound

THREE = {"a": [0], "b": [1], "c": [2]}


def with_a_late(rows=THREE, **keys):
    """Return a round in which all workers but `a` have replied on time."""
    site = OneRound(rows, **keys)
    for worker, row in rows.items():
        if worker != "a" and row:
            site.reply(len(row) * dict(keys.get("shard_s", ())).get(worker, 1), worker)
    return site


def overdrawn():
    budget = BackupBudget()
    budget.stake(0.4)
    budget.settle(0.4, won=False)
    return budget


def test_work_is_backed_up_once_it_has_taken_its_forecast_and_its_margin():
    site = with_a_late()
    site.reschedule(1.09)
    assert site.extra == {} and site.round.next_due == pytest.approx(1.1, abs=1e-3)
    site.reschedule(1.11)
    assert site.extra == {"b": [0]}


def test_a_late_row_is_split_among_the_holders():
    site = with_a_late({"a": [0, 1], "b": [2, 3], "c": [4, 5]})
    site.reschedule(3)
    assert site.extra == {"b": [0], "c": [1]}


def test_the_backup_worker_is_the_holder_that_would_finish_first():
    site = with_a_late(shard_s={"c": 0.5})
    site.reschedule(2)
    assert site.extra == {"c": [0]}


def test_a_worker_that_does_not_hold_the_shard_is_no_backup_worker():
    site = with_a_late(shard_s={"c": 0.5}, holds={"c": []})
    site.reschedule(2)
    assert site.extra == {"b": [0]}


def test_an_agent_that_is_too_old_is_no_backup_worker():
    site = with_a_late()
    site.reschedule(2, old={"b"})
    assert site.extra == {"c": [0]}


def test_the_work_of_a_child_that_is_gone_is_backed_up_at_once():
    site = OneRound(THREE)
    site.reschedule(0, gone={"a"})
    assert site.extra == {"b": [0]}


def test_the_work_of_a_child_that_has_failed_on_it_is_backed_up_at_once():
    site = OneRound(THREE)
    site.reschedule(0, failed={("a", OWN)})
    assert site.extra == {"b": [0]}


def test_the_work_of_a_suspect_child_is_backed_up_before_its_deadline():
    site = OneRound(THREE)
    site.reschedule(0.3, suspect={"a"})
    assert site.extra == {"b": [0]}


def test_nobody_is_late_if_those_who_have_replied_were_as_slow():
    site = OneRound(THREE)
    site.reply(3, "b"), site.reply(3, "c")
    site.reschedule(3.2)
    assert site.extra == {}
    site.reschedule(3.4)
    assert site.extra == {"b": [0]}


def test_a_child_with_no_history_is_judged_by_its_peers():
    site = with_a_late(history=SpeedEstimator(slack=1))
    site.reschedule(1.15)
    assert site.extra == {}
    site.reschedule(1.25)
    assert site.extra == {"b": [0]}


def test_a_child_with_a_history_is_judged_by_that():
    history = SpeedEstimator(slack=1)
    history.add("a", ReplyTiming(1, 0.0, 5.0, 1))
    site = with_a_late(history=history)
    site.reschedule(5.4)
    assert site.extra == {}
    site.reschedule(5.6)
    assert site.extra == {"b": [0]}


@pytest.mark.parametrize(("promised", "backups"), [(2.5, {}), (9, {"b": [0]})])
def test_a_late_child_is_left_alone_if_it_will_be_done_before_its_backups(promised, backups):
    site = with_a_late()
    site.reschedule(2, promised={"a": promised})
    assert site.extra == backups


def test_a_holder_that_is_late_itself_gets_no_backup_task_while_the_straggler_may_answer():
    site = OneRound({"a": [0], "b": [1]})
    site.reschedule(9)
    assert site.extra == {}
    site.reschedule(9, gone={"a"})
    assert site.extra == {"b": [0]}


def test_a_backup_task_that_is_late_is_backed_up_by_a_worker_that_has_not_tried_it():
    site = with_a_late()
    site.reschedule(2)
    site.reschedule(5)
    assert site.extra == {"b": [0], "c": [0]}


def test_a_backup_task_is_not_late_while_the_work_ahead_of_it_is_not():
    site = OneRound({"a": [0], "b": [1], "c": [2]}, costs=[Cost(1, 1, sigma=1)], shard_s={"c": 3})
    site.reschedule(0, gone={"a"})
    assert site.extra == {"b": [0]}
    site.reply(3, "c")
    site.reschedule(5, gone={"a"})
    assert site.extra == {"b": [0]}


@pytest.mark.parametrize("cost", [Cost(0, 1, sigma=0.3), Cost(0, 1, move_ms=1100)])
def test_a_partition_of_uncertain_size_or_with_slow_loading_gets_longer(cost):
    site = with_a_late(costs=[cost])
    site.reschedule(2.1)
    assert site.extra == {}
    site.reschedule(2.3)
    assert site.extra == {"b": [0]}


def test_uncertainty_buys_less_time_when_a_much_faster_worker_could_back_it_up():
    site = with_a_late(costs=[Cost(0, 1, sigma=0.3)], shard_s={"b": 0.1})
    site.reschedule(1.2)
    assert site.extra == {"b": [0]}


def test_short_work_is_not_late_while_a_backup_could_still_end_with_the_round():
    site = with_a_late(expected_s=10)
    site.reschedule(8.9)
    assert site.extra == {}
    site.reschedule(9)
    assert site.extra == {"b": [0]}


def test_a_pinned_shard_moves_only_from_a_worker_that_is_gone():
    site = with_a_late(pinned=True)
    site.reschedule(1000, suspect={"a"})
    assert site.extra == {}
    site.reschedule(1000, gone={"a"})
    assert site.extra == {"b": [0]}


def test_a_plan_without_backups_is_stuck_when_a_worker_is_gone():
    site = with_a_late(uses_backups=False)
    site.reschedule(1000)
    assert site.round.stuck == ()
    site.reschedule(1000, gone={"a"})
    assert (site.extra, site.round.stuck) == ({}, (OWN,))


@pytest.mark.parametrize("winner", ["a", "b"])
def test_the_first_of_a_late_row_and_its_backup_counts_and_the_other_does_not(winner):
    site = with_a_late()
    site.reschedule(2)
    found = site.reply(3, winner, extra=winner == "b").sum
    assert list(found.vector[:4]) == [1, 1, 1, 0]
    assert sorted(child for child, _ in found.replies) == sorted([winner, "b", "c"])


@pytest.mark.parametrize(("winner", "backoff"), [("a", 2), ("b", 1)])
def test_a_race_that_the_backups_lose_is_charged_to_the_budget(winner, backoff):
    site = with_a_late()
    site.reschedule(2)
    site.reply(3, winner, extra=winner == "b")
    assert site.budget.backoff == backoff


def test_backing_up_a_child_that_is_gone_costs_the_budget_nothing():
    site = OneRound(THREE)
    site.reschedule(0, gone={"a"})
    assert site.extra and site.budget.backoff == 1


def test_an_overdrawn_budget_doubles_the_deadlines_and_ignores_suspicion():
    site = with_a_late(budget=overdrawn())
    site.reschedule(2.1, suspect={"a"})
    assert site.extra == {}
    site.reschedule(2.3)
    assert site.extra == {"b": [0]}


def test_races_stop_within_a_pass_once_they_have_overdrawn_the_budget():
    site = OneRound({"a": [0], "b": [1], "c": [2]})
    site.reply(1, "c")
    site.reschedule(1.5)
    assert site.extra == {"c": [0]}


def test_one_lost_race_costs_a_site_with_one_shard_only_a_few_rounds_of_backoff():
    site = OneRound({"a": [0], "b": []})
    site.reschedule(2)
    site.reply(2.5, "a")
    assert site.budget.backoff == 2


def test_the_backoff_is_bounded_so_that_a_real_stall_is_always_backed_up():
    budget = BackupBudget()
    for _ in range(100):
        budget.stake(0.5), budget.settle(0.5, won=False)
    assert budget.backoff == 8


def test_the_budget_refills_over_the_rounds():
    budget = overdrawn()
    for _ in range(6):
        budget.refill()
    assert budget.backoff == 1


def test_one_lost_race_does_not_exhaust_the_budget_but_two_do():
    budget = overdrawn()
    assert not budget.is_exhausted
    budget.stake(0.1), budget.settle(0.1, won=False)
    assert budget.is_exhausted
