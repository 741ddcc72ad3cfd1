"""What is read from a series of durations: its floor, its mean, and where its level changed."""

from collections.abc import Mapping, Sequence

import numpy as np

from device_agents.protocol.messages import Sample
from hgc_fl.planning.model.delays import Times

History = Mapping[tuple[str, str], Sequence[Sample]]
"""The samples of each device and kind, the oldest first."""

_HALF_LIFE = 80
_FLOOR_QUANTILE = 0.05
SHIFT = 1.4
"""A sample is on another level if it is this many times above or below the floor."""


def floor(values: Times) -> float:
    return float(np.sort(values)[int(_FLOOR_QUANTILE * len(values))])


def faded_mean(values: Times) -> float:
    """The largest value counts as the second largest, so that one stall is not a way of life."""
    if len(values) > 1:
        values = np.minimum(values, np.sort(values)[-2])
    return float(np.average(values, weights=0.5 ** (np.arange(len(values))[::-1] / _HALF_LIFE)))


def level_start(values: Times) -> int:
    """Return where the present level of a series begins.

    A level is a series' floor. It has moved if all values on one side of a point are well above
    the other side's floor, for longer than chance explains, given how often that side is as high.
    """
    count = len(values)
    if count < 8:
        return 0
    before = np.minimum.accumulate(values)[:-1]
    after = np.minimum.accumulate(values[::-1])[::-1][1:]
    best, surprise = 0, np.log(1e4)
    for cut in np.flatnonzero(np.maximum(before, after) > SHIFT * np.minimum(before, after)) + 1:
        if not 3 <= cut <= count - 3:
            continue
        old, new = values[:cut], values[cut:]
        low, high = (old, new) if before[cut - 1] < after[cut - 1] else (new, old)
        if high is new and not _rests(new):
            continue
        as_high = (np.count_nonzero(low >= high.min() / 1.1) + 1) / (len(low) + 2)
        if len(low) - as_high * (len(low) + 2) >= 2 and -len(high) * np.log(as_high) > surprise:
            best, surprise = int(cut), -len(high) * np.log(as_high)
    return best + level_start(values[best:]) if best else 0


def _rests(values: Times) -> bool:
    """Say whether a series stays at its floor. The backlog after a stall only falls towards it."""
    staying = (values[1:] <= 1.1 * values.min()) & (np.diff(values) >= 0)
    return bool(np.count_nonzero(staying) >= 2)
