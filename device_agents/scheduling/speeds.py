"""How long each child takes, from its own latest replies, or else from its peers'."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from statistics import median_low
from typing import NamedTuple

from device_agents.scheduling.tuning import LEAST_MARGIN_S, USUAL, margin_s

_KEPT = 12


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


class Speed(NamedTuple):
    """A child's typical round trip, a long one, and its time for a typical shard."""

    trip_s: float
    usual_trip_s: float
    shard_s: float


class Pace:
    """The children's times for one kind of work. `slack` widens every margin."""

    def __init__(self, slack: float) -> None:
        self.slack = slack
        self._laps: dict[str, deque[Lap]] = {}
        self._speeds: dict[str, Speed] = {}
        self._rows: dict[tuple[str, int, float], Forecast | None] = {}

    @property
    def longest_s(self) -> float:
        """About how long a round takes, or 0 before the first."""
        return max((laps[-1].trip_s + laps[-1].held_s for laps in self._laps.values()), default=0)

    def add(self, child: str, lap: Lap) -> None:
        self._laps.setdefault(child, deque(maxlen=_KEPT)).append(lap)
        self._speeds, self._rows = {}, {}

    def knows(self, child: str) -> bool:
        return child in self._laps

    def of_row(self, child: str, plan: int, load: float) -> Forecast | None:
        """Forecast a child's own row, if it has answered before under this plan."""
        if (key := (child, plan, load)) not in self._rows:
            self._rows[key] = None
            if laps := [lap for lap in self._laps.get(child, ()) if lap.plan == plan]:
                typical, usual = _typical_and_usual([_stretched(lap, load) for lap in laps])
                self._rows[key] = Forecast(typical, self.slack * margin_s(typical, usual))
        return self._rows[key]

    def like_peers(self, replied: Collection[Lap], peers: int, load: float) -> Forecast | None:
        """Forecast a row from this round's replies. A plan has all rows end at about one time."""
        if not replied:
            return None
        typical = median_low(_stretched(lap, load) for lap in replied)
        sigma = 0.2 if 2 * len(replied) >= peers else 2.0
        queue_s = 2 * max(lap.paced_s for lap in replied)  # Others' turns on a link are later.
        return Forecast(typical, self.slack * max(LEAST_MARGIN_S, sigma * typical, queue_s))

    def speed(self, child: str, fresh: Mapping[str, Lap]) -> Speed | None:
        """A stranger is like its peers. `fresh` are the replies of the round that is under way."""
        if child in self._laps:
            if child not in self._speeds:
                self._speeds[child] = speed_of(self._laps[child])
            return self._speeds[child]
        if child in fresh:
            return speed_of([fresh[child]])
        laps = [*(own[-1] for own in self._laps.values()), *fresh.values()]
        return speed_of(laps) if laps else None


def speed_of(laps: Collection[Lap]) -> Speed:
    trip_s, usual_s = _typical_and_usual([lap.trip_s for lap in laps])
    return Speed(trip_s, usual_s, median_low(lap.held_s / lap.load for lap in laps))


def _typical_and_usual(times: Sequence[float]) -> tuple[float, float]:
    return median_low(times), sorted(times)[int(USUAL * (len(times) - 1))]


def _stretched(lap: Lap, load: float) -> float:
    """More shards take longer. Fewer need not be quicker, since a site computes side by side."""
    return lap.trip_s + lap.held_s * max(1.0, load / lap.load)
