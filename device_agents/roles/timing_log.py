"""A child's timing samples of its own work, kept until a heartbeat takes them to the parent."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from statistics import median_low

from device_agents.protocol.messages import TimingSample
from device_agents.scheduling.tuning import MIN_URGENT_SAMPLE_MS, SPEED_CHANGE


def timing_sample(
    kind: str, sent_at: float, times: Sequence[tuple[int, float]], waited_ms: float
) -> TimingSample:
    """Return the sample of one request, from each finished shard and its milliseconds.

    If no shard was finished, the sample holds `waited_ms`, which is a lower bound for the first.
    `kind` is the kind of work, such as training. `sent_at` is when the parent sent the model, on
    its own clock, or 0 if no download is to be timed.
    """
    each_ms = [ms for _, ms in times]
    if not each_ms:
        return TimingSample(sent_at, 0.0, 0, 0.0, waited_ms, kind)
    return TimingSample(sent_at, 0.0, len(each_ms), median_low(each_ms), sum(each_ms), kind)


class TimingLog:
    """The latest samples that the parent has not been sent."""

    def __init__(self) -> None:
        self._unsent: deque[tuple[float, TimingSample]] = deque(maxlen=8)
        """Each with the time at which its work arrived."""
        self._recent_ms: dict[str, tuple[float, float]] = {}
        """A shard's time in the last two samples of each kind of work."""

    def add(self, sample: TimingSample, arrived: float) -> bool:
        """Keep a sample, and say whether it shows a new speed, and so should be sent at once.

        The first two samples at a new speed do, since one alone may be a stall. `arrived` is when
        the sample's work reached this device.
        """
        self._unsent.append((arrived, sample))
        if sample.total_ms <= MIN_URGENT_SAMPLE_MS:
            return False
        shard_ms = sample.typical_ms or sample.total_ms
        before = self._recent_ms.get(sample.work, (0.0, 0.0))
        self._recent_ms[sample.work] = before[1], shard_ms
        return not all(ms / SPEED_CHANGE < shard_ms < ms * SPEED_CHANGE for ms in before)

    def drain(self, now: float) -> tuple[TimingSample, ...]:
        """Return and forget the unsent samples, each with its age at `now`."""
        samples = tuple(sample._replace(age_ms=1e3 * (now - at)) for at, sample in self._unsent)
        self._unsent.clear()
        return samples

    def forget_speeds(self) -> None:
        """Make the next samples count as a new speed, as they must at the start of a run."""
        self._recent_ms.clear()
