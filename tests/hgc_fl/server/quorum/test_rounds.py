"""Rounds with a quorum on the virtual clock. `QuorumFleet.train` checks every estimate."""

import gc
from collections import Counter
from dataclasses import replace

import pytest

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.messages import Reply, Status, Work
from device_agents.roles.child import HeldWork
from device_agents.roles.round import Round
from hgc_fl.errors import RunError
from hgc_fl.server.quorum.offsets import _Group
from hgc_fl.server.quorum.rounds import _Gathering
from tests.harness.virtual.faults import Faults
from tests.harness.virtual.quorum import QuorumFleet, sites_text

QUICK = [[200] * 4] * 3
TWO_SLOW = [[200] * 4, [200, 200, 200, 1600], [200, 200, 200, 1600]]
HALF = "quorum = 0.5"


def fleet_of(sites, keys=HALF, app=True, seed=0, **more):
    return QuorumFleet(sites_text(sites, keys, **more), app=app, seed=seed)


def run(fleet, rounds):
    return [fleet.train() for _ in range(rounds)]


def test_boards_that_are_known_to_be_slow_are_not_waited_for():
    rounds = run(fleet_of(TWO_SLOW), 60)[10:]
    assert max(seconds for seconds, _ in rounds) < 0.25
    assert {tuple(tally.stale) for _, tally in rounds} <= {
        ("g2/w-4", "g3/w-4"),
        ("g3/w-4", "g2/w-4"),
    }
    assert max(age for _, tally in rounds for age in tally.stale.values()) <= 17


def test_no_update_is_lost_and_none_is_computed_twice():
    fleet = fleet_of(TWO_SLOW)
    run(fleet, 50)
    assert fleet.computed.total() == len(fleet.taken) + len(fleet.server.calls.busy_shards)
    assert 6 <= fleet.computed["g2/w-4"] <= 8 and fleet.computed["g1/w-1"] == 50


def test_healthy_boards_leave_every_round_whole_with_one_reply_from_each_site():
    fleet, replies = fleet_of(QUICK), Counter()
    fleet.lose = lambda link, message: replies.update([link] * isinstance(message, Reply))
    assert not any(tally.stale or tally.missing for _, tally in run(fleet, 100))
    assert replies["g1"] == 100


def test_a_board_that_is_only_a_little_slower_is_waited_for():
    assert not any(tally.stale for _, tally in run(fleet_of([[200] * 4, [200, 350]]), 30))


def test_a_board_that_has_never_answered_makes_rounds_partial_until_it_is_waited_for():
    rounds = run(fleet_of([[200] * 4, [200, 60_000]], f"{HALF}\nmax-staleness = 5"), 6)
    assert [tally.missing for _, tally in rounds] == [{"g2/w-2"}] * 5 + [set()]
    assert rounds[5][0] > 50 and rounds[5][1].stale == {"g2/w-2": 5}


@pytest.mark.parametrize("limit", [0, 3, 10])
def test_past_max_staleness_a_living_board_is_waited_for(limit):
    rounds = run(fleet_of(TWO_SLOW, f"{HALF}\nmax-staleness = {limit}"), 40)
    assert max(max(tally.stale.values(), default=0) for _, tally in rounds) == limit
    assert not any(tally.missing for _, tally in rounds[limit:])


def test_a_round_waits_for_slow_boards_until_it_has_its_quorum():
    rounds = run(fleet_of([[200, 200, 600, 600], [600, 600, 4000, 4000]], "quorum = 0.7"), 20)
    assert all(0.6 < seconds < 0.7 and len(tally.stale) == 2 for seconds, tally in rounds[10:])


def test_a_call_that_begins_late_in_a_round_does_not_make_it_longer_than_waiting():
    fleet = fleet_of([[200, 200, 2500], [4300]], "quorum = 0.7")
    run(fleet, 3)
    fleet.slow["g2/w-1"] = 2.2
    assert fleet.train()[1].stale
    fleet.slow.clear()
    assert max(seconds for seconds, _ in run(fleet, 6)) < 4.4


def test_a_board_that_is_late_for_the_first_time_is_estimated_from_its_own_last_reply():
    fleet = fleet_of(QUICK)
    run(fleet, 5)
    fleet.slow["g2/w-3"] = 20
    seconds, tally = fleet.train()
    assert tally.stale == {"g2/w-3": 1} and seconds < 0.7
    assert fleet.recalls == 1 and fleet.last[6][1] == {6}


def test_a_board_that_has_just_missed_its_round_is_fresh_in_the_next():
    fleet = fleet_of(QUICK)
    run(fleet, 5)
    fleet.slow["g2/w-3"] = 3.6
    assert fleet.train()[1].stale
    fleet.slow.clear()
    assert not fleet.train()[1].stale


def test_a_site_behind_a_slow_uplink_is_late_as_a_whole():
    fleet = fleet_of(QUICK, site_ms={3: 700})
    rounds = run(fleet, 40)[10:]
    assert max(seconds for seconds, _ in rounds) < 0.25
    assert all(set(tally.stale) == {f"g3/w-{n}" for n in range(1, 5)} for _, tally in rounds)
    assert fleet.last[8][1] == {8, 9, 10, 11}


