"""What a parent keeps about each child."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from device_agents.protocol.messages import OWN, Reply, Sample, Status
from device_agents.scheduling.tuning import ROUND_TRIPS, gone_after_s, patience_s

_MOVING_S = 0.5


@dataclass
class ChildState:
    """A child that is present. Times are on the parent's clock."""

    status: Status
    since: float
    heard: float
    posted: float = 0.0
    """When it was last sent something that its heartbeat should show."""
    assigned: set[int] = field(default_factory=set)
    holding: int = 0
    """The work whose model it has, or is being sent."""
    asked: set[int] = field(default_factory=set)
    """The parts of that work that it knows of, and has not answered."""
    promised: float = 0.0
    moved_at: float = -math.inf
    arrives_at: float = 0.0
    """When more of a long reply last came from it, and when the rest should have."""
    trip_s: float = 0.0
    """How long its last model and reply were on the link."""
    pinged_at: float = math.inf
    """When the first ping left of which nothing has been heard since."""
    round_trips_s: deque[float] = field(default_factory=lambda: deque([0.0], maxlen=ROUND_TRIPS))
    suspect: bool = False
    has_backlog: bool = False
    """It answers pings, but so late that new work would only queue behind the old."""
    reported: float = 0.0
    """When it last gave an account of its work."""
    tried_at: float = 0.0
    untried_rounds: int = 0
    trials: int = 0
    offsets: deque[float] = field(default_factory=lambda: deque(maxlen=10))
    """Our clock less the child's, as each of its latest heartbeats came in."""
    timed_until: dict[str, float] = field(default_factory=dict)
    """When the last download and round trip that became samples had ended."""

    def shows_all_sent(self, now: float) -> bool:
        """A heartbeat proves a loss only if it answers a ping that left after the message."""
        return self.posted < self.status.ping_at <= now and not self.status.busy

    def hear(self, now: float) -> None:
        self.heard, self.pinged_at, self.suspect = now, math.inf, False

    def take_status(self, status: Status, now: float) -> None:
        if self.since <= status.ping_at <= now and status.ping_at != self.status.ping_at:
            self.round_trips_s.append(now - status.ping_at)
        self.status = status
        self.hear(now)
        self.offsets.append(now - status.clock)
        if self.shows_all_sent(now):
            self.assigned = set(status.known)
            self.holding, self.asked = status.holding, set(status.parts)

    def take_reply(self, name: str, reply: Reply, now: float) -> Iterable[Sample]:
        """Return what the reply has measured of the link."""
        self.hear(now)
        self.arrives_at, elapsed_ms = 0.0, 1e3 * (now - reply.sent_at)
        timed = self.since <= reply.sent_at <= now and 0 <= reply.held_ms <= elapsed_ms
        if not (timed and reply.part == OWN):
            return ()
        self.trip_s = (elapsed_ms - reply.held_ms) / 1e3
        unpaced_ms = max(0.0, elapsed_ms - reply.held_ms - reply.paced_ms)
        return self.timed(Sample(name, "trip", unpaced_ms), reply.sent_at, now)

    def judge(self, peers_s: float, silence_s: float, last_ping: float, now: float) -> bool:
        """Set `suspect` and `has_backlog`, and say whether the child is gone."""
        patience = patience_s(max(self.round_trips_s), peers_s, silence_s)
        limit_s = gone_after_s(patience, silence_s)
        # A ping may have to wait for a model, or its answer for a reply.
        self.suspect = now - self.pinged_at > max(patience, 2 * self.trip_s)
        self.has_backlog = last_ping - max(self.status.ping_at, self.since) > 0.7 * limit_s
        return now - self.heard > limit_s

    def wait_s(self, now: float) -> float:
        """Return how long its last answer took, or the present one has, if that is longer."""
        return max(self.round_trips_s[-1], now - self.pinged_at)

    def note_progress(self, left_s: float, now: float) -> None:
        self.hear(now)
        self.moved_at, self.arrives_at = now, now + left_s

    def expected_at(self, now: float) -> float:
        """Return when it has promised to be done, or when a reply that keeps moving is here."""
        moving = now - self.moved_at < _MOVING_S
        return max(self.promised, self.arrives_at if moving else 0.0)

    def timed(self, sample: Sample, began: float, ended: float) -> Iterator[Sample]:
        """Yield a transfer's `sample`, unless it began before the last one had ended.

        All that queues behind a stall is late. Each as a sample, they would crowd out the others,
        and make the backlog look like the link's clean time.
        """
        if self.timed_until.get(sample.kind, 0.0) <= began <= ended:
            self.timed_until[sample.kind] = ended
            yield sample

    def samples(self, name: str, now: float) -> Iterator[Sample]:
        """Turn its efforts into samples. Cancelled work counts, so losers are measured too."""
        held_up = self.offsets[-1] - min(self.offsets)
        for effort in self.status.timing_samples:
            arrived = now - held_up - effort.age_ms / 1e3
            if effort.sent_at >= self.since:
                download = Sample(name, "download", 1e3 * (arrived - effort.sent_at))
                yield from self.timed(download, effort.sent_at, arrived)
            if effort.done >= 0 and 0 <= effort.typical_ms <= effort.total_ms > 0:
                single = effort.work, effort.shards, effort.each_ms
                yield Sample(
                    name, "compute", effort.total_ms, effort.done, effort.typical_ms, *single
                )
