"""Estimates a worker's speed from its timed computations, as the planners need it.

`shard_ms` is the time of one typical shard, and `jitter_ms` the mean time on top of that. So a
history is first reduced to one kind of work, and scaled by its shards' costs.

One sample is one round's work on one worker. It took `ms` in all, and finished `done` shards, whose
median time was `typical_ms`. A sample with none done was *stopped* during its first shard.
"""

from collections import Counter
from collections.abc import Sequence
from statistics import median_low

import numpy as np

from device_agents.protocol.messages import Sample
from device_agents.scheduling.tuning import SPEED_CHANGE
from hgc_fl.planning import tuning
from hgc_fl.planning.estimators.costs import Forecasts
from hgc_fl.planning.estimators.series import History, faded_mean, floor, level_start


def compute_timings(history: History, device: str) -> dict[str, float]:
    """Return a worker's `shard_ms` and `jitter_ms` at its current speed, or {} if it is untimed.

    The first is its time for one shard, and the second its mean further delay in a round.
    """
    samples = _since_speed_change(history.get((device, "compute"), ()))
    if not samples:
        return {}
    total, done, typical = np.array([(s.ms, s.done, s.typical_ms) for s in samples]).T
    # A second detector, which needs more samples, but sees through noise and remembers for longer.
    start = level_start(typical)
    total, done, typical = total[start:], done[start:], typical[start:]
    # With one shard, jitter cannot be told from work, except that it is sometimes near nothing.
    several = typical[done > 1]
    if len(several) >= tuning.MIN_LEVEL_SAMPLES:
        shard_ms = float(np.median(several[-tuning.SPEED_SAMPLES :]))
    else:
        shard_ms = floor(typical)
    return {"shard_ms": shard_ms, "jitter_ms": max(faded_mean(total - done * shard_ms), 0.0)}


def _since_speed_change(samples: Sequence[Sample]) -> list[Sample]:
    """Return the samples of a worker's finished computations since its speed last changed.

    A sample is one round's work, and the oldest comes first. The speed has changed where two or
    more in a row, up to the latest, are all much slower or all much faster than those before. Work
    that was stopped in its first shard gives only a lower bound. It counts where that bound is
    surprisingly long, or is all that is known.
    """
    finished = [sample for sample in samples if sample.done]
    if not finished:
        return [_as_if_finished(max(samples, key=lambda s: s.ms))] if samples else []
    recent = finished[-tuning.SPEED_SAMPLES - tuning.BASELINE_SAMPLES :]
    earlier_ms = min(map(_first_shard_ms, recent[: tuning.MIN_LEVEL_SAMPLES]))
    samples = [sample for sample in samples if sample.done or sample.ms > SPEED_CHANGE * earlier_ms]
    times = [sample.typical_ms for sample in recent]
    if samples[-1].done and max(times) / SPEED_CHANGE <= times[-1] <= SPEED_CHANGE * min(times):
        return finished  # The search below could find nothing.
    longest = min(len(samples) - 1, tuning.SPEED_SAMPLES)
    for count in reversed(range(tuning.SAMPLES_TO_CHANGE, longest + 1)):
        earlier, after = samples[:-count], samples[-count:]
        before = [sample for sample in earlier if sample.done][-tuning.BASELINE_SAMPLES :]
        if before and (_all_slower(after, before) or _all_faster(after, before)):
            return _since_speed_change(after)
    return finished


def _first_shard_ms(sample: Sample) -> float:
    """Return a computation's time up to the end of its first shard, with all of its jitter."""
    return sample.ms - (sample.done - 1) * sample.typical_ms