@pytest.mark.parametrize("app", [True, False])
def test_a_replica_that_can_finish_in_time_is_preferred(app):
    fleet = fleet_of(TWO_SLOW, coding="", app=app)
    rounds = run(fleet, 20)
    fleet.slow["g1/w-1"] = 50
    rounds += run(fleet, 3)
    assert not any(tally.stale or tally.missing for _, tally in rounds)
    assert rounds[20][1].backup_shards and max(seconds for seconds, _ in rounds[20:]) < 1.5


def test_the_wait_for_a_board_that_hangs_has_a_bound_and_names_it():
    fleet = fleet_of([[200] * 3], f"{HALF}\nmax-staleness = 2", app=False)
    run(fleet, 5)
    fleet.slow["g1/w-2"] = 1e6
    run(fleet, 2)
    with pytest.raises(RunError, match="gave up after 60 s of waiting for g1/w-2"):
        fleet.train(timeout_s=60)


def test_lasting_work_that_is_held_up_does_not_end_an_ordinary_sum():
    fleet, results = fleet_of([[200, 200]]), []
    fleet.train()
    usual, held = fleet.delay, []
    fleet.lose = lambda _, sent: isinstance(sent, Work) and sent.lasting and not held.append(sent)
    fleet.server.start(Work(0, 0, 1, 2, shards=(0,)), None, results.append)
    fleet.lose = lambda *_: False
    fleet.at(10 * usual("g1", None), lambda: fleet.agents["g1"].receive(held[0]))
    found = fleet.server.sum(Work(0, 0, 1, 2, shards=(1,)), timeout_s=5)
    assert [note.shard for note in found.notes] == [1] and len(held) == 1


def test_evaluation_leaves_out_slow_boards_except_after_the_last_round():
    fleet = fleet_of(TWO_SLOW)
    for _ in range(20):
        fleet.train()
        seconds, left_out = fleet.evaluate()
    assert seconds < 0.25 and left_out == {7, 11}
    assert sum(shard == 7 and kind == "train" for shard, _, kind in fleet.taken) >= 4
    fleet.train()
    seconds, left_out = fleet.evaluate(waits=True)
    assert seconds > 1.6 and not left_out


def test_sampled_rounds_estimate_only_those_that_they_have_drawn():
    fleet = fleet_of(TWO_SLOW)
    drawn = [fleet.rng.sample(range(12), 8) for _ in range(60)]
    rounds = [fleet.train(shards) for shards in drawn][20:]
    assert [len(t.stale) for _, t in rounds] == [len({7, 11} & set(d)) for d in drawn[20:]]


def test_a_lost_instalment_is_sent_again_and_nothing_is_computed_twice():
    fleet, lost = fleet_of(TWO_SLOW), []

    def lose(link, message):
        is_lost = isinstance(message, Reply) and message.instalment and fleet.rng.random() < 0.3
        lost.extend([link] * is_lost)
        return is_lost

    fleet.lose = lose
    run(fleet, 80)
    assert len(lost) > 5
    assert fleet.computed.total() <= len(fleet.taken) + len(fleet.server.calls.busy_shards)


def test_agents_that_are_too_old_are_refused_by_name():
    fleet = fleet_of(QUICK)
    deliver = fleet._to_parent

    def as_old(device, message):
        is_old = device == "g2/w-1" and isinstance(message, Status)
        deliver(device, replace(message, revision=REVISION - 1) if is_old else message)

    fleet._to_parent = as_old
    with pytest.raises(RunError, match=r"quorum = 0.5 needs newer agents on g2/w-1; update"):
        fleet.train()


def living(*kinds):
    gc.collect()
    return Counter(type(thing) for thing in gc.get_objects() if type(thing) in kinds)


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (0, {}),
        (1, {"app": False}),
        (2, {"coding": ""}),
        (3, {"coding": "", "app": False}),
        (4, {"site_ms": {1: 400}}),
    ],
)
def test_every_stale_round_is_its_estimate_through_faults_and_resumes(seed, keys, tmp_path):
    fleet = fleet_of(TWO_SLOW, f"{HALF}\nmax-staleness = 30\npatience-s = 60", seed=seed, **keys)
    fleet.train()
    faults, tallies = Faults(fleet), []
    for number in range(1, 240):
        if number % 4 == 0:
            faults.strike()
        if number % 100 == 0:
            fleet.resume(tmp_path / "checkpoint.npz")
        tallies.append(fleet.train()[1])
    if "coding" in keys:  # Replicas take most of the faults.
        assert sum(bool(tally.backup_shards) for tally in tallies) > 20
    else:
        assert sum(bool(tally.stale) for tally in tallies) > 100
    assert faults.counts.keys() >= {"stall", "crash", "power_cut", "dropout"}
    assert fleet.notices("left") and fleet.notices("joined") and not fleet.notices("fault")


def test_memory_does_not_grow_with_the_rounds():
    kinds = Round, HeldWork, _Gathering, _Group
    before, fleet = living(*kinds), fleet_of(TWO_SLOW)
    run(fleet, 300)
    assert max((living(*kinds) - before).values()) <= 2 * len(fleet.agents)
