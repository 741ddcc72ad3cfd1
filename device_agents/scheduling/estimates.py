"""A parent's estimates of how long its children take, from which it tells who is late.

`SpeedEstimator` lasts for a run, and learns from the children's replies. `RoundEstimates` lasts for
one round, and adds what that round says: the server's forecasts, and the replies so far.

A *load* is an amount of work, in typical shards. A *row* is the work that a child gets when a round
starts. In a *scheduled* round the server has assigned each shard to a worker, and says what each
shard costs and how fast each worker is. Any other round follows the plan; there a parent has only
its own measurements, and the server treats a whole site as one worker.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import median_low
from typing import NamedTuple

from device_agents.protocol.messages import Cost, Work
from device_agents.protocol.names import gateway_of
from device_agents.scheduling.tuning import (
    FEW_PEERS_MARGIN_SHARE,
    HIGH_QUANTILE,
    MIN_MARGIN_S,
    PEER_MARGIN_SHARE,
    SPEED_CHANGE,
    SPEED_WINDOW,
    margin_s,
    overrun,
)
from device_agents.sums.code import Code
from device_agents.sums.part import Part


def child_of(worker: str) -> str:
    """Return the child through which a worker is reached.

    At the server that is the worker's gateway. At a gateway it is the worker itself.
    """
    return gateway_of(worker)


class ReplyTiming(NamedTuple):
    """How long one reply took: `trip_s` on the link, and `held_s` at the child.

    `load` is its work in typical shards, and `plan` the id of its plan.
    """

    plan: int
    trip_s: float
    held_s: float
    load: float
    paced_s: float = 0.0
    """How much of the time was spent queueing and streaming on rate-limited links."""


class Forecast(NamedTuple):
    """How long some work should take, and how much longer it may take before it is late."""

    seconds: float
    margin_s: float


class Speed(NamedTuple):
    """A child's median round trip, a high quantile of that, and its time for a typical shard."""

    trip_s: float
    high_trip_s: float
    shard_s: float


class SpeedEstimator:
    """Estimates each child's speed at one kind of work, such as training, from its latest replies.

    `slack` is a factor on every margin.
    """

    def __init__(self, slack: float) -> None:
        self.slack = slack
        self._timings: dict[str, deque[ReplyTiming]] = {}
        self._speeds: dict[str, Speed] = {}
        self._forecasts: dict[tuple[str, int, float], Forecast | None] = {}

    @property
    def round_s(self) -> float:
        """About how long a round takes: the slowest child's last reply, or 0 before the first."""
        latest = (timings[-1] for timings in self._timings.values())
        return max((timing.trip_s + timing.held_s for timing in latest), default=0)

    def add(self, child: str, timing: ReplyTiming) -> None:
        self._timings.setdefault(child, deque(maxlen=SPEED_WINDOW)).append(timing)
        self._speeds, self._forecasts = {}, {}

    def has_measured(self, child: str, times: int = 1) -> bool:
        return len(self._timings.get(child, ())) >= times

    def forecast_from_history(self, child: str, plan: int, load: float) -> Forecast | None:
        """Forecast a child's time to reply, from its earlier replies under the `plan` of this id.

        `load` is its work, in typical shards. Return None if it has no such replies.
        """
        if (key := (child, plan, load)) not in self._forecasts:
            self._forecasts[key] = None
            if timings := [t for t in self._timings.get(child, ()) if t.plan == plan]:
                typical_s, high_s = _median_and_high([_scaled_s(t, load) for t in timings])
                self._forecasts[key] = Forecast(typical_s, self.slack * margin_s(typical_s, high_s))
        return self._forecasts[key]

    def forecast_from_peers(
        self, replied: Collection[ReplyTiming], peers: int, load: float
    ) -> Forecast | None:
        """Forecast the time to reply of a child with no history, from its peers in this round.

        That works because a plan has all children end at about the same time. `load` is the child's
        work in typical shards, and `peers` the number of other children. The margin is wide until
        half of those have `replied`. Return None if none has.
        """
        if not replied:
            return None
        typical_s = median_low(_scaled_s(timing, load) for timing in replied)
        share = PEER_MARGIN_SHARE if 2 * len(replied) >= peers else FEW_PEERS_MARGIN_SHARE
        spare_s = max(MIN_MARGIN_S, share * typical_s, _later_turn_s(replied))
        return Forecast(typical_s, self.slack * spare_s)

    def speed(self, child: str, this_round: Mapping[str, ReplyTiming]) -> Speed | None:
        """Return the child's speed, or its peers' median if it has not been measured.

        `this_round` has the replies that are not yet in the history. Return None if no child has
        ever replied.
        """
        if child in self._timings:
            if child not in self._speeds:
                self._speeds[child] = _speed_of(self._timings[child])
            return self._speeds[child]
        if child in this_round:
            return _speed_of([this_round[child]])
        peers = [*(timings[-1] for timings in self._timings.values()), *this_round.values()]
        return _speed_of(peers) if peers else None


