"""How a round of an app is scheduled, one rule to a test."""

from dataclasses import replace

import pytest

from device_agents.protocol.messages import Work
from hgc_fl.planning.estimators.costs import CostEstimator, Forecasts
from hgc_fl.planning.model.profile import GatewayProfile, Policy, ShardFacts, WorkerProfile
from hgc_fl.planning.planners.replicas import with_extra_replicas
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.pins import Pins
from hgc_fl.server.scheduler import Scheduler, Task, best_schedule


def site(*shard_ms, **keys):
    workers = tuple(WorkerProfile(f"w{n}", ms, 0, 1, 0) for n, ms in enumerate(shard_ms))
    return (GatewayProfile("g", 1, 0, workers, **keys),)


def workers_of(profile, tasks, loading_ms=0.0):
    workers = best_schedule(profile, tasks, loading_ms).workers
    return [workers[task.shard] for task in tasks]


def test_each_task_goes_to_the_holder_that_would_finish_it_first():
    tasks = [Task(shard, 1, [0, 1]) for shard in range(3)]
    assert workers_of(site(100, 250), tasks) == [0, 0, 1]
    assert best_schedule(site(100, 250), tasks).round_ms == pytest.approx(254)


def test_tasks_stay_where_they_are_warm_if_the_round_is_no_longer_for_it():
    tasks = [Task(0, 5, [0, 1, 2], warm=2), Task(1, 1, [0, 1, 2], warm=1)]
    assert workers_of(site(100, 300, 100), tasks) == [2, 1]


@pytest.mark.parametrize(("loading_ms", "moved"), [(50, 1), (500, 0)])
def test_a_warm_task_moves_only_if_that_gains_more_than_loading_its_data(loading_ms, moved):
    tasks = [Task(shard, 1, [0, 1], warm=0) for shard in range(2)]
    assert sum(workers_of(site(100, 100), tasks, loading_ms)) == moved


@pytest.mark.parametrize(("risk", "worker"), [(1, 1), (3, 0)])
def test_a_task_that_may_be_large_avoids_a_slow_worker(risk, worker):
    tasks = [Task(0, 2, [0]), Task(1, 1, [0, 1], risk=risk)]
    assert workers_of(site(100, 250), tasks)[1] == worker


def test_on_a_narrow_link_short_tasks_go_to_one_worker():
    narrow = site(100, 100, 100, site_mbit=8, down_bytes=10**6, up_bytes=10**6)
    assert len(set(workers_of(narrow, [Task(k, 1, [0, 1, 2]) for k in range(3)]))) == 1


def test_a_move_that_pays_only_over_several_rounds_is_made_if_they_are_expected():
    narrow = site(100, 100, site_mbit=8, down_bytes=10**6, up_bytes=10**6)
    tasks = [Task(k, 1, [0, 1], warm=k) for k in range(2)]
    once, for_long = (best_schedule(narrow, tasks, 3000, rounds) for rounds in (1, 10))
    assert (len(set(once.workers.values())), len(set(for_long.workers.values()))) == (2, 1)
    assert for_long.round_ms > 3000 + 2000, "deadlines must allow for all of the loading"


class Known(CostEstimator):
    """Costs that a test dictates."""

    def __init__(self, shard_ms, loads, warm=()):
        super().__init__()
        self.last_run_on = dict(warm)
        self._given = Forecasts(shard_ms, 100.0, loads, 0.0)

    def forecasts(self, kind):
        return self._given

    def has_run(self, worker):
        return worker in self._given.shard_ms


class Rounds:
    """Schedules rounds of four partitions on the workers g/w0 and g/w1, which hold them all."""

    def __init__(self, shard_ms=(100, 100), loads=(1, 1, 1, 1), warm=(), pinned=False):
        self.profile = site(100, 100)
        plan = make_plan(self.profile, 4, Policy())
        self.plan = with_extra_replicas(plan, ShardFacts(), {}, {})
        speeds = {f"g/w{n}": ms for n, ms in enumerate(shard_ms) if ms}
        pins = Pins()
        for shard, worker in dict(warm).items():
            pins.pin(shard, worker)
        costs = Known(speeds, dict(enumerate(loads)), warm)
        self.scheduler = Scheduler(costs, pins if pinned else None)

    def work(self, shards=(), ready=("g/w0", "g/w1")):
        work = replace(Work(0, 1, 1, 0), shards=tuple(shards))
        return self.scheduler.schedule(work, self.plan, self.profile, ready)

    def queues(self, *arguments, **keys):
        return [assignment.shards for assignment in self.work(*arguments, **keys).assignments]


def test_the_largest_partitions_go_first():
    assert Rounds(loads=(1, 2, 7, 3)).queues() == [(2,), (3, 1, 0)]


def test_a_partition_that_was_never_timed_starts_early():
    assert Rounds(loads=(1, 2)).queues([0, 1, 3], ready=["g/w0"])[0][0] == 3


def test_only_the_sampled_partitions_are_scheduled():
    assert sorted(Rounds().queues([1, 3])) == [(1,), (3,)]


def test_a_worker_that_is_not_ready_gets_nothing():
    assert Rounds().queues(ready=["g/w1"]) == [(), (0, 1, 2, 3)]


def test_a_worker_that_has_never_run_is_preferred_so_that_it_gets_timed():
    assert Rounds(shard_ms=(100, None)).queues([0]) == [(), (0,)]


def test_a_pinned_partition_stays_on_its_worker_however_slow_that_is():
    rounds = Rounds(shard_ms=(100, 9000), warm={0: "g/w1", 1: "g/w1"}, pinned=True)
    assert rounds.queues([0, 1]) == [(), (0, 1)]
    assert not rounds.work([0, 1]).queued


def probed_rounds(rounds):
    return [number for number in range(1, 200) if rounds.work([0]).assignments[1].probe >= 0]


def test_a_slow_idle_worker_is_probed_at_growing_intervals():
    assert probed_rounds(Rounds(shard_ms=(100, 500))) == [8, 16, 32, 64, 128, 192]


def test_an_idle_worker_that_is_not_slow_is_not_probed():
    assert probed_rounds(Rounds(shard_ms=(100, 110))) == []


def test_a_pinned_partition_is_never_run_as_a_probe():
    assert probed_rounds(Rounds(shard_ms=(100, 500), warm={0: "g/w0"}, pinned=True)) == []
