"""Scheduled rounds of an app, on a whole fleet and on a virtual clock."""

import math
from functools import partial

import pytest

from benchmarks.sampled import limit_s
from device_agents.protocol.messages import Closed, Release, Released, Reply, Work
from device_agents.protocol.names import is_worker
from hgc_fl.errors import InputError, RunError
from hgc_fl.records.events import Measured, Waiting
from tests.harness.virtual.timeline import Shared

RACK = [4, 4, 4]


@pytest.fixture
def app(virtual):
    return partial(virtual, board="shard-ms = 1000", app=True, cold_start=True)


def ran_by(fleet):
    return {shard: bytes(name).decode() for shard, name in fleet.sum.attachments.items()}


def watch(fleet, kind):
    """Return a list that fills with each link and message of that kind."""
    seen = []

    def lose(link, message):
        if isinstance(message, kind):
            seen.append((link, message))
        return False

    fleet.lose = lose
    return seen


@pytest.mark.parametrize(
    ("sizes", "slow", "count", "sigma", "most"),
    [
        (RACK, {}, 10, 0, 1.1),
        (RACK, {}, 30, 0.8, 1.2),
        ([2, 7, 3], {}, 30, 0.8, 1.2),
        (RACK, {"g1/w-1": 0.4, "g2/w-1": 0.4, "g2/w-2": 3, "g3/w-4": 3}, 30, 0.8, 1.3),
        ([3, 3], {}, 100, 0.8, 1.1),
    ],
)
def test_rounds_are_near_the_best_schedule_with_no_repeat_and_no_new_plan(
    app, sizes, slow, count, sigma, most
):
    fleet = app(sizes, 100)
    costs = [0.5 * fleet.rng.lognormvariate(0, sigma) for _ in range(100)]
    fleet.cost, taken, best = costs.__getitem__, [], []
    fleet.slow.update(slow)
    for number in range(1, 4 + 300 // count):
        if number == 3:
            fleet.computed.clear()
        sample = fleet.rng.sample(range(100), count)
        taken.append(fleet.round(sample if count < 100 else ()))
        best.append(
            limit_s({k: costs[k] for k in sample}, {w: fleet.slow[w] for w in fleet.boards})
        )
    assert 1 <= sum(taken[2:]) / sum(best[2:]) <= most
    assert fleet.computed.total() <= 1.05 * count * len(taken[2:])
    assert len(fleet.plans) == 1


@pytest.mark.parametrize("sizes", [[2], [1, 1]], ids=["within a site", "between sites"])
def test_an_idle_worker_steals_what_waits_behind_a_partition_that_was_never_timed(app, sizes):
    fleet = app(sizes, 8)
    fleet.cost = lambda shard: 3.5 if shard == 0 else 0.5
    given = watch(fleet, Released)
    assert fleet.round(attachments={k: b"%d:" % k for k in range(8)}) < 3.8
    assert sorted(fleet.computed.values()) == [1, 7]
    assert any(answer.given for _, answer in given)
    assert [name[:2] for name in ran_by(fleet).values()] == [f"{k}:" for k in ran_by(fleet)]


def test_a_board_that_heats_up_costs_little_at_once_and_gets_less_work_soon(app):
    fleet = app([3, 3], 36)
    healthy_s = min(fleet.round() for _ in range(4))
    fleet.slow["g1/w-2"] = 3
    assert fleet.round() < 1.25 * healthy_s
    fleet.round()
    steals = watch(fleet, Release)
    fleet.computed.clear()
    assert fleet.round() < 1.2 * healthy_s
    assert (fleet.computed["g1/w-2"], fleet.computed.total(), steals) == (2, 36, [])


@pytest.mark.parametrize(("shard_ms", "slower", "most"), [(20, 5, 2.5), (125, 2, 1.3)])
def test_in_gradient_training_too_a_slowed_board_is_judged_by_its_new_speed(
    virtual, shard_ms, slower, most
):
    fleet = virtual([3], 12, board=f"shard-ms = {shard_ms}")
    healthy_s = min(fleet.round() for _ in range(5))
    fleet.slow["g1/w-1"] = slower
    assert healthy_s < max(fleet.round() for _ in range(3)) < most * healthy_s
    assert not fleet.notices("note")


@pytest.mark.parametrize("seed", range(8))
def test_each_shard_counts_once_when_steals_are_lost_or_late_and_workers_die(app, seed):
    fleet = app([[3, 3], [1, 2, 4]][seed % 2], 30, seed=seed)
    rng, given = fleet.rng, []
    fleet.round()
    devices = list(fleet.agents)
    fleet.cost = lambda _: 0.2 * rng.lognormvariate(0, 1)
    fleet.delay = lambda *_: 0.005 if rng.random() < 0.85 else rng.expovariate(4)

    def lose(_, message):
        given.extend(message.given if isinstance(message, Released) else ())
        return rng.random() < (0.2 if isinstance(message, (Release, Released)) else 0.02)

    fleet.lose = lose
    for _ in range(12):
        if rng.random() < 0.4:
            device, dies = rng.choice(devices), rng.uniform(0, 1.5)
            fleet.at(dies, partial(fleet.kill, device, closes=rng.random() < 0.5))
            fleet.at(dies + rng.uniform(0, 2), partial(fleet.boot, device))
        sample = rng.sample(range(30), 24)
        fleet.round(sample, attachments={k: b"%02d" % k for k in sample})
        assert {k: int(name[:2]) for k, name in ran_by(fleet).items()} == {k: k for k in sample}
    assert given and not fleet.notices("fault")


def test_partitions_stay_where_they_are_warm_when_that_costs_nothing(app):
    fleet = app(RACK, 24)
    fleet.cost = lambda _: 1 + 0.01 * fleet.rng.random()
    fleet.round()
    first = ran_by(fleet)
    for _ in range(5):
        fleet.round()
        assert ran_by(fleet) == first


def test_a_partition_whose_data_loads_slowly_is_not_moved_for_a_small_gain(app):
    fleet, loaded = app([3, 3], 18), set()

    def shard_s(worker, shard):
        cold = (worker, shard) not in loaded
        loaded.add((worker, shard))
        return 10.0 if cold else 0.5

    fleet.shard_s = shard_s
    for _ in range(3):
        fleet.round()
    loads = len(loaded)
    assert max(fleet.round(fleet.rng.sample(range(18), 6)) for _ in range(10)) < 2
    assert len(loaded) == loads


def test_on_a_limited_link_short_partitions_go_to_few_workers_which_reply_once(app):
    fleet = app([6], 6, site="site-mbit = 8", cold_start=False, board="shard-ms = 100")
    fleet.round()
    fleet.model_s, fleet.channels = 1.0, dict.fromkeys(fleet.boards, Shared(fleet, 1))
    for _ in range(4):
        fleet.round(body=bytes(1_000_000))
    replies = watch(fleet, Reply)
    assert fleet.round(body=bytes(1_000_000)) < 2.8
    assert len([link for link, _ in replies if is_worker(link)]) == 1


def test_only_a_board_that_gets_no_real_work_is_probed_and_so_found_to_have_recovered(app):
    fleet = app([4], 20)
    fleet.slow["g1/w-4"], works = 5, watch(fleet, Work)
    for number in range(1, 25):
        fleet.slow["g1/w-4"] = 5 if number < 6 else 0.5
        fleet.round(fleet.rng.sample(range(20), 4))
    probed = [link for link, work in works if work.probe and is_worker(link)]
    assert probed and set(probed) == {"g1/w-4"} and len(probed) <= 2
    assert "g1/w-4" in ran_by(fleet).values()


def test_the_records_say_who_was_asked_and_how_busy_each_was_and_claim_no_saving(app):
    fleet = app([2], 10)
    for number in range(10):
        fleet.round([number])
        assert fleet.server.tally.asked == tuple(ran_by(fleet).values())
    fleet.server.close()
    measured = [event for event in fleet.events if isinstance(event, Measured)][-1]
    assert measured.uncoded_round_ms is None
    assert {
        w: usage.shards for w, usage in measured.usage.items() if usage.shards
    } == fleet.computed
    assert sum(usage.busy for usage in measured.usage.values()) == pytest.approx(1, abs=0.05)


def test_pinned_partitions_run_once_and_move_only_from_a_dead_board(app):
    fleet = app([2, 2], 8, move_partitions=False)
    fleet.round()
    homes = ran_by(fleet)
    fleet.slow["g1/w-1"] = 40
    fleet.computed.clear()
    for sample in [(), (0, 1, 2), (), (5,), ()]:
        fleet.round(sample)
        assert ran_by(fleet).items() <= homes.items()
    assert fleet.computed.total() == 28
    fleet.agents["g1"].receive_from("w-2", Closed())
    fleet.at(0.5, partial(fleet.kill, "g2/w-1", closes=True))
    fleet.round()
    moved = ran_by(fleet)
    assert {homes[k] for k in homes if moved[k] != homes[k]} == {"g2/w-1"}
    fleet.boot("g2/w-1")
    for _ in range(3):
        fleet.round()
        assert ran_by(fleet) == moved
    assert len(fleet.plans) == 3


@pytest.mark.parametrize("device", ["g1/w-1", "g1"])
@pytest.mark.parametrize("delay_s", [0, 0.5])
def test_pinned_partitions_wait_for_a_silent_board_for_patience_s(app, device, delay_s):
    fleet = app([2, 2], 8, move_partitions=False)
    fleet.round()
    homes = ran_by(fleet)
    fleet.at(delay_s, partial(fleet.kill, device))
    fleet.at(18, partial(fleet.boot, device))
    assert 18 < fleet.round() < 25
    assert fleet.notices("left") and ran_by(fleet) == homes
    assert any("may not move" in getattr(event, "text", "") for event in fleet.events)
    fleet.at(delay_s, partial(fleet.kill, device))
    assert 25 < fleet.round() < 35
    assert not any(worker.startswith(device) for worker in ran_by(fleet).values())


def test_pinned_partitions_need_the_scheme_that_can_keep_them_in_place(app):
    with pytest.raises(InputError, match='move-partitions = false needs scheme = "auto"'):
        app([3], 6, 'scheme = "cgc-w"', move_partitions=False)


def test_a_queue_of_long_calls_is_not_cut_off_and_a_stuck_one_is(app):
    fleet = app([1], 6)
    fleet.cost = lambda _: 40
    assert fleet.round(timeout_s=60) > 240
    fleet.cost, started = lambda _: math.inf, fleet.now
    with pytest.raises(RunError, match="gave up after 60 s of waiting for g1/w-1"):
        fleet.round(timeout_s=60)
    assert fleet.now - started < 65
    waits = [event.text for event in fleet.events if isinstance(event, Waiting)]
    assert waits and all(text.endswith("of at most 60 s)") for text in waits[-200:])
