"""How long the runtime model says that a round takes."""

import numpy as np

from hgc_fl.coding.allocation import Group
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.model.rounds import decoded_ms, losses, simulate_rounds
from hgc_fl.planning.planners.schemes import make_plan
from tests.hgc_fl.planning.fleets import site


def test_a_lost_workers_shards_go_to_backup_workers():
    """500 ms of work and 40 of links; due 60 ms later; then one shard and one upload."""
    workers = tuple(WorkerProfile(f"w{j}", 125, 0, 10, 0) for j in range(8))
    plan = make_plan((GatewayProfile("g", 10, 0, workers),), 32, Policy())
    lost = simulate_rounds(plan, sample_delays(plan.profile, 10), ["g/w3"])
    assert (plan.mean_round_ms, *set(lost.ms), *set(lost.backup_shards)) == (540, 540 + 60 + 135, 4)
    assert losses(plan)["site"].not_survived == ["g"]


def test_a_round_in_which_nobody_is_late_has_no_backups():
    plan = make_plan((site("g", 100, 100),), 4, Policy(), samples=5)
    rounds = simulate_rounds(plan, sample_delays(plan.profile, 5))
    assert (*set(rounds.ms), *set(rounds.backup_shards)) == (240, 0)


def test_a_round_never_ends_without_the_only_holder_of_a_shard():
    plan = make_plan((site("g", 100, 100),), 4, Policy("uncoded"), samples=5)
    assert np.isinf(simulate_rounds(plan, sample_delays(plan.profile, 5), ["g/w0"]).ms).all()


def test_repetition_needs_a_whole_group_and_roots_any_nodes():
    times = np.array([[1.0, 9.0, 2.0, 3.0], [1.0, 2.0, 8.0, 9.0]])
    groups = [Group((0, 1), (1, 1), 1), Group((2, 3), (1, 1), 1)]
    assert decoded_ms(times, groups, 1, "repetition").tolist() == [3, 2]
    assert decoded_ms(times, groups, 1, "roots").tolist() == [3, 8]