class RoundEstimates:
    """The workers of one round as a parent sees them: what each holds, and how long it takes."""

    def __init__(self, code: Code, work: Work, history: SpeedEstimator) -> None:
        self.is_scheduled = bool(work.assignments)
        self.history = history
        self.workers = [assignment.worker for assignment in work.assignments] or code.children
        self.slowdowns: dict[str, float] = {}
        """The workers that are clearly slow in this round, and by what factor."""
        self._code = code
        self._shard_s = {each.worker: each.shard_ms / 1e3 for each in work.assignments}
        self._fastest_s = 0.0 if code.has_sites else min(self._shard_s.values(), default=0.0)
        self._costs = {cost.shard: cost for cost in work.costs}
        self._replies: dict[str, ReplyTiming] = {}
        self._speeds: dict[str, Speed | None] = {}

    @property
    def replies(self) -> Collection[ReplyTiming]:
        """The timings of this round's replies so far."""
        return self._replies.values()

    def add_reply(self, child: str, timing: ReplyTiming) -> None:
        """Record how long a child's own work took, for the workers whose speed is still a guess."""
        self._replies[child] = timing
        if not self.history.round_s or not all(self._shard_s.values()):
            self._speeds = {}

    def note_progress(self, worker: str, finished: Collection[int], spent_s: float) -> None:
        """Record a slowdown if the shards that a worker has `finished` took clearly too long.

        `spent_s` is how long they took together. If that is not too long, forget any slowdown that
        the worker had.
        """
        shard_s = self._shard_s.get(worker)
        if not (self.is_scheduled or self._code.has_sites) and (speed := self.speed(worker)):
            shard_s = speed.shard_s
        if not (finished and shard_s):
            return
        costs = [self.cost(shard) for shard in finished]
        longest_s = shard_s * sum(c.load * max(SPEED_CHANGE, 1 + overrun(c.sigma)) for c in costs)
        self.slowdowns.pop(worker, None)
        if spent_s > longest_s + MIN_MARGIN_S:
            self.slowdowns[worker] = spent_s / (shard_s * self.load(finished))

    def note_slowdown(self, worker: str, factor: float) -> None:
        """Record its gateway's report that a worker takes `factor` times as long as expected."""
        self.slowdowns[worker] = factor

    def save_to_history(self) -> None:
        """Move this round's timings into the history, from which later rounds are forecast."""
        for child, timing in self._replies.items():
            self.history.add(child, timing)
        self._replies, self._speeds = {}, {}

    def holders(self, shard: int) -> Sequence[str]:
        """Return the workers of this round that hold a replica of `shard`."""
        if not self.is_scheduled:
            return self._code.holders.get(shard, ())
        return [w for w in self._code.holding_workers.get(shard, ()) if w in self._shard_s]

    def cost(self, shard: int) -> Cost:
        """Return a shard's cost as the server gave it for this round, or else as the plan does."""
        return self._costs.get(shard) or Cost(shard, self._code.load([shard]))

    def load(self, shards: Collection[int]) -> float:
        """Return how much work `shards` are together, as a number of typical shards."""
        if not self.is_scheduled:
            return self._code.load(shards)
        return sum(self.cost(shard).load for shard in shards)

    def largest_load(self, part: Part) -> float:
        """Return the work, in typical shards, of the busiest worker in the request `part`.

        That worker decides when the request is answered.
        """
        return max(map(self.load, part.shards_by_worker().values()), default=0.0)

    def shards_by_worker(self, part: Part) -> dict[str, list[int]]:
        """Return the shards that each worker is meant to compute for the request `part`.

        Where the server has no schedule, it takes a site's workers from the plan.
        """
        if self.is_scheduled or not self._code.has_sites:
            return part.shards_by_worker()
        found: dict[str, list[int]] = {}
        for shard in part.terms:
            planned = self._code.planned_workers.get(shard, "")
            worker = planned if child_of(planned) == part.child else part.child
            found.setdefault(worker, []).append(shard)
        return found

    def unmeasured(self) -> set[str]:
        """Return the workers that have never replied. A plan may leave them idle for being slow.

        There are none in a round with a schedule from the server, which gives each worker's speed.
        """
        if self.is_scheduled:
            return set()
        return {w for w in self.workers if not (self.history.has_measured(w) or w in self._replies)}

    def speed(self, worker: str) -> Speed | None:
        """Return a worker's expected speed, or None while nothing says how long a shard takes."""
        if worker not in self._speeds:
            self._speeds[worker] = self._estimate_speed(worker)
        return self._speeds[worker]

    def margin_s(self, speed: Speed, shards: Iterable[int], seconds: float) -> float:
        """Return by how many seconds a worker's `shards` may overrun before they are backed up.

        `seconds` is how long they should take. In a round with a schedule from the server, the
        margin grows with the uncertainty of the shards' costs, and with the time that a backup
        worker would need to load their data.
        """
        if not self.is_scheduled:
            return self.history.slack * margin_s(seconds, seconds)
        costs = [self.cost(shard) for shard in shards]
        # A shard that is larger than was thought would take as long again on an equal worker. A
        # much faster worker wins the race all the same, so then there is less reason to wait.
        relative_speed = self._fastest_s / speed.shard_s if self._fastest_s else 1.0
        unit_s = speed.shard_s * min(SPEED_CHANGE * relative_speed, 1.0) ** 2
        uncertainty_s = max(unit_s * c.load * overrun(c.sigma) + c.move_ms / 1e3 for c in costs)
        high_s = seconds + speed.high_trip_s - speed.trip_s
        return self.history.slack * (margin_s(seconds, high_s) + uncertainty_s)

    def _estimate_speed(self, worker: str) -> Speed | None:
        """Return the measured speed, with the server's time for a shard where it has given one."""
        measured = self.history.speed(child_of(worker), self._replies)
        if not self.is_scheduled:
            return measured
        if shard_s := self._shard_s.get(worker):
            return measured._replace(shard_s=shard_s) if measured else Speed(0.0, 0.0, shard_s)
        if not self._replies:
            return None
        peers = _speed_of(self.replies)
        return peers._replace(high_trip_s=peers.high_trip_s + _later_turn_s(self.replies))


def _speed_of(timings: Collection[ReplyTiming]) -> Speed:
    """Return the median speed of some replies."""
    trip_s, high_trip_s = _median_and_high([timing.trip_s for timing in timings])
    return Speed(trip_s, high_trip_s, median_low(t.held_s / t.load for t in timings))


def _later_turn_s(replied: Collection[ReplyTiming]) -> float:
    """Return how much later than those that have `replied` a child's turn on their link may be."""
    return 2 * max(timing.paced_s for timing in replied)


def _median_and_high(times: Sequence[float]) -> tuple[float, float]:
    """Return the median of `times`, and their `HIGH_QUANTILE` quantile."""
    return median_low(times), sorted(times)[int(HIGH_QUANTILE * (len(times) - 1))]


def _scaled_s(timing: ReplyTiming, load: float) -> float:
    """Return how long a reply would have taken had its work been `load` typical shards.

    It is never scaled down: a site computes its shards side by side, so fewer need not be quicker.
    """
    return timing.trip_s + timing.held_s * max(1.0, load / timing.load)
