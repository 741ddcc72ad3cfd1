"""Schedules one round of a Flower app: which holder computes each partition, and in which order.

The largest partitions go first, each to the worker that would finish it soonest. That is tried
again with partitions left where they are *warm*, which is where their data is loaded, and that
schedule is taken if it is as quick. Where a site's link has a rate, each further worker costs a
model, so schedules on fewer workers are tried too.

Moving a partition costs the time to load its data once, and a model less on a narrow link gains in
every later round. A schedule that has stood for n rounds is taken to stand for as many more, so
such a move is made once n rounds would repay it. Other gains are too often noise for that.

Once the round runs, `device_agents/scheduling/` corrects it by work stealing and backup tasks.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from device_agents.protocol.messages import Assignment, Cost, Work
from device_agents.protocol.names import device_name, gateway_of, is_worker
from device_agents.scheduling.list_scheduler import ListScheduler, Nodes
from device_agents.scheduling.tuning import LOCALITY_TOLERANCE, SPEED_CHANGE
from hgc_fl.planning.estimators.costs import CostEstimator, Forecasts
from hgc_fl.planning.model.delays import Delays, mean_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.planners.uncoded import busy_worker_limits, overheads_ms
from hgc_fl.server.pins import Pins
from hgc_fl.server.tuning import (
    FIRST_PROBE_ROUNDS,
    MAX_PROBE_ROUNDS,
    UNMEASURED_CALL_MS,
    UNMEASURED_WORKER_DISCOUNT,
)


class Task(NamedTuple):
    """A shard to be scheduled. Workers are known by their index in the order of the profile."""

    shard: int
    load: float
    """How many typical shards it is worth."""
    holders: Nodes
    warm: int | None = None
    """The holder that ran it last, and so has its data loaded."""
    risk: float = 1.0
    """It may well be this many times larger, which would hurt most on a slow worker."""


@dataclass(frozen=True)
class Schedule:
    """The worker of each shard, and how long the round should take."""

    workers: Mapping[int, int]
    round_ms: float


class Scheduler:
    """Gives each round of an app its assignments, from the measured `costs`.

    With `pins`, a partition never leaves a worker that is ready, and none is run as a probe.
    """

    def __init__(self, costs: CostEstimator, pins: Pins | None) -> None:
        self._costs, self._pins = costs, pins
        self._idle_rounds: Counter[tuple[str, str]] = Counter()
        """For how many rounds in a row, of each kind of work, each worker has had none."""
        self._latest: dict[str, tuple[Mapping[int, int], int]] = {}
        """By kind of work, each shard's worker in the last round, and for how many rounds so."""

    def schedule(
        self,
        work: Work,
        plan: Plan,
        links: Profile,
        ready: Collection[str],
        busy: Collection[str] = (),
    ) -> Work:
        """Return `work` with each worker's assignment, and the expected times of shards and round.

        `links` has the latest timings of the links. A shard goes only to a `ready` worker, unless
        none of those holds it. Likewise it avoids the workers that are `busy` with lasting work.
        """
        forecasts = self._costs.forecasts(work.kind)
        shards = sorted(set(plan.top.shards).intersection(work.shards or plan.top.shards))
        shards.sort(key=lambda k: -forecasts.load(k) * math.exp(forecasts.sigma(k)))
        names = [worker for site in plan.workers for worker in site]
        profile = self._current_profile(plan, links, forecasts)
        tasks = self._tasks(shards, plan, frozenset(ready), busy, forecasts)
        before, rounds = self._latest.get(work.kind, ({}, 0))
        rounds = rounds if before.keys() == set(shards) else 0
        schedule = best_schedule(profile, tasks, self._costs.loading_ms, max(rounds, 1))
        self._latest[work.kind] = schedule.workers, 1 + rounds if schedule.workers == before else 1
        queues: dict[str, list[int]] = {name: [] for name in names}
        for shard in shards:
            queues[names[schedule.workers[shard]]].append(shard)
            if self._pins:
                self._pins.pin(shard, names[schedule.workers[shard]])
        times_ms = (worker.shard_ms for site in profile for worker in site.workers)
        shard_ms = dict(zip(names, times_ms, strict=True))
        queues = {name: queue for name, queue in queues.items() if queue or name not in busy}
        is_round = work.instalments or not work.lasting  # And not a single message of an app.
        probes = self._choose_probes(work.kind, queues, shard_ms, plan, ready) if is_round else {}
        is_measured = bool(forecasts.loads)
        assignments = tuple(
            Assignment(w, tuple(queues[w]), shard_ms[w] if is_measured else 0.0, probes.get(w, -1))
            for w in queues
        )
        return replace(
            work,
            assignments=assignments,
            costs=tuple(self._cost(k, a, forecasts) for a in assignments for k in a.shards),
            queued=not self._pins and any(len(queue) > 1 for queue in queues.values()),
            expected_ms=schedule.round_ms if is_measured else 0.0,
        )

    def _current_profile(self, plan: Plan, links: Profile, forecasts: Forecasts) -> Profile:
        """Return the timings of the plan's devices, brought up to date for one kind of work.

        `links` has the links' latest timings, and `forecasts` each worker's time for a typical
        shard. A worker that is not in those gets a guess from its relative speed.
        """
        sites = {site.name: site for site in links}
        typical_ms = forecasts.typical_ms or UNMEASURED_CALL_MS
        found = []
        for planned in plan.profile:
            workers = []
            measured = {worker.name: worker for worker in sites[planned.name].workers}
            for worker in planned.workers:
                name = device_name(planned.name, worker.name)
                guess_ms = typical_ms * self._costs.relative_time(name)
                shard_ms = forecasts.shard_ms.get(name) or guess_ms
                if not self._costs.has_run(name):
                    shard_ms *= UNMEASURED_WORKER_DISCOUNT
                workers.append(replace(measured[worker.name], shard_ms=shard_ms))
            found.append(replace(sites[planned.name], workers=tuple(workers)))
        return tuple(found)

    def _tasks(
        self,
        shards: Sequence[int],
        plan: Plan,
        ready: frozenset[str],
        busy: Collection[str],
        forecasts: Forecasts,
    ) -> list[Task]:
        """Return a task for each shard, in their order, but first those with only one holder.

        Only `ready` workers count as holders, and `busy` ones only if there is no other. If
        partitions may not move, each has one: the worker that it is pinned to, or else the one that
        the plan names. `forecasts` has the shards' expected costs.
        """
        placement = _placement(plan, ready)
        tasks, taken = [], {placement.indices.get(worker) for worker in busy}
        homes = self._pins.workers if self._pins else self._costs.last_run_on
        for shard in shards:
            holders, planned = placement.holders[shard], placement.planned[shard]
            warm = placement.indices.get(homes.get(shard, ""))
            warm = warm if warm in holders else None
            if self._pins and (warm is not None or planned in holders):
                holders = [planned if warm is None else warm]
            elif taken and (free := [holder for holder in holders if holder not in taken]):
                holders, warm = free, warm if warm in free else None
            risk = math.exp(forecasts.sigma(shard))
            tasks.append(Task(shard, forecasts.load(shard), holders, warm, risk))
        return sorted(tasks, key=lambda task: len(task.holders) > 1)

    def _cost(self, shard: int, assignment: Assignment, forecasts: Forecasts) -> Cost:
        """Return a shard's cost on its assigned worker, as gateways need it for their deadlines.

        `forecasts` has the shards' expected costs. If that worker must first load the shard's data,
        the time for that is added. If it has the data loaded, that time is given as the cost of
        moving the shard.
        """
        load, sigma, loading_ms = (
            forecasts.load(shard),
            forecasts.sigma(shard),
            self._costs.loading_ms,
        )
        if self._costs.last_run_on.get(shard) == assignment.worker:
            return Cost(shard, round(load, 4) or load, round(sigma, 3), round(loading_ms, 1))
        load += loading_ms / assignment.shard_ms if assignment.shard_ms else 0.0
        return Cost(shard, round(load, 4) or load, round(sigma, 3))

    def _choose_probes(
        self,
        kind: str,
        queues: Mapping[str, Sequence[int]],
        shard_ms: Mapping[str, float],
        plan: Plan,
        ready: Collection[str],
    ) -> dict[str, int]:
        """Count each worker's idle rounds, and return a shard to time each slow, idle one with.

        `kind` is that of the work, `queues` has each worker's shards in this round, and `shard_ms`
        its time for a typical one. Only `ready` workers are probed, at growing intervals. The shard
        is one of this round that the worker holds, from its own site if that has work.
        """
        probes: dict[str, int] = {}
        busy_ms = [shard_ms[name] for name, queue in queues.items() if queue]
        slow_ms = SPEED_CHANGE * float(np.median(busy_ms))
        for name, queue in queues.items():
            idle = self._idle_rounds[kind, name] = 0 if queue else self._idle_rounds[kind, name] + 1
            is_due = idle >= FIRST_PROBE_ROUNDS and (
                idle % MAX_PROBE_ROUNDS == 0 or idle.bit_count() == 1
            )
            if self._pins or not is_due or name not in ready or shard_ms[name] <= slow_ms:
                continue
            in_site = [
                k for w, ks in queues.items() if gateway_of(w) == gateway_of(name) for k in ks
            ]
            held = plan.holdings.get(name, frozenset())
            if usable := [
                k for k in in_site or [k for ks in queues.values() for k in ks] if k in held
            ]:
                probes[name] = usable[-1]
        return probes


