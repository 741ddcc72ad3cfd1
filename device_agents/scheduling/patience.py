"""How long to wait for the rest of a round's work, once some has come. Only a quorum asks this.

Both hops follow the same rule. A gateway asks when it has a first reply, to know when to send an
instalment. The server asks when it has its quorum, to know when to end the round. The time until
then is the *pace*. A worker that is known to need much longer than that is not waited for at all.
Any other is waited for until it has taken that much longer.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from device_agents.scheduling.estimates import ReplyTiming, RoundEstimates, SpeedEstimator
from device_agents.scheduling.tuning import FIRST_CALL_S, LATE_FACTOR, MIN_MARGIN_S
from device_agents.sums.part import Part


def allowance_s(pace_s: float) -> float:
    """Return how long work may take and not be late, if the quick workers took `pace_s`."""
    return max(LATE_FACTOR * pace_s, pace_s + MIN_MARGIN_S)


def time_to_quorum(times: Mapping[str, float], sizes: Mapping[str, float], quorum: float) -> float:
    """Return the time by which workers with `quorum` of all examples are done, or 0 if none are.

    `times` has each worker's time, and `sizes` its number of examples.
    """
    needed = (quorum - 1e-9) * sum(sizes.values())
    for worker in sorted(times, key=times.__getitem__):
        if (needed := needed - sizes[worker]) <= 0:
            return times[worker]
    return 0.0


class Patience:
    """Learns how soon each worker's results reach this parent, for one kind of work.

    `slack` is a factor on every wait, so that the server outwaits its gateways.
    """

    def __init__(self, slack: float) -> None:
        self._arrivals = SpeedEstimator(slack)

    def add(self, part: Part, timing: ReplyTiming, estimates: RoundEstimates) -> None:
        """Record that the request `part` was answered with this `timing`, for each worker in it."""
        for worker, shards in estimates.shards_by_worker(part).items():
            self._arrivals.add(worker, timing._replace(load=estimates.load(shards)))

    def wait_until(
        self,
        parts: Iterable[Part],
        estimates: RoundEstimates,
        pace_s: float,
        shortest_queue: int,
        delay_s: float,
    ) -> float:
        """Return until when the unanswered `parts` are worth waiting for, or 0 if none is.

        Each request counts from when it was made, so a backup task gets its own time. A worker with
        more shards than the `shortest_queue` of the round gets as many times longer, since it may
        have taken them off a slow board. Work that began `delay_s` into its round has that less.
        """
        until = 0.0
        for part in parts:
            for worker, shards in estimates.shards_by_worker(part).items():
                allowed_s = allowance_s(pace_s) * max(1.0, len(shards) / shortest_queue) - delay_s
                if not self._arrivals.has_measured(worker):
                    allowed_s += FIRST_CALL_S
                elif self._needed_s(worker, estimates.load(shards), part) > allowed_s:
                    continue
                until = max(until, part.asked_at + self._arrivals.slack * allowed_s)
        return until

    def _needed_s(self, worker: str, load: float, part: Part) -> float:
        """Return how long a worker's result for `load` typical shards is known to take, or 0.

        One timing shows nothing, since a first call may be slow on any board. It is believed once
        the worker's gateway has sent an instalment of `part` without it.
        """
        times = 1 if any(other.reply and other.child == part.child for other in part.stolen) else 2
        if self._arrivals.has_measured(worker, times) and (
            speed := self._arrivals.speed(worker, {})
        ):
            return speed.trip_s + speed.shard_s * load
        return 0.0
