"""How long each child takes, from its own latest replies, or else from its peers'."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping
from statistics import median_low
from typing import NamedTuple

LEAST_MARGIN_S = 0.06
"""Below this, lateness is the noise of schedulers and sockets."""

GATEWAY_SLACK = 1.5
"""The server's margins are this much wider, so that a site can first repair itself and say so."""

USUAL = 0.8
"""The quantile of a child's times that shows how much they vary."""

_KEPT = 12


def margin_s(typical_s: float, usual_s: float) -> float:
    """Return how long after its typical time a child is overdue."""
    return max(LEAST_MARGIN_S, 0.1 * typical_s, 1.5 * (usual_s - typical_s))


class Lap(NamedTuple):
    """One reply: its time on the link and at the child, for `load` typical shards."""

    plan: int
    trip_s: float
    held_s: float
    load: float
    paced_s: float = 0.0
    """How much of that was spent queueing and streaming on links."""


class Forecast(NamedTuple):
    seconds: float
    margin_s: float


class Pace:
    """The children's times for one kind of work. `slack` widens every margin."""

    def __init__(self, slack: float) -> None:
        self.slack = slack
        self._laps: dict[str, deque[Lap]] = {}

    @property
    def longest_s(self) -> float:
        """About how long a round takes, or 0 before the first."""
        return max((laps[-1].trip_s + laps[-1].held_s for laps in self._laps.values()), default=0)

    def add(self, child: str, lap: Lap) -> None:
        self._laps.setdefault(child, deque(maxlen=_KEPT)).append(lap)

    def of_row(self, child: str, plan: int, load: float) -> Forecast | None:
        """Forecast a child's own row, if it has answered before under this plan."""
        laps = [lap for lap in self._laps.get(child, ()) if lap.plan == plan]
        times = sorted(_stretched(lap, load) for lap in laps)
        if not times:
            return None
        typical, usual = median_low(times), times[int(USUAL * (len(times) - 1))]
        return Forecast(typical, self.slack * margin_s(typical, usual))

    def like_peers(self, replied: Collection[Lap], peers: int, load: float) -> Forecast | None:
        """Forecast a row from this round's replies. A plan has all rows end at about one time."""
        if not replied:
            return None
        typical = median_low(_stretched(lap, load) for lap in replied)
        doubt = 0.2 if 2 * len(replied) >= peers else 2.0
        queue_s = 2 * max(
            lap.paced_s for lap in replied
        )  # Others' turns on a shared link are later.
        return Forecast(typical, self.slack * max(LEAST_MARGIN_S, doubt * typical, queue_s))

    def speed(self, child: str, fresh: Mapping[str, Lap]) -> tuple[float, float] | None:
        """Return a child's round trip and its time for a shard. A stranger is like its peers.

        `fresh` are the replies of the round that is under way.
        """
        laps = [*self._laps.get(child, ()), *([fresh[child]] if child in fresh else ())]
        laps = laps or [*(own[-1] for own in self._laps.values()), *fresh.values()]
        if not laps:
            return None
        return median_low(n.trip_s for n in laps), median_low(n.held_s / n.load for n in laps)


def _stretched(lap: Lap, load: float) -> float:
    """More shards take longer. Fewer need not be quicker, since a site computes side by side."""
    return lap.trip_s + lap.held_s * max(1.0, load / lap.load)