def best_schedule(
    profile: Profile, tasks: Sequence[Task], loading_ms: float = 0.0, rounds: int = 1
) -> Schedule:
    """Return a worker for each task, such that the round is short and few partitions move.

    Of the schedules tried that end within a factor `LOCALITY_TOLERANCE` of the quickest, it is the
    one that takes the fewest tasks from the worker that has their data loaded. A task takes
    `loading_ms` longer on any other. If fewer workers then share a link that has a rate, that is
    spread over the `rounds` that the schedule should last. Tasks are placed in their order.
    """
    limits, warm_workers = busy_worker_limits(profile), len({task.warm for task in tasks})
    spread_ms = loading_ms / rounds if len(limits) > 1 else loading_ms
    delays, load = mean_delays(profile), sum(task.load for task in tasks)
    shard_ms = [max(worker.shard_ms, 1e-6) for site in profile for worker in site.workers]
    schedules = []
    for limit, each_ms in product(limits, sorted({loading_ms, spread_ms})):
        starts = overheads_ms(profile, delays, load, limit)
        for workers in _candidates(tasks, starts, shard_ms, each_ms):
            counted_ms = spread_ms if len(set(workers.values())) < warm_workers else loading_ms
            schedules.append(
                Schedule(workers, _round_ms(delays, tasks, workers, shard_ms, counted_ms))
            )
    best_ms = min(schedule.round_ms for schedule in schedules)
    quick = (each for each in schedules if each.round_ms <= LOCALITY_TOLERANCE * best_ms)
    best = min(quick, key=lambda each: (_moved(tasks, each.workers), each.round_ms)).workers
    return Schedule(best, _round_ms(delays, tasks, best, shard_ms, loading_ms))


