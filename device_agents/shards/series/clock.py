"""What the times of some files say: their order, their usual step, and where the breaks are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers.times import DAY_S

_STEPS_KEPT = 1000
_USUAL_PERCENTILE = 75
_STEPS_IN_A_BREAK = 4
"""A break is longer than this many usual steps. A few lost readings are none, nor is a weekend."""

_EARLIEST_DATE_S = 1e8
"""A smaller time counts from a logger's start or from midnight, and orders no files."""


@dataclass
class Times:
    """Facts about one file's times. Each has a value for both readings of its dates."""

    first: Array = field(default_factory=lambda: np.full(2, np.nan))
    last: Array = field(default_factory=lambda: np.full(2, np.nan))
    unread: Array = field(default_factory=lambda: np.zeros(2))
    head: Array = field(default_factory=lambda: np.zeros((0, 2)))
    is_time_of_day: bool = False

    def add(self, seconds: Array, texts: Sequence[str]) -> None:
        """Take the next rows' times, in `seconds` and as they are written."""
        self.head = np.concatenate([self.head, seconds[: _STEPS_KEPT - len(self.head)]])
        self.unread += np.isnan(seconds).sum(axis=0)
        self.is_time_of_day = ":" in texts[-1] and bool(seconds[-1, 0] < 2 * DAY_S)
        for reading, own in enumerate(seconds.T):
            if len(known := own[~np.isnan(own)]):
                self.last[reading] = known[-1]
                if np.isnan(self.first[reading]):
                    self.first[reading] = known[0]


class Clock:
    """The times of a device's files.

    `step_s` is the usual time from one row to the next, or 0 if that is not known. `has_dates` says
    whether the times put the files in an order.
    """

    def __init__(self, files: Sequence[Times]) -> None:
        self._reading = min((0, 1), key=lambda reading: _doubts(files, reading))
        self._is_time_of_day = all(own.is_time_of_day for own in files)
        self.has_dates = all(self.start_of(own) > _EARLIEST_DATE_S for own in files)
        steps = np.concatenate([self.steps(own.head[1:], own.head[:1]) for own in files])
        if len(steps) == 0 and self.has_dates:  # Each file has one row.
            steps = np.diff(sorted(map(self.start_of, files)))
        forward = steps[steps > 0]
        self.step_s = float(np.median(forward)) if len(forward) else 0.0
        usual_s = np.percentile(forward, _USUAL_PERCENTILE) if len(forward) else np.inf
        # Of two or three steps, the percentile might be the break itself.
        self._longest_s = _STEPS_IN_A_BREAK * (
            usual_s if len(forward) > 4 else self.step_s or np.inf
        )

    def start_of(self, file: Times) -> float:
        return float(file.first[self._reading])

    def steps(self, seconds: Array, before: Array) -> Array:
        """Return the time to each row from the one before it. `before` has that of the first."""
        steps = np.diff(np.concatenate([before, seconds])[:, self._reading])
        return (steps + DAY_S / 2) % DAY_S - DAY_S / 2 if self._is_time_of_day else steps

    def are_breaks(self, steps: Array) -> Array:
        """Return which steps no window may span: long ones, and those that go back."""
        with np.errstate(invalid="ignore"):
            return np.asarray((steps > self._longest_s) | (steps < 0))

    def follows(self, earlier: Times, later: Times) -> bool:
        """Return whether the times show that one file goes on where another ends."""
        step = self.steps(later.first[None], earlier.last[None])
        return self.has_dates and not self.are_breaks(step)[0]

    def overlap(self, earlier: Times, later: Times) -> bool:
        """Return whether the times show that one file begins before another ends."""
        return self.has_dates and bool(self.start_of(later) < earlier.last[self._reading])


def are_far_apart(one_s: float, other_s: float) -> bool:
    """Return whether two known steps between rows differ by so much that their windows do."""
    return 0 < 1.5 * min(one_s, other_s) < max(one_s, other_s)


def _doubts(files: Sequence[Times], reading: int) -> tuple[float, float]:
    """Return what speaks against a reading of the dates: those that fail, and the time spanned."""
    ends = np.array([(own.first[reading], own.last[reading]) for own in files])
    known = ends[~np.isnan(ends)]
    return sum(own.unread[reading] for own in files), float(np.ptp(known)) if len(known) else 0.0
