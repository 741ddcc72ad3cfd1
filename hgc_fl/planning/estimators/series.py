"""Statistics of a series of durations: its floor, its recent mean, and where its level changed."""

from collections.abc import Mapping, Sequence

import numpy as np

from device_agents.protocol.messages import Sample
from device_agents.scheduling.tuning import SPEED_CHANGE
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import Times

History = Mapping[tuple[str, str], Sequence[Sample]]
"""The samples of each device and kind, the oldest first."""


def floor(values: Times) -> float:
    """Return a low quantile of the durations, which is their time when nothing delays them."""
    return float(np.sort(values)[int(tuning.FLOOR_QUANTILE * len(values))])


def faded_mean(values: Times) -> float:
    """Return a mean of the series in which older values count exponentially less.

    The largest value counts as the second largest, so that a single stall does not raise it.
    """
    if len(values) > 1:
        values = np.minimum(values, np.sort(values)[-2])
    ages = np.arange(len(values))[::-1]
    return float(np.average(values, weights=0.5 ** (ages / tuning.HALF_LIFE_SAMPLES)))


def level_start(values: Times) -> int:
    """Return the index at which a series of durations last shifted up or down for good, or 0.

    A series' level is its time when nothing delays it. It has moved if all values on one side of a
    point are well above the other side's minimum, for longer than chance explains, given how often
    that side is as high.
    """
    count = len(values)
    if count < 2 * tuning.MIN_LEVEL_SAMPLES:
        return 0
    min_before = np.minimum.accumulate(values)[:-1]
    min_after = np.minimum.accumulate(values[::-1])[::-1][1:]
    higher, lower = np.maximum(min_before, min_after), np.minimum(min_before, min_after)
    best_cut, best_log_odds = 0, np.log(tuning.LEVEL_CHANGE_ODDS)
    for cut in np.flatnonzero(higher > SPEED_CHANGE * lower) + 1:
        if min(cut, count - cut) < tuning.MIN_LEVEL_SAMPLES:
            continue
        old, new = values[:cut], values[cut:]
        has_risen = min_before[cut - 1] < min_after[cut - 1]
        if has_risen and not _stays_at_floor(new):
            continue
        log_odds = _log_odds_against_chance(*((old, new) if has_risen else (new, old)))
        if log_odds > best_log_odds:
            best_cut, best_log_odds = int(cut), log_odds
    return best_cut + level_start(values[best_cut:]) if best_cut else 0


def _log_odds_against_chance(low: Times, high: Times) -> float:
    """Return how unlikely it is that the durations `high` are only a streak of those in `low`.

    The two are a series' parts on either side of a suspected change. The result is the negative
    logarithm of the chance of such a streak, or 0 if hardly any of `low` is lower.
    """
    as_high = np.count_nonzero(low >= high.min() / tuning.SAME_LEVEL_FACTOR)
    chance = (as_high + 1) / (len(low) + 2)  # Laplace's rule of succession.
    if len(low) - chance * (len(low) + 2) < 2:
        return 0.0
    return float(-len(high) * np.log(chance))


def _stays_at_floor(values: Times) -> bool:
    """Return whether a series of durations rests near its minimum, as after a lasting change.

    The backlog after a stall does not: it only falls towards its minimum.
    """
    at_floor = values[1:] <= tuning.SAME_LEVEL_FACTOR * values.min()
    return bool(np.count_nonzero(at_floor & (np.diff(values) >= 0)) >= 2)
