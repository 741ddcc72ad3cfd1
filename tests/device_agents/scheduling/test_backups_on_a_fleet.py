"""Backup execution at both layers, on a virtual clock. Every sum is checked shard by shard."""

import pytest

from device_agents.protocol.messages import OWN, Avoid, BackupTask, Reply, Term, Work
from hgc_fl.planning.model.profile import Policy, ShardFacts
from hgc_fl.planning.planners.replicas import with_standby_replicas
from hgc_fl.planning.planners.schemes import make_plan
from tests.harness.virtual.fixed_plan import FixedPlanFleet, homogeneous

HEALTHY_S = 0.54


@pytest.fixture
def rack():
    fleet = FixedPlanFleet([4, 4, 4], 48)
    for _ in range(3):
        assert fleet.round() == pytest.approx(HEALTHY_S)
    return fleet


def workers_used(fleet):
    return {bytes(name).decode() for name in fleet.finished[0].sum.attachments.values()}


def test_a_healthy_round_computes_each_shard_once(rack):
    assert sum(rack.computed.values()) == 48


def test_a_site_backs_up_its_own_straggler_and_the_server_does_not(rack):
    rack.slow["g0/w1"] = 8
    assert rack.round() < 1.75 * HEALTHY_S
    assert (rack.computed["g0/w1"], sum(rack.computed.values())) == (1, 48 + 1)
    assert rack.finished[0].backup_shards == 0
    assert "g0/w1" not in workers_used(rack)
    rack.slow.clear()
    assert rack.round() == pytest.approx(HEALTHY_S)


def test_a_worker_that_is_behind_but_about_to_finish_is_not_backed_up(rack):
    rack.slow["g0/w1"] = 1.3
    assert rack.round() == pytest.approx(HEALTHY_S + 0.15)
    assert sum(rack.computed.values()) == 48


def test_a_late_reply_that_beats_its_backups_is_taken(rack):
    last = max(rack.plan.computing["g0/w1"])
    rack.shard_s = lambda worker, shard: 0.275 if (worker, shard) == ("g0/w1", last) else 0.125
    assert rack.round() == pytest.approx(HEALTHY_S + 0.15)
    assert [rack.computed[f"g0/w{n}"] for n in range(4)] == [5, 4, 5, 5]
    assert "g0/w1" in workers_used(rack)


def test_a_dead_site_is_backed_up_by_the_others_and_is_gone_only_once_that_is_sure(rack):
    rack.kill("g1")
    assert rack.round() < 1.6 * HEALTHY_S
    assert rack.finished[0].backup_shards == 16
    assert rack.server.children["g1"].suspect
    rack.run_for(4.5)
    assert set(rack.server.children) == {"g0", "g2"}
    rack.kill("g2", closes=True)
    rack.run_for(0.02)
    assert set(rack.server.children) == {"g0"}


def test_a_backup_worker_that_dies_is_backed_up_by_the_other_sites(rack):
    rack.slow["g0/w0"] = 100
    rack.ask()
    rack.run_for(0.7)
    assert rack.computed["g0/w1"] > 4
    rack.kill("g0/w1")
    assert rack.wait() < 2
    assert not any(worker.startswith("g0") for worker in workers_used(rack))


def test_the_first_round_takes_its_deadlines_from_peers():
    fleet = FixedPlanFleet([8], 32)
    fleet.slow["g0/w3"] = 50
    assert fleet.round() < 1.75 * HEALTHY_S


def test_work_that_is_longer_for_everyone_is_not_backed_up(rack):
    for device in rack.agents:
        rack.slow[device] = 5 + 0.1 * rack.rng.random()
    rack.round()
    assert sum(rack.computed.values()) == 48


def test_the_papers_schemes_use_no_backups():
    fleet = FixedPlanFleet([4], 8, make_plan(homogeneous([4]), 8, Policy("cgc-w")))
    fleet.round()
    fleet.slow.update({"g0/w0": 9, "g0/w1": 9, "g0/w2": 9})
    assert fleet.round() > 6


def test_selected_shards_take_their_attachments_along(rack):
    rack.kill("g0/w0")
    rack.ask(shards=(0, 1, 40), attachments={0: b"a:", 1: b"b:", 40: b"c:"})
    rack.wait(shards=(0, 1, 40))
    found = rack.finished[0].sum.attachments
    assert {k: bytes(v)[:4] for k, v in found.items()} == {0: b"a:g0", 1: b"b:g0", 40: b"c:g2"}


@pytest.mark.parametrize("sizes", [[3], [2, 2]])
def test_a_shard_can_be_kept_from_the_worker_that_ran_it(sizes):
    fleet = FixedPlanFleet(sizes, 4)
    fleet.round()
    first = bytes(fleet.finished.pop().sum.attachments[0]).decode()
    round_ = fleet.server.start_work(Work(0, 7, 1, 4, shards=(0,)))
    fleet.server.request_backup_sum(
        round_, BackupTask(0, OWN, (Term(0, 1.0, 0.0),), avoid=(Avoid(0, first),))
    )
    fleet.wait(shards=(0,))
    assert workers_used(fleet) != {first}


@pytest.mark.parametrize("seed", range(20))
def test_any_order_of_faults_gives_each_shard_once(seed):
    """Stalls, deaths and restarts at any moment, on links that delay and lose messages."""
    sizes, shards = [([5], 11), ([3, 3], 12), ([2, 4, 3], 10), ([4, 4, 4], 24)][seed % 4]
    plan = None
    if seed % 5 < 2:  # Coded replicas within the sites, and standby replicas on top of them.
        policy = Policy("cgc-w", ("roots", "repetition")[seed % 5], worker_stragglers=1)
        least = [min(2, size - 1) for size in sizes]
        coded = make_plan(homogeneous(sizes), shards, policy)
        plan = with_standby_replicas(coded, min(1, len(sizes) - 1), least, ShardFacts())
    fleet = FixedPlanFleet(sizes, shards, plan, seed)
    rng, devices, backups = fleet.rng, list(fleet.agents), []
    fleet.delay = lambda *_: 0.01 if rng.random() < 0.9 else rng.expovariate(5)

    def lose(_, message):
        backups.extend([message] if isinstance(message, Reply) and message.part else [])
        return rng.random() < 0.03

    fleet.lose = lose
    for _ in range(10):
        fleet.slow.clear()
        fleet.slow.update({rng.choice(devices): rng.choice([1.3, 1.7, 2, 9]) for _ in range(3)})
        for device in rng.sample(devices, rng.randrange(3)):
            fleet.at(dies := rng.uniform(0, 1), lambda d=device: fleet.kill(d))
            fleet.at(dies + rng.uniform(0, 3), lambda d=device: fleet.boot(d))
        fleet.round()
    assert backups
    assert {fault.kind for fault in fleet.faults} <= {"note"}


@pytest.mark.parametrize("seed", range(9))
def test_the_tolerance_holds_with_no_new_plan(seed):
    fleet = FixedPlanFleet([[4, 4, 4], [2, 5], [3, 2, 6, 2]][seed % 3], 20, seed=seed)
    fleet.round()
    lost = [f"{gateway}/{fleet.rng.choice(workers)}" for gateway, workers in fleet.sites.items()]
    for device in (*lost, fleet.rng.choice(list(fleet.sites))):
        fleet.at(fleet.rng.uniform(0, 0.6), lambda d=device: fleet.kill(d))
    for _ in range(3):
        fleet.round()
    assert (
        len(fleet.agents) == len(fleet.sites) + sum(map(len, fleet.sites.values())) - len(lost) - 1
    )