def _all_slower(after: Sequence[Sample], before: Sequence[Sample]) -> bool:
    """Return whether a worker's computations `after` are all much slower than is usual `before`.

    Much is the factor `SPEED_CHANGE`. The usual times are those without the slowest, which may have
    been a stall. A computation that was stopped within the usual time speaks neither for nor
    against.
    """
    rank = int(tuning.BASELINE_QUANTILE * (len(before) - 1))
    typical = sorted(s.typical_ms for s in before)[rank]
    first = sorted(map(_first_shard_ms, before))[rank]
    informative = [s for s in after if s.done or s.ms > SPEED_CHANGE * first]
    slower = (not s.done or s.typical_ms > SPEED_CHANGE * typical + 1 for s in informative)
    return len(informative) >= min(len(after), tuning.SAMPLES_TO_CHANGE) and all(slower)


def _all_faster(after: Sequence[Sample], before: Sequence[Sample]) -> bool:
    """Return whether a worker's computations `after` all finished much faster than any `before`.

    Much is the factor `SPEED_CHANGE`, in the time for one shard.
    """
    least = min(s.typical_ms for s in before)
    return all(s.done and s.typical_ms < least / SPEED_CHANGE for s in after)


def _as_if_finished(stopped: Sample) -> Sample:
    """Return the sample of work that was stopped in its first shard as if that had finished.

    The shard is taken to need `SPEED_CHANGE` times as long as it had run.
    """
    ms = SPEED_CHANGE * stopped.ms
    return stopped._replace(ms=ms, done=1, typical_ms=ms)


def heaviest_work(history: History) -> History:
    """Return `history` with the computations of only the kind of work that takes longest.

    That is usually training, so that plans are not made for the quicker evaluation.
    """
    spent: Counter[str] = Counter()
    for (_, kind), samples in history.items():
        for sample in samples[-tuning.BASELINE_SAMPLES :] if kind == "compute" else ():
            spent[sample.work] += round(sample.ms)
    work = max(spent, key=spent.__getitem__, default="")
    return {
        key: [s for s in samples if s.work == work] if key[1] == "compute" else samples
        for key, samples in history.items()
    }


def shard_costs(known: Forecasts, shards: int) -> tuple[float, ...]:
    """Return each shard's time as a multiple of the median shard's, or () if all are about equal.

    `known` has the costs that were fitted to timings, and `shards` is the number of shards. The
    results are rounded to steps of about 9%, so that noise makes no new plan.
    """
    logs = np.log([known.loads.get(shard, 1.0) for shard in range(shards)])
    if np.ptp(logs) < np.log(tuning.EQUAL_COST_FACTOR):
        return ()
    most = tuning.MAX_COST_DOUBLINGS
    doublings = np.clip((logs - np.median(logs)) / np.log(2), -most, most)
    steps = np.round(doublings * tuning.COST_STEPS_PER_DOUBLING)
    return tuple(np.round(2 ** (steps / tuning.COST_STEPS_PER_DOUBLING), 3).tolist())


def per_typical_shard(history: History, costs: Sequence[float]) -> History:
    """Return `history` with each shard's time divided by its cost, as if it were a typical one.

    `costs[k]` is shard k's time over a typical shard's. Computations without a time for each shard
    are dropped, unless `costs` is empty, which changes nothing.
    """

    def scaled(sample: Sample) -> Sample:
        each = [ms / costs[k] for k, ms in zip(sample.shards, sample.each_ms, strict=True)]
        return sample._replace(ms=sum(each), typical_ms=median_low(each) if sample.done else 0.0)

    if not costs:
        return history
    return {
        key: [scaled(s) for s in own if has_shard_times(s, len(costs))]
        if key[1] == "compute"
        else own
        for key, own in history.items()
    }


def has_shard_times(sample: Sample, shards: int) -> bool:
    """Return whether a sample lists at least one shard, and a positive time for each.

    `shards` is the run's number of shards. A sample that names a shard beyond those is refused.
    """
    sound = all(0 <= k < shards for k in sample.shards) and all(ms > 0 for ms in sample.each_ms)
    return sound and len(sample.shards) == len(sample.each_ms) > 0
