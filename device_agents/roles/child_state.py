"""What a parent keeps about each child."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from device_agents.protocol.messages import Sample, Status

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
    probe_ends: float = math.inf
    trip_s: float = 0.0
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

    def note_progress(self, left_s: float, now: float) -> None:
        self.heard, self.probe_ends = now, math.inf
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
        for effort in self.status.efforts:
            arrived = now - held_up - effort.age_ms / 1e3
            if effort.sent_at >= self.since:
                download = Sample(name, "download", 1e3 * (arrived - effort.sent_at))
                yield from self.timed(download, effort.sent_at, arrived)
            if effort.done >= 0 and 0 <= effort.typical_ms <= effort.total_ms > 0:
                single = effort.work, effort.shards, effort.each_ms
                yield Sample(
                    name, "compute", effort.total_ms, effort.done, effort.typical_ms, *single
                )
