"""What the server makes of the first few rounds, of stalls, and of partitions of unequal size."""

from dataclasses import replace

import pytest

from device_agents.protocol.messages import Job, Sample
from hgc_fl.planning.drift import has_drifted, steadied
from hgc_fl.planning.estimation import estimate
from hgc_fl.planning.profile import Policy
from hgc_fl.planning.schemes import make_plan
from hgc_fl.planning.sizes import heaviest_work, per_typical_shard, shard_costs
from hgc_fl.server.memory import Memory
from tests.roles.fake_fleet import alike

KNOWN = alike([4])
USUAL, STOPPED = Sample("", "compute", 510, 4, 125), Sample("", "compute", 800)


def believed(*samples):
    history = {("g0/w0", "compute"): samples}
    return steadied(estimate(history, KNOWN), KNOWN, history)


@pytest.mark.parametrize("before", [0, 1, 3, 30])
def test_one_stall_changes_nothing_and_two_in_a_row_do(before):
    plan = make_plan(KNOWN, 16, Policy())
    slow = Sample("", "compute", 1000, 1, 1000)
    for stall in (slow, STOPPED):
        assert not has_drifted(believed(*[USUAL] * before, stall), KNOWN, plan)
        assert not has_drifted(believed(*[USUAL] * before, stall, USUAL, USUAL), KNOWN, plan)
        assert believed(*[USUAL] * before, stall, stall)[0].workers[0].shard_ms >= 1000


@pytest.mark.parametrize("before", range(1, 14))
@pytest.mark.parametrize("after", range(2, 14))
def test_a_new_level_holds_whenever_it_began_and_through_early_cancels(before, after):
    slow, cancelled = Sample("", "compute", 4000, 4, 1000), Sample("", "compute", 20)
    history = {("g0/w0", "compute"): [USUAL] * before + [slow, cancelled] * after}
    assert estimate(history, KNOWN)[0].workers[0].shard_ms == 1000


def test_a_recovery_is_seen_after_two_rounds():
    assert believed(*[USUAL] * 3, *[STOPPED] * 9, USUAL, USUAL)[0].workers[0].shard_ms == 125


def ran(*times, work="train"):
    """Return the history of workers that each ran the partitions of one {partition: ms}."""
    return {
        (f"g0/w{j}", "compute"): [
            Sample(
                "",
                "compute",
                sum(own.values()),
                len(own),
                min(own.values()),
                work,
                tuple(own),
                tuple(own.values()),
            )
        ]
        for j, own in enumerate(times)
    }


def test_noise_and_cold_pieces_are_no_costs():
    assert shard_costs(ran(*({k: 9, k + 1: 1} for k in range(7))), {}, 8) == ()
    history = {key: own * 3 for key, own in ran(*({k: 100} for k in range(8))).items()}
    for key, piece in ran(*({k: 900, k + 1: 100} for k in range(7))).items():
        history[key] += piece
    assert shard_costs(history, {}, 8) == ()


def test_no_chain_of_ratios_makes_a_partition_free():
    costs = shard_costs(ran(*({k: 9000, k + 1: 100} for k in range(7))), {}, 8)
    assert (min(costs), max(costs)) == (0.008, 128)


def test_a_large_partition_is_not_a_slow_worker():
    history = ran({0: 400}, {1: 100}, {2: 100}, {3: 100})
    costs = shard_costs(history, {0: 4000, 1: 1000, 2: 1000, 3: 1000}, 4)
    assert costs == (4, 1, 1, 1)
    assert {w.shard_ms for w in estimate(per_typical_shard(history, costs), KNOWN)[0].workers} == {
        100
    }


def test_examples_do_not_count_where_the_app_takes_a_fixed_number_of_steps():
    assert shard_costs(ran({0: 100}, {1: 101}, {2: 99}), {0: 4000, 1: 1000, 2: 200}, 3) == ()


def test_partitions_that_one_worker_has_run_show_their_costs():
    assert shard_costs(ran({0: 400}, {0: 400, 1: 100}, {2: 100}), {}, 3) == (4, 1, 1)


def test_plans_follow_training_and_not_evaluation():
    (key,) = history = ran({0: 400})
    history[key] += ran({0: 20}, work="evaluate")[key] * 3
    assert [sample.work for sample in heaviest_work(history)[key]] == ["train"]


def test_the_last_runs_timings_are_recalled_for_the_same_job_alone(tmp_path):
    job, measured = Job("logistic", 0, 16), believed(STOPPED, STOPPED)
    Memory.of(tmp_path, job).keep(measured)
    assert Memory.of(tmp_path, job._replace(seed=5)).recall(KNOWN) == measured
    assert Memory.of(tmp_path, job._replace(task="cnn")).recall(KNOWN) is None
    newcomer = Memory.of(tmp_path, job).recall(alike([5]))[0].workers[4]
    assert newcomer == replace(measured[0].workers[0], name="w4")
    Memory.of(tmp_path, job).path.write_text("{")
    assert Memory.of(tmp_path, job).recall(KNOWN) is None
