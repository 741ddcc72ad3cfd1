"""A worker that has run dry takes work that has not begun from the longest queue.

The parent *recalls* those shards with a `Release`, and asks the dry worker for them only once their
child has given them back. So nothing is computed twice, and this needs no budget. A gateway
balances its own workers, and tells the server what is left. The server balances between sites.

A worker that has shown itself slow in this round would begin one shard too many while the others
are still busy. So its queue is shared out at once, also among workers that are not yet dry.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from device_agents.protocol.messages import Backlog, Queue
from device_agents.protocol.names import device_name
from device_agents.protocol.ports import PARENT
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.speeds import Speed
from device_agents.scheduling.tuning import LEAST_MARGIN_S, SLOWER
from device_agents.scheduling.workers import Crew, child_of
from device_agents.sums.part import Part

_TRIPS = 1.5
"""A recall goes there and back before the request goes out, but neither carries a model.

The trip counts as a long one, since a move cannot be undone as a race can."""


@dataclass
class _Line:
    """What one worker has yet to finish. The first shard is taken to have begun."""

    begun_at: float = 0.0
    shards: list[int] = field(default_factory=list)
    movable: dict[int, Part] = field(default_factory=dict)


class Queues:
    """Every worker's queue at one moment: as last reported, or else as it was asked for."""

    def __init__(
        self,
        crew: Crew,
        wanted: Iterable[Part],
        reports: Mapping[str, tuple[Backlog, float]],
        began: float,
        now: float,
    ) -> None:
        self._crew, self._now, self._reports = crew, now, reports
        self._stranger = Speed(0.0, 0.0, now - began)
        """If no shard has ended yet, one takes at least as long as the round has."""
        self._lines = {w: _Line() for w in crew.workers if child_of(w) not in reports}
        owed: dict[str, list[Part]] = {}
        for part in sorted(wanted, key=lambda part: part.number):
            owed.setdefault(part.child, []).append(part)
        for child, (backlog, at) in reports.items():
            self._add_report(child, backlog, at, owed.get(child, []))
        for child, parts in owed.items():
            reported = reports[child][0].parts if child in reports else ()
            for part in parts:
                if part.number not in reported:
                    self._add_request(part)
                for shard, taker in part.recalled.items():
                    if taker != PARENT:
                        self._lines.setdefault(taker, _Line(now)).shards.append(shard)

    def report(self, fit: Collection[str]) -> tuple[Queue, ...]:
        """Return the queues for the parent's own parent. An unfit worker must not look dry."""
        queues = []
        for worker, line in self._lines.items():
            if line.shards or child_of(worker) in fit:
                begun_ms = 1e3 * (self._now - line.begun_at) if line.shards else 0.0
                slowdown = self._crew.stretches.get(worker, 1.0)
                queues.append(Queue(worker, tuple(line.shards), begun_ms, slowdown))
        return tuple(queues)

    def promises(self) -> dict[str, float]:
        """Return when each child that has reported should be done, if it goes on as it has.

        A site that runs over is repairing itself, so it is taken to need as long again.
        """
        found: dict[str, float] = {}
        for worker, line in self._lines.items():
            if line.shards and (child := child_of(worker)) in self._reports:
                end = self._now + self._left_s(worker)
                if child == worker:
                    end = line.begun_at + self._speed(worker).shard_s * self._crew.load(line.shards)
                found[child] = max(found.get(child, 0.0), end)
        return found

    def may_balance(self, takers: Collection[str]) -> bool:
        queued = [worker for worker, line in self._lines.items() if line.movable]
        if any(worker in self._crew.stretches for worker in queued):
            return True
        dry = (worker for worker, line in self._lines.items() if not line.shards)
        return bool(queued) and any(child_of(worker) in takers for worker in dry)

    def moves(
        self, takers: Collection[str], givers: Collection[str]
    ) -> Iterator[tuple[Part, int, str]]:
        """Yield the part, the shard and the worker of each move that ends a queue sooner.

        A worker takes from one queue at a time, since each part costs a reply.
        """
        names = [w for w in self._lines if child_of(w) in takers and not self._runs_over(w)]
        speeds = [self._speed(worker) for worker in names]
        starts = [max(_TRIPS * s.usual_trip_s, self._left_s(w)) for w, s in zip(names, speeds)]
        dealer = ListScheduler(starts, [speed.shard_s for speed in speeds])
        everyone = {worker: node for node, worker in enumerate(names)}
        dry = {worker: node for worker, node in everyone.items() if not self._lines[worker].shards}
        bound: dict[str, str] = {}
        ends = {
            worker: self._left_s(worker)
            for worker, line in self._lines.items()
            if line.movable and child_of(worker) in givers
        }
        while ends:
            giver = max(ends, key=ends.__getitem__)
            line, shard_s, options = self._lines[giver], self._speed(giver).shard_s, []
            nodes = everyone if giver in self._crew.stretches else dry
            for shard in line.movable:
                holders = (w for w in self._crew.holders(shard) if child_of(w) != child_of(giver))
                among = [nodes[w] for w in holders if w in nodes and bound.get(w, giver) == giver]
                if among:
                    cost = self._crew.cost(shard)
                    node = dealer.first(cost.load, among)
                    taken = dealer.end(node, cost.load) + cost.move_ms / 1e3
                    kept = ends[giver] - cost.load * shard_s
                    options.append((max(taken, kept), taken, kept, shard, node))
            if not options or min(options)[0] > ends[giver] - LEAST_MARGIN_S:
                del ends[giver]
                continue
            _, taken, ends[giver], shard, node = min(options)
            dealer.free[node], bound[names[node]] = taken, giver
            yield line.movable.pop(shard), shard, names[node]

    def _speed(self, worker: str) -> Speed:
        speed, slowdown = (
            self._crew.speed(worker) or self._stranger,
            self._crew.stretches.get(worker),
        )
        return speed._replace(shard_s=slowdown * speed.shard_s) if slowdown else speed

    def _runs_over(self, worker: str) -> bool:
        line = self._lines[worker]
        expected_s = self._crew.load(line.shards[:1]) * self._speed(worker).shard_s
        return bool(line.shards) and self._now - line.begun_at > SLOWER * expected_s

    def _left_s(self, worker: str) -> float:
        """The further a shard has run over, or the less is known of it, the more may be left."""
        line, speed = self._lines[worker], self._speed(worker)
        if not line.shards:
            return 0.0
        first, spent_s = self._crew.cost(line.shards[0]), self._now - line.begun_at
        left_s = max(abs(first.load * speed.shard_s - spent_s), first.sigma * spent_s)
        return left_s + self._crew.load(line.shards[1:]) * speed.shard_s + speed.trip_s / 2

    def _add_report(self, child: str, backlog: Backlog, at: float, owed: list[Part]) -> None:
        parts = {k: part for part in owed if part.number in backlog.parts for k in part.terms}
        for queue in backlog.queues:
            worker = device_name(child, queue.worker)
            self._lines[worker] = _Line()
            for shard in queue.shards:
                if shard in parts:
                    began = at - queue.begun_ms / 1e3 if shard == queue.shards[0] else at
                    self._add(worker, shard, parts[shard], began)

    def _add_request(self, part: Part) -> None:
        for worker, shards in part.assignments().items():
            began = min(part.asked_at + self._speed(worker).trip_s / 2, self._now)
            for shard in shards:
                self._add(worker, shard, part, began)

    def _add(self, worker: str, shard: int, part: Part, began: float) -> None:
        line = self._lines.setdefault(worker, _Line())
        if shard in part.recalled:
            return
        if not line.shards:
            line.begun_at = began
        elif not (part.pieces or part.arriving or shard in part.kept):
            line.movable[shard] = part
        line.shards.append(shard)
