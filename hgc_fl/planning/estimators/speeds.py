"""Fits a worker's speed to its timed computations.

`shard_ms` is the typical time of one shard, and `jitter_ms` the mean time on top of that.

Reads a history of computing times as the planners need it: for one typical shard.
"""

from collections import Counter
from collections.abc import Sequence
from statistics import median_low

import numpy as np

from device_agents.protocol.messages import Sample
from hgc_fl.planning.estimators.costs import Forecasts
from hgc_fl.planning.estimators.series import History, faded_mean, floor, level_start

_JUMP = 1.5
"""Two computations in a row that differ by this factor from those before are a new level."""

_RECENT = 60
"""Of this many computations, the first three are what the latest is compared with."""
_LONGEST_JUMP = 40
"""A new level is looked for among this many of the latest computations."""
_LEVEL = 20
"""So many computations before a jump stand for the level that it left."""


def compute_timings(history: History, device: str) -> dict[str, float]:
    samples = _since_a_jump(history.get((device, "compute"), ()))
    if not samples:
        return {}
    total, done, typical = np.array([(s.ms, s.done, s.typical_ms) for s in samples]).T
    start = level_start(typical)
    total, done, typical = total[start:], done[start:], typical[start:]
    # With one shard, jitter cannot be told from work, except that it is sometimes near nothing.
    several = typical[done > 1]
    shard_ms = float(np.median(several[-40:])) if len(several) >= 3 else floor(typical)
    return {"shard_ms": shard_ms, "jitter_ms": max(faded_mean(total - done * shard_ms), 0.0)}


def _since_a_jump(samples: Sequence[Sample]) -> list[Sample]:
    """Return the finished computations, from where two in a row last left the level before them.

    One that was stopped before its first shard ended gives only a bound. It counts where that bound
    is a surprise, or is all that is known.
    """
    finished = [sample for sample in samples if sample.done]
    if not finished:
        return [_completed(max(samples, key=lambda s: s.ms))] if samples else []
    recent = finished[-_RECENT:]
    early = recent[:3]
    least_ms = _JUMP * min(map(_first_shard_ms, early))
    samples = [sample for sample in samples if sample.done or sample.ms > least_ms]
    if _ends_oddly(early, samples):
        for count in range(min(len(samples) - 1, _LONGEST_JUMP), 1, -1):
            before = [sample for sample in samples[:-count] if sample.done][-_LEVEL:]
            after = samples[-count:]
            if before and (_all_slower(after, before) or _all_faster(after, before)):
                return _since_a_jump(after)
    return finished


def _first_shard_ms(sample: Sample) -> float:
    return sample.ms - (sample.done - 1) * sample.typical_ms


def _ends_oddly(early: Sequence[Sample], samples: Sequence[Sample]) -> bool:
    """A quick test, which spares the search where the last sample is like the earliest."""
    last = samples[-1:]
    return (
        len(samples) < 10
        or not last[0].done
        or _all_slower(last, early)
        or _all_faster(last, early)
    )


def _all_slower(after: Sequence[Sample], before: Sequence[Sample]) -> bool:
    """The usual times are those without the slowest, which may have been a stall.

    A computation that was stopped within the usual time speaks neither for nor against.
    """
    rank = int(0.9 * (len(before) - 1))
    typical = sorted(s.typical_ms for s in before)[rank]
    first = sorted(map(_first_shard_ms, before))[rank]
    telling = [s for s in after if s.done or s.ms > _JUMP * first]
    slower = (not s.done or s.typical_ms > _JUMP * typical + 1 for s in telling)
    return len(telling) >= min(len(after), 2) and all(slower)


def _all_faster(after: Sequence[Sample], before: Sequence[Sample]) -> bool:
    least = min(s.typical_ms for s in before)
    return all(s.done and s.typical_ms < least / _JUMP for s in after)


def _completed(stopped: Sample) -> Sample:
    ms = _JUMP * stopped.ms
    return stopped._replace(ms=ms, done=1, typical_ms=ms)


_ALIKE = 1.25
"""Costs within this factor of each other are taken to be equal."""

_STEPS_AN_OCTAVE = 8
_OCTAVES = 7
"""No cost is further than this from the typical one."""


def heaviest_work(history: History) -> History:
    """Keep the computing times of the kind of work that takes longest, such as training."""
    spent: Counter[str] = Counter()
    for (_, kind), samples in history.items():
        for sample in samples[-20:] if kind == "compute" else ():
            spent[sample.work] += round(sample.ms)
    work = max(spent, key=spent.__getitem__, default="")
    return {
        key: [s for s in samples if s.work == work] if key[1] == "compute" else samples
        for key, samples in history.items()
    }


def shard_costs(known: Forecasts, shards: int) -> tuple[float, ...]:
    """Return each shard's time beside the typical one's, or nothing if all are alike.

    They are rounded, so that noise makes no new plan.
    """
    logs = np.log([known.loads.get(shard, 1.0) for shard in range(shards)])
    if np.ptp(logs) < np.log(_ALIKE):
        return ()
    octaves = np.clip((logs - np.median(logs)) / np.log(2), -_OCTAVES, _OCTAVES)
    steps = np.round(octaves * _STEPS_AN_OCTAVE)
    return tuple(np.round(2 ** (steps / _STEPS_AN_OCTAVE), 3).tolist())


def per_typical_shard(history: History, costs: Sequence[float]) -> History:
    """Return the history as if every shard had been a typical one."""

    def scaled(sample: Sample) -> Sample:
        each = [ms / costs[k] for k, ms in zip(sample.shards, sample.each_ms, strict=True)]
        return sample._replace(ms=sum(each), typical_ms=median_low(each) if sample.done else 0.0)

    if not costs:
        return history
    return {
        key: [scaled(s) for s in own if lists_shards(s, len(costs))] if key[1] == "compute" else own
        for key, own in history.items()
    }


def lists_shards(sample: Sample, shards: int) -> bool:
    """Say whether a sample gives the times of single shards."""
    sound = all(0 <= k < shards for k in sample.shards) and all(ms > 0 for ms in sample.each_ms)
    return sound and len(sample.shards) == len(sample.each_ms) > 0
