"""A child's accounts of its work, until a heartbeat takes them to the parent."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from statistics import median_low

from device_agents.protocol.messages import TimingSample

_NEWS = 1.3
"""A shard's time that differs from the last by this factor is reported at once."""

_NEWSWORTHY_MS = 20.0


def effort_of(
    kind: str, sent_at: float, times: Sequence[tuple[int, float]], waited_ms: float
) -> TimingSample:
    """`times` has each finished shard. If there is none, the first was waited for so long."""
    each_ms = [ms for _, ms in times]
    if not each_ms:
        return TimingSample(sent_at, 0.0, 0, 0.0, waited_ms, kind)
    return TimingSample(sent_at, 0.0, len(each_ms), median_low(each_ms), sum(each_ms), kind)


class Efforts:
    def __init__(self) -> None:
        self._kept: deque[tuple[float, TimingSample]] = deque(maxlen=8)
        """Each with the time at which its work arrived."""
        self._typical_ms: dict[str, tuple[float, float]] = {}
        """A shard's time in the last two efforts of each kind of work."""

    def add(self, effort: TimingSample, arrived: float) -> bool:
        """Say whether it is news. The first two times of a level are, since one may be a stall."""
        self._kept.append((arrived, effort))
        if effort.total_ms <= _NEWSWORTHY_MS:
            return False
        typical_ms = effort.typical_ms or effort.total_ms
        before = self._typical_ms.get(effort.work, (0.0, 0.0))
        self._typical_ms[effort.work] = before[1], typical_ms
        return not all(ms / _NEWS < typical_ms < ms * _NEWS for ms in before)

    def drain(self, now: float) -> tuple[TimingSample, ...]:
        timing_samples = tuple(
            effort._replace(age_ms=1e3 * (now - at)) for at, effort in self._kept
        )
        self._kept.clear()
        return timing_samples

    def forget_levels(self) -> None:
        self._typical_ms.clear()
