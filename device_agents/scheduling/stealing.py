"""Work stealing: an idle worker takes shards that have not begun from the longest queue.

The parent asks the *victim* for those shards with a `Release`, and sends them to the *thief* only
once the victim has given them up. So nothing is computed twice, and stealing needs no budget. A
gateway steals within its site, and reports the queues that are left. The server steals between
sites.

A worker that has proved slow in this round would begin one shard too many while the others are
still busy. So its queue is shared out at once, also among workers that are not yet idle.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from device_agents.protocol.messages import Backlog, Queue
from device_agents.protocol.names import device_name
from device_agents.protocol.ports import PARENT
from device_agents.scheduling.estimates import RoundEstimates, Speed, child_of
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.tuning import MIN_MARGIN_S, SPEED_CHANGE, STEAL_ROUND_TRIPS
from device_agents.sums.part import Part


class Steal(NamedTuple):
    """A shard that should move from the request `part` to the worker `thief`."""

    part: Part
    shard: int
    thief: str


@dataclass
class _WorkerQueue:
    """The shards that one worker has yet to finish. The first is taken to have begun."""

    begun_at: float = 0.0
    shards: list[int] = field(default_factory=list)
    stealable: dict[int, Part] = field(default_factory=dict)


class Queues:
    """Every worker's queue at the time `now`: as last reported, or else as it was asked for.

    `wanted` are the requests that are still owed, `reports` has each child's last `Backlog` with
    the time of its arrival, and `began` is when the round did.
    """

    def __init__(
        self,
        estimates: RoundEstimates,
        wanted: Iterable[Part],
        reports: Mapping[str, tuple[Backlog, float]],
        began: float,
        now: float,
    ) -> None:
        self._estimates, self._now, self._reports = estimates, now, reports
        self._unknown_speed = Speed(0.0, 0.0, now - began)
        """If no shard has ended yet, one takes at least as long as the round has."""
        self._queues = {w: _WorkerQueue() for w in estimates.workers if child_of(w) not in reports}
        owed: dict[str, list[Part]] = {}
        for part in sorted(wanted, key=lambda part: part.number):
            owed.setdefault(part.child, []).append(part)
        for child, (backlog, arrived) in reports.items():
            self._add_reported(child, backlog, arrived, owed.get(child, []))
        for child, parts in owed.items():
            reported = reports[child][0].parts if child in reports else ()
            for part in parts:
                if part.number not in reported:
                    self._add_unreported(part)
                for shard, thief in part.stealing.items():
                    if thief != PARENT:
                        self._queues.setdefault(thief, _WorkerQueue(now)).shards.append(shard)

    def report(self, thieves: Collection[str]) -> tuple[Queue, ...]:
        """Return the queues as a gateway reports them to the server.

        An empty queue is listed only for `thieves`, the workers that may take stolen shards, so
        that the server gives none to any other.
        """
        found = []
        for worker, queue in self._queues.items():
            if queue.shards or child_of(worker) in thieves:
                begun_ms = 1e3 * (self._now - queue.begun_at) if queue.shards else 0.0
                slowdown = self._estimates.slowdowns.get(worker, 1.0)
                found.append(Queue(worker, tuple(queue.shards), begun_ms, slowdown))
        return tuple(found)

    def finish_times(self) -> dict[str, float]:
        """Return when each child that has reported a queue should be done with it.

        A worker's time comes from its speed and its shards' costs, even if it has passed. A site's
        always lies ahead, since a site that runs over is using its own backup workers.
        """
        found: dict[str, float] = {}
        for worker, queue in self._queues.items():
            if queue.shards and (child := child_of(worker)) in self._reports:
                if child == worker:
                    load = self._estimates.load(queue.shards)
                    end = queue.begun_at + self._speed(worker).shard_s * load
                else:
                    end = self._now + self._remaining_s(worker)
                found[child] = max(found.get(child, 0.0), end)
        return found

    def may_steal(self, thieves: Collection[str]) -> bool:
        """Say whether shards are queued at a slowed worker, or anywhere while a thief is idle.

        `thieves` are the children whose workers may take stolen shards.
        """
        victims = [worker for worker, queue in self._queues.items() if queue.stealable]
        if any(worker in self._estimates.slowdowns for worker in victims):
            return True
        idle = (worker for worker, queue in self._queues.items() if not queue.shards)
        return bool(victims) and any(child_of(worker) in thieves for worker in idle)

    def steals(self, thieves: Collection[str], victims: Collection[str]) -> Iterator[Steal]:
        """Yield each move of a queued shard that makes the longest queue end sooner.

        It must gain at least `MIN_MARGIN_S`. `thieves` and `victims` are the children whose workers
        may take and give. A thief takes from only one queue, since each stolen batch costs a reply.
        """
        names = [w for w in self._queues if child_of(w) in thieves and not self._runs_over(w)]
        speeds = [self._speed(worker) for worker in names]
        # A steal cannot be undone, as a backup task can, so it reckons with a slow round trip.
        starts = [
            max(STEAL_ROUND_TRIPS * speed.high_trip_s, self._remaining_s(worker))
            for worker, speed in zip(names, speeds)
        ]
        scheduler = ListScheduler(starts, [speed.shard_s for speed in speeds])
        everyone = {worker: node for node, worker in enumerate(names)}
        idle = {w: node for w, node in everyone.items() if not self._queues[w].shards}
        victim_of: dict[str, str] = {}
        ends_s = {
            worker: self._remaining_s(worker)
            for worker, queue in self._queues.items()
            if queue.stealable and child_of(worker) in victims
        }
        while ends_s:
            victim = max(ends_s, key=ends_s.__getitem__)
            candidates = everyone if victim in self._estimates.slowdowns else idle
            nodes = {w: n for w, n in candidates.items() if victim_of.get(w, victim) == victim}
            move = self._best_move(victim, ends_s[victim], nodes, scheduler)
            if not move or move.both_end_s > ends_s[victim] - MIN_MARGIN_S:
                del ends_s[victim]
                continue
            thief = names[move.node]
            ends_s[victim], scheduler.free[move.node] = move.victim_ends_s, move.thief_ends_s
            victim_of[thief] = victim
            yield Steal(self._queues[victim].stealable.pop(move.shard), move.shard, thief)

    def _best_move(
        self, victim: str, ends_s: float, nodes: Mapping[str, int], scheduler: ListScheduler
    ) -> _Move | None:
        """Return the move of one of the victim's shards after which it and the thief end soonest.

        The victim's queue now ends in `ends_s`. `nodes` are the possible thieves, with their
        indices in `scheduler`. Return None if none of them holds any of its queued shards.
        """
        moves, shard_s = [], self._speed(victim).shard_s
        for shard in self._queues[victim].stealable:
            holders = (w for w in self._estimates.holders(shard) if child_of(w) != child_of(victim))
            if among := [nodes[worker] for worker in holders if worker in nodes]:
                cost = self._estimates.cost(shard)
                node = scheduler.first(cost.load, among)
                thief_s = scheduler.end(node, cost.load) + cost.move_ms / 1e3
                victim_s = ends_s - cost.load * shard_s
                moves.append(_Move(max(thief_s, victim_s), thief_s, victim_s, shard, node))
        return min(moves, default=None)

    def _speed(self, worker: str) -> Speed:
        """Return a worker's expected speed, with any slowdown that it has shown in this round."""
        speed = self._estimates.speed(worker) or self._unknown_speed
        slowdown = self._estimates.slowdowns.get(worker)
        return speed._replace(shard_s=slowdown * speed.shard_s) if slowdown else speed

    def _runs_over(self, worker: str) -> bool:
        """Say whether a worker's running shard has taken over `SPEED_CHANGE` times as expected."""
        queue = self._queues[worker]
        expected_s = self._estimates.load(queue.shards[:1]) * self._speed(worker).shard_s
        return bool(queue.shards) and self._now - queue.begun_at > SPEED_CHANGE * expected_s

    def _remaining_s(self, worker: str) -> float:
        """Return how much longer a worker needs to finish its queue and reply.

        A shard that has run over its forecast is taken to run over by as much again. The less
        certain its cost is, the more may be left of it.
        """
        queue, speed = self._queues[worker], self._speed(worker)
        if not queue.shards:
            return 0.0
        running, spent_s = self._estimates.cost(queue.shards[0]), self._now - queue.begun_at
        running_s = max(abs(running.load * speed.shard_s - spent_s), running.sigma * spent_s)
        return running_s + self._estimates.load(queue.shards[1:]) * speed.shard_s + speed.trip_s / 2

    def _add_reported(self, child: str, backlog: Backlog, arrived: float, owed: list[Part]) -> None:
        """Set a child's queues from its report, keeping only the shards that it still owes.

        `arrived` is when the report came, and `owed` are the child's unanswered requests.
        """
        parts = {k: part for part in owed if part.number in backlog.parts for k in part.terms}
        for queue in backlog.queues:
            worker = device_name(child, queue.worker)
            self._queues[worker] = _WorkerQueue()
            for shard in queue.shards:
                if shard in parts:
                    began = arrived - queue.begun_ms / 1e3 if shard == queue.shards[0] else arrived
                    self._enqueue(worker, shard, parts[shard], began)

    def _add_unreported(self, part: Part) -> None:
        """Queue the shards of a request that no report covers, as if begun on its arrival."""
        for worker, shards in part.shards_by_worker().items():
            began = min(part.asked_at + self._speed(worker).trip_s / 2, self._now)
            for shard in shards:
                self._enqueue(worker, shard, part, began)

    def _enqueue(self, worker: str, shard: int, part: Part, began: float) -> None:
        """Add a shard to a worker's queue, unless it is already being stolen.

        `part` is the request that has it, and `began` is when it began, if it is first in the
        queue. It can be stolen unless it is first, its worker has just refused to give it up, or
        the request has backup tasks or a reply that is already arriving.
        """
        queue = self._queues.setdefault(worker, _WorkerQueue())
        if shard in part.stealing:
            return
        if not queue.shards:
            queue.begun_at = began
        elif not (part.backups or part.arriving or shard in part.kept):
            queue.stealable[shard] = part
        queue.shards.append(shard)


class _Move(NamedTuple):
    """A possible steal, with the seconds from now after which each side would be done."""

    both_end_s: float
    thief_ends_s: float
    victim_ends_s: float
    shard: int
    node: int
