"""What the server makes of the first few rounds, and of stalls."""

from dataclasses import replace

import pytest

from device_agents.protocol.messages import Job, Sample
from hgc_fl.planning.estimators.fleet import blend_with_prior, estimate, has_drifted
from hgc_fl.planning.estimators.speeds import heaviest_work, per_typical_shard
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.saved_timings import SavedTimings
from tests.harness.virtual.fixed_plan import alike

KNOWN = alike([4])
USUAL, STOPPED = Sample("", "compute", 510, 4, 125), Sample("", "compute", 800)


def believed(*samples):
    history = {("g0/w0", "compute"): samples}
    return blend_with_prior(estimate(history, KNOWN), KNOWN, history)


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


def test_plans_follow_training_and_not_evaluation():
    train, evaluate = (Sample("", "compute", ms, 1, ms, k) for k, ms in (("t", 400), ("e", 20)))
    history = {("g0/w0", "compute"): [train, *[evaluate] * 3]}
    assert heaviest_work(history) == {("g0/w0", "compute"): [train]}


def test_a_workers_time_is_read_for_a_typical_shard():
    history = {("g0/w0", "compute"): [Sample("", "compute", 400, 1, 400, "", (0,), (400,))]}
    assert estimate(per_typical_shard(history, (4, 1)), KNOWN)[0].workers[0].shard_ms == 100


def test_the_last_runs_timings_are_recalled_for_the_same_job_alone(tmp_path):
    job, measured = Job("logistic", 0, 16), believed(STOPPED, STOPPED)
    SavedTimings.of(tmp_path, job).keep(measured)
    assert SavedTimings.of(tmp_path, job._replace(seed=5)).recall(KNOWN) == measured
    assert SavedTimings.of(tmp_path, job._replace(task="cnn")).recall(KNOWN) is None
    newcomer = SavedTimings.of(tmp_path, job).recall(alike([5]))[0].workers[4]
    assert newcomer == replace(measured[0].workers[0], name="w4")
    SavedTimings.of(tmp_path, job).path.write_text("{")
    assert SavedTimings.of(tmp_path, job).recall(KNOWN) is None
