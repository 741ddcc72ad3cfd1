"""What a parent knows of one child: what it has been sent, whether it is alive, and its timings.

This is the failure detector. `scheduling/tuning.py` has its constants.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from device_agents.protocol.messages import OWN, Reply, Sample, Status, Work
from device_agents.scheduling.tuning import (
    CONGESTED_SHARE,
    MAX_SILENCE_FACTOR,
    MIN_PING_TIMEOUT_SHARE,
    PING_TIMEOUTS_UNTIL_GONE,
    REPLY_STALLED_S,
    ROUND_TRIP_WINDOW,
)


def ping_timeout_s(tail_s: float, peers_s: float, silence_s: float) -> float:
    """Return how long a child may take to answer a ping before it is suspect.

    That is twice the longer of `tail_s`, its link's longest recent round trip, and `peers_s`, the
    time that most children take now. A parent that is slow itself reads every answer late, so both
    grow with its own trouble. The floor is a share of `silence_s`, the silence after which a child
    is gone.
    """
    return max(MIN_PING_TIMEOUT_SHARE * silence_s, 2 * tail_s, 2 * peers_s)


@dataclass
class Holding:
    """A work whose model a child has, or is being sent."""

    lasting: bool
    asked: set[int] = field(default_factory=set)
    """The parts of it that the child knows of, and has not answered."""
    promised_at: float = 0.0
    """When a gateway that has started backup tasks has said that it will be done."""


@dataclass
class ChildState:
    """A child that is present. Times are on the parent's clock."""

    status: Status
    """Its latest heartbeat."""
    since: float
    """Nothing that was sent to it before this time is used as a measurement."""
    heard_at: float
    posted_at: float = 0.0
    """When it was last sent something that its heartbeat should show."""
    plans: set[int] = field(default_factory=set)
    """The plans that it has, or is being sent."""
    holdings: dict[int, Holding] = field(default_factory=dict)
    """The works that it holds, by their ids. At most one of them is not lasting."""
    progress_at: float = -math.inf
    arrives_at: float = 0.0
    """When more of a long reply last came from it, and when the rest should have come."""
    trip_s: float = 0.0
    """How long its last model and reply were on the link."""
    pinged_at: float = math.inf
    """When the oldest ping left after which nothing has been heard from it."""
    round_trips_s: deque[float] = field(
        default_factory=lambda: deque([0.0], maxlen=ROUND_TRIP_WINDOW)
    )
    suspect: bool = False
    congested: bool = False
    """It answers pings, but so late that new work would only queue behind the old."""
    clock_offsets: deque[float] = field(default_factory=lambda: deque(maxlen=10))
    """The parent's clock less the child's, as each of its latest heartbeats came in."""
    timed_until: dict[str, float] = field(default_factory=dict)
    """When the last download, and the last round trip, that became a sample had ended."""

    def give(self, work: Work) -> Holding:
        """Record that the child is being sent the model of `work`, and nothing is asked yet."""
        if not work.lasting:
            self.holdings = {id_: held for id_, held in self.holdings.items() if held.lasting}
        holding = self.holdings[work.id] = Holding(work.lasting)
        return holding

    def hear(self, now: float) -> None:
        """Record a sign of life, which clears any suspicion."""
        self.heard_at, self.pinged_at, self.suspect = now, math.inf, False

    def excuse_silence(self, stall_s: float, now: float) -> None:
        """Take `stall_s` off the child's silence, since the parent was not listening then."""
        self.hear(min(now, self.heard_at + stall_s))
        self.since = now

    def take_status(self, status: Status, now: float) -> None:
        """Record a heartbeat, and the round trip of the ping that it answers.

        If that ping left after the last message to the child, the heartbeat's list of plans and
        work replaces the parent's, so that what was lost is sent again.
        """
        if self.since <= status.ping_at <= now and status.ping_at != self.status.ping_at:
            self.round_trips_s.append(now - status.ping_at)
        self.status = status
        self.hear(now)
        self.clock_offsets.append(now - status.clock)
        # A heartbeat proves a message lost only if it answers a ping that left after the message.
        if self.posted_at < status.ping_at <= now and not status.busy:
            self.plans = set(status.known)
            before, self.holdings = self.holdings, {}
            for held in filter(None, [status.held(status.holding), *status.lasting_works]):
                promised_at = before[held.id].promised_at if held.id in before else 0.0
                lasting = held.id != status.holding
                self.holdings[held.id] = Holding(lasting, set(held.parts), promised_at)

    def take_reply(self, name: str, reply: Reply, now: float) -> Iterable[Sample]:
        """Record a whole reply of the child `name`, and return its round trip as a sample.

        Return no sample for a backup task, for implausible times, or for a transfer that queued.
        """
        self.hear(now)
        self.arrives_at, elapsed_ms = 0.0, 1e3 * (now - reply.sent_at)
        plausible = self.since <= reply.sent_at <= now and 0 <= reply.held_ms <= elapsed_ms
        if not (plausible and reply.part == OWN) or reply.recalled:
            return ()
        self.trip_s = (elapsed_ms - reply.held_ms) / 1e3
        unpaced_ms = max(0.0, elapsed_ms - reply.held_ms - reply.paced_ms)
        return self._unless_queued(Sample(name, "trip", unpaced_ms), reply.sent_at, now)

    def take_progress(self, left_s: float, now: float) -> None:
        """Record that more of a long reply has come, and that the rest should within `left_s`."""
        self.hear(now)
        self.progress_at, self.arrives_at = now, now + left_s

    def check_liveness(
        self, peers_s: float, silence_s: float, last_ping: float, now: float
    ) -> bool:
        """Update `suspect` and `congested`, and return False if the child is gone.

        `peers_s` is how long most children now take to answer a ping, and `last_ping` is when the
        parent last sent one. A child is gone after `silence_s` without a message, or longer on a
        slow link.
        """
        timeout_s = ping_timeout_s(max(self.round_trips_s), peers_s, silence_s)
        gone_after_s = max(silence_s, PING_TIMEOUTS_UNTIL_GONE * timeout_s)
        gone_after_s = min(gone_after_s, MAX_SILENCE_FACTOR * silence_s)
        # A ping may have to wait for a model, or its answer for a reply.
        self.suspect = now - self.pinged_at > max(timeout_s, 2 * self.trip_s)
        lag_s = last_ping - max(self.status.ping_at, self.since)
        self.congested = lag_s > CONGESTED_SHARE * gone_after_s
        return now - self.heard_at <= gone_after_s

    def ping_wait_s(self, now: float) -> float:
        """Return the child's last ping time, or the age of an unanswered ping if that is more."""
        return max(self.round_trips_s[-1], now - self.pinged_at)

    def expected_at(self, holding: Holding, now: float) -> float:
        """Return when the child should be done with a work, by its estimate or its arriving reply.

        Return 0 if it has given no estimate and no reply is arriving.
        """
        is_arriving = now - self.progress_at < REPLY_STALLED_S + self.round_trips_s[-1]
        return max(holding.promised_at, self.arrives_at if is_arriving else 0.0)

    def samples(self, name: str, now: float) -> Iterator[Sample]:
        """Yield the download and compute times in the latest heartbeat of the child `name`.

        Cancelled work is among them, so children whose replies come too late are measured too.
        """
        heartbeat_delay_s = self.clock_offsets[-1] - min(self.clock_offsets)
        for timed in self.status.timing_samples:
            arrived = now - heartbeat_delay_s - timed.age_ms / 1e3
            if timed.sent_at >= self.since:
                download = Sample(name, "download", 1e3 * (arrived - timed.sent_at))
                yield from self._unless_queued(download, timed.sent_at, arrived)
            if timed.done >= 0 and 0 <= timed.typical_ms <= timed.total_ms > 0:
                details = timed.work, timed.shards, timed.each_ms
                yield Sample(
                    name, "compute", timed.total_ms, timed.done, timed.typical_ms, *details
                )

    def _unless_queued(self, sample: Sample, began: float, ended: float) -> Iterator[Sample]:
        """Yield a transfer's `sample`, unless it began before the last one of its kind had ended.

        All transfers that queue behind a stall are late. As samples they would crowd out the
        others, and make the queue look like the link's clean time.
        """
        if self.timed_until.get(sample.kind, 0.0) <= began <= ended:
            self.timed_until[sample.kind] = ended
            yield sample
