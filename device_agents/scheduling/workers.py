"""The workers of one round as a parent sees them, and how long shards take them.

In a dealt round the server says what each shard costs and how fast each worker is, and even the
server thinks in single workers. In any other round a parent goes by its children's latest replies,
and a whole site counts as one worker.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from device_agents.protocol.messages import Cost, Work
from device_agents.protocol.names import gateway_of
from device_agents.scheduling.speeds import Lap, Pace, Speed, speed_of
from device_agents.scheduling.tuning import LEAST_MARGIN_S, SLOWER, margin_s, overrun
from device_agents.sums.code import Code
from device_agents.sums.part import Part

child_of = gateway_of
"""Below a gateway a worker's name has no site in it, so there each worker is its own child."""


class Crew:
    def __init__(self, code: Code, work: Work, pace: Pace) -> None:
        self.is_dealt = bool(work.assignments)
        self.pace = pace
        self.workers = [hand.worker for hand in work.assignments] or code.children
        self.stretches: dict[str, float] = {}
        """How many times longer than expected shards have taken, where that was clear."""
        self._code = code
        self._shard_s = {hand.worker: hand.shard_ms / 1e3 for hand in work.assignments}
        self._fastest_s = 0.0 if code.has_sites else min(self._shard_s.values(), default=0.0)
        self._costs = {cost.shard: cost for cost in work.costs}
        self._laps: dict[str, Lap] = {}
        self._speeds: dict[str, Speed | None] = {}

    @property
    def laps(self) -> Collection[Lap]:
        """The replies of this round so far."""
        return self._laps.values()

    def add_lap(self, child: str, lap: Lap) -> None:
        self._laps[child] = lap
        if not self.pace.longest_s or not all(self._shard_s.values()):
            self._speeds = {}

    def note_finished(self, worker: str, shards: Collection[int], spent_s: float) -> None:
        """A worker has finished `shards` of this round in that time."""
        shard_s = self._shard_s.get(worker)
        if not (self.is_dealt or self._code.has_sites) and (speed := self.speed(worker)):
            shard_s = speed.shard_s
        if not (shards and shard_s):
            return
        costs = [self.cost(shard) for shard in shards]
        longest_s = shard_s * sum(c.load * max(SLOWER, 1 + overrun(c.sigma)) for c in costs)
        self.stretches.pop(worker, None)
        if spent_s > longest_s + LEAST_MARGIN_S:
            self.stretches[worker] = spent_s / (shard_s * self.load(shards))

    def keep_laps(self) -> None:
        for child, lap in self._laps.items():
            self.pace.add(child, lap)
        self._laps, self._speeds = {}, {}

    def holders(self, shard: int) -> Sequence[str]:
        if not self.is_dealt:
            return self._code.holders.get(shard, ())
        return [w for w in self._code.holding_workers.get(shard, ()) if w in self._shard_s]

    def cost(self, shard: int) -> Cost:
        return self._costs.get(shard) or Cost(shard, self._code.load([shard]))

    def load(self, shards: Collection[int]) -> float:
        """Return how many typical shards these are worth."""
        if not self.is_dealt:
            return self._code.load(shards)
        return sum(self.cost(shard).load for shard in shards)

    def longest_load(self, part: Part) -> float:
        return max(map(self.load, part.assignments().values()), default=0.0)

    def strangers(self) -> set[str]:
        """Return those whose speed is a guess. The plan may have left them idle for being slow."""
        if self.is_dealt:
            return set()
        return {w for w in self.workers if not (self.pace.knows(w) or w in self._laps)}

    def speed(self, worker: str) -> Speed | None:
        """Return None while nothing says how long a shard takes."""
        if worker not in self._speeds:
            self._speeds[worker] = self._speed(worker)
        return self._speeds[worker]

    def margin_s(self, speed: Speed, shards: Iterable[int], seconds: float) -> float:
        """Return by how much work that should take `seconds` may run over."""
        if not self.is_dealt:
            return self.pace.slack * margin_s(seconds, 1.1 * seconds)
        costs = [self.cost(shard) for shard in shards]
        # A shard that is larger than was thought would take as long again on a like worker. One
        # that is much faster wins the race all the same, so then there is less reason to wait.
        alike = self._fastest_s / speed.shard_s if self._fastest_s else 1.0
        unit_s = speed.shard_s * min(SLOWER * alike, 1.0) ** 2
        doubt_s = max(unit_s * c.load * overrun(c.sigma) + c.move_ms / 1e3 for c in costs)
        usual_s = seconds + speed.usual_trip_s - speed.trip_s
        return self.pace.slack * (margin_s(seconds, usual_s) + doubt_s)

    def _speed(self, worker: str) -> Speed | None:
        known = self.pace.speed(child_of(worker), self._laps)
        if not self.is_dealt:
            return known
        if shard_s := self._shard_s.get(worker):
            return known._replace(shard_s=shard_s) if known else Speed(0.0, 0.0, shard_s)
        return speed_of(self.laps) if self._laps else None
