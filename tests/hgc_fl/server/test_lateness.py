"""Lateness with a shared cause, and links with long tails, on a virtual clock."""

from collections import Counter
from functools import partial

import pytest

from device_agents.protocol.names import is_worker
from tests.harness.virtual.faults import run_through_faults
from tests.harness.virtual.timeline import Shared


def crowded(virtual, scheme):
    """All workers share two cores, and each call has ill luck of its own."""
    fleet = virtual([4, 4, 4], 12, f'scheme = "{scheme}"', "shard-ms = 300", app=True)
    fleet.run_for(0)  # The devices boot.
    fleet.processors = dict.fromkeys(fleet.boards, Shared(fleet, 2))
    fleet.cost = lambda _: fleet.rng.lognormvariate(0, 0.25)
    return fleet, sum(fleet.round() for _ in range(25))


def test_an_app_that_fills_its_cores_is_no_slower_than_without_backups(virtual):
    (fleet, auto_s), (_, uncoded_s) = crowded(virtual, "auto"), crowded(virtual, "uncoded")
    assert uncoded_s > 25 * 5 * 0.3  # The cores were crowded.
    assert auto_s < 1.08 * uncoded_s
    assert not fleet.notices("left")


def test_backups_that_lose_stop_with_one_note_and_a_real_stall_is_still_backed_up(virtual):
    fleet = virtual([4], 4, board="shard-ms = 1000")
    for number in range(60):
        fleet.slow.clear()
        if number > 2:
            fleet.slow[f"g1/w-{number % 4 + 1}"] = 1 + 0.6 * (number % 3 == 0)
        fleet.round()
    assert 240 < fleet.computed.total() < 1.05 * 240
    (note,) = fleet.notices("note")
    assert "a cause that the devices share" in note.text
    fleet.slow["g1/w-1"] = 100
    assert fleet.round() < 5


def test_a_busy_host_makes_nobody_gone(virtual):
    fleet = virtual([8, 8], 16, board="shard-ms = 500")
    fleet.round()
    fleet.processors = dict.fromkeys(fleet.agents, Shared(fleet, 1))
    fleet.message_s = 0.02
    assert max(fleet.round() for _ in range(8)) > 15
    assert not fleet.notices("left") and not fleet.notices("fault")


def test_sleeping_radios_make_nobody_gone_and_cost_few_repeats(virtual):
    fleet, active = virtual([4, 4], 8, board="shard-ms = 1000", app=True), {}
    dozed_s = []

    def delay(link, message):
        asleep = is_worker(link) and fleet.now - active.get(link, 0.0) > 0.2
        is_down = type(message).__name__ in ("Ping", "Work", "BackupTask", "Assign", "Cancel")
        held_s = 0.125 * fleet.rng.lognormvariate(0, 1) if asleep and is_down else 0.003
        active[link] = fleet.now + held_s
        if asleep and is_down:
            dozed_s.append(held_s)
        return held_s

    fleet.delay = delay
    assert sum(fleet.round() for _ in range(40)) > 44
    assert len(dozed_s) > 100 and max(dozed_s) > 1
    assert fleet.computed.total() <= 1.1 * 8 * 40
    assert not fleet.notices("left")


def test_a_worker_that_is_silent_for_a_while_is_backed_up_but_never_reported_gone(virtual):
    fleet = virtual([3], 6)
    for _ in range(5):
        fleet.round()
    until = fleet.now + 3.5
    fleet.lose = lambda link, _: link == "g1/w-2" and fleet.now < until
    while fleet.now < until - 0.5:
        assert fleet.round() < 0.6
        assert "g1/w-2" not in fleet.server.tally.workers
    fleet.run_for(3)
    fleet.round()
    assert "g1/w-2" in fleet.server.tally.workers
    assert (fleet.notices("left"), len(fleet.plans)) == ([], 1)


@pytest.mark.parametrize(("closes", "least_s", "most_s"), [(True, 0, 0.5), (False, 4, 5.5)])
def test_a_worker_is_gone_when_its_connection_closes_or_after_real_silence(
    virtual, closes, least_s, most_s
):
    fleet = virtual([3], 6)
    fleet.round()
    fleet.at(0, partial(fleet.kill, "g1/w-2", closes))
    died = fleet.now
    while not fleet.notices("left"):
        assert fleet.round() < 0.6
    assert least_s < fleet.now - died < most_s


@pytest.mark.parametrize("app", [False, True], ids=["planned", "scheduled"])
def test_rounds_through_all_faults_are_exact_and_only_the_dead_are_gone(app):
    fleet, faults, _ = run_through_faults(3, 4, 50, app=app)
    assert {"busy_site", "slow_site", "dropout", "crash"} <= set(faults.counts)
    assert set() < {notice.device for notice in fleet.notices("left")} <= faults.silenced


def test_a_long_round_of_single_shards_costs_no_more_messages_than_uncoded(virtual):
    """On busy cores, each further message delays the workers that have yet to begin."""

    def messages(scheme):
        fleet, sent = virtual([8], 8, f'scheme = "{scheme}"', "shard-ms = 2400"), Counter()
        fleet.round()
        fleet.lose = lambda _, message: sent.update([type(message).__name__])
        for _ in range(10):
            fleet.round()
        return sent

    auto, uncoded = messages("auto"), messages("uncoded")
    assert auto["Reply"] == uncoded["Reply"] == 90
    assert auto.total() < 1.03 * uncoded.total()