def _candidates(
    tasks: Sequence[Task], starts: Sequence[float], shard_ms: Sequence[float], loading_ms: float
) -> Iterator[dict[int, int]]:
    """Yield ways to place the tasks: as quickly as may be, and with more of them left warm.

    Each worker can begin at its time in `starts`, in ms, and needs its `shard_ms` for a typical
    shard. A task takes `loading_ms` longer where its data is not loaded.
    """
    ideal, ideal_ms = _place(tasks, starts, shard_ms, 0.0, 0.0)
    yield _place(tasks, starts, shard_ms, loading_ms, 0.0)[0] if loading_ms else ideal
    if _moved(tasks, ideal):
        tolerated_ms = LOCALITY_TOLERANCE * ideal_ms
        for keep_until_ms in sorted({tolerated_ms, tolerated_ms + loading_ms}):
            yield _place(tasks, starts, shard_ms, loading_ms, keep_until_ms)[0]


def _moved(tasks: Sequence[Task], workers: Mapping[int, int]) -> int:
    """Return how many tasks are not on the worker that has their data loaded.

    `workers` has the index of each shard's worker.
    """
    return sum(task.warm not in (None, workers[task.shard]) for task in tasks)


def _place(
    tasks: Sequence[Task],
    starts: Sequence[float],
    shard_ms: Sequence[float],
    loading_ms: float,
    keep_until_ms: float,
) -> tuple[dict[int, int], float]:
    """Give each task a worker by list scheduling; return those by shard, and when the last ends.

    Each worker can begin at its time in `starts`, in ms, and needs its `shard_ms` for a typical
    shard. First each task stays on the worker that has its data loaded, if that is then done by
    `keep_until_ms`. Each other task goes to the holder that would finish it first, were it as large
    as it may be, and takes `loading_ms` longer if its data is not loaded there.
    """
    scheduler, workers = ListScheduler(starts, shard_ms), {}
    for task in tasks:
        if task.warm is not None and scheduler.end(task.warm, task.load) <= keep_until_ms:
            workers[task.shard] = scheduler.give(task.load, [task.warm])
    for task in tasks:
        if task.shard not in workers:
            safest = scheduler.first(task.risk * task.load, task.holders)
            node = workers[task.shard] = scheduler.give(task.load, [safest], task.warm)
            if node != task.warm:
                scheduler.free[node] += loading_ms
    return workers, float(scheduler.free[list(workers.values())].max())


def _round_ms(
    delays: Delays,
    tasks: Sequence[Task],
    workers: Mapping[int, int],
    shard_ms: Sequence[float],
    loading_ms: float,
) -> float:
    """Return the runtime model's time for a round in which each task runs on its given worker.

    `workers` has the index of each shard's worker, `shard_ms` each worker's time for a typical
    shard, and `delays` each site's mean delays. A task takes `loading_ms` longer on a worker that
    does not have its data loaded.
    """
    loads = np.zeros(len(shard_ms))
    for task in tasks:
        node = workers[task.shard]
        loads[node] += task.load if node == task.warm else task.load + loading_ms / shard_ms[node]
    longest_ms = 0.0
    for site in delays.values():
        own, loads = loads[: len(site.shard_ms)], loads[len(site.shard_ms) :]
        if own.any():
            ms = site.workers_ms(own)[0, own > 0].max() + site.download[0] + site.upload[0]
            longest_ms = max(longest_ms, float(ms))
    return longest_ms


class _Placement(NamedTuple):
    """Each worker's index, and for each shard its possible workers and the one in the plan."""

    indices: dict[str, int]
    holders: dict[int, Nodes]
    planned: dict[int, int]


@lru_cache(maxsize=2)
def _placement(plan: Plan, ready: frozenset[str]) -> _Placement:
    """Return where a plan's shards can run: on their `ready` holders.

    A shard with no ready holder goes to the plan's worker, and is then treated as lost work.
    """
    indices = {name: n for n, name in enumerate(w for site in plan.workers for w in site)}
    computing = plan.computing.items()
    planned = {k: indices[device] for device, own in computing if is_worker(device) for k in own}
    holders: dict[int, list[int]] = {shard: [] for shard in planned}
    for name, index in indices.items():
        for shard in plan.holdings.get(name, ()) if name in ready else ():
            holders[shard].append(index)
    possible: dict[int, Nodes] = {k: np.array(own or [planned[k]]) for k, own in holders.items()}
    return _Placement(indices, possible, planned)
