"""Tells a large partition from a slow worker.

A Flower app's partitions may differ in size many times over. Taken for the speed of whoever ran
them, that would send a large one from worker to worker for ever. So a time is read as the worker's
speed times the partition's cost:

- Partitions that one worker has run in one go show their costs beside each other's.
- Otherwise the cost is the partition's number of examples, if that makes the workers more alike
  than equal costs do. It does not for an app that takes a fixed number of steps.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import median_low

import numpy as np

from device_agents.protocol.messages import Sample
from hgc_fl.planning.runtime import Times
from hgc_fl.planning.series import History

_RECENT = 5
_ALIKE = 1.25
"""Costs within this factor of each other are taken to be equal."""

_STEPS_AN_OCTAVE = 8
_OCTAVES = 7
"""No cost is further than this from the typical one, whatever a chain of ratios says."""

_NOISE_MS = 20.0
"""Shorter times tell more of the scheduler than of a partition, and all count as this."""

_Batch = tuple[Sequence[int], Times]
"""Shards that one worker has run in one go, and the logarithms of their times."""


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


def shard_costs(history: History, examples: Mapping[int, float], shards: int) -> tuple[float, ...]:
    """Return each shard's time beside the typical one's, or nothing if all are alike."""
    batches = _batches(history, shards)
    if not batches:
        return ()
    typical = float(np.median([n for n in examples.values() if n > 0] or [1.0]))
    by_size = np.log([max(examples.get(k, typical) / typical, 0.01) for k in range(shards)])

    def spread(logs: Times) -> float:
        return float(np.concatenate([times - logs[list(own)] for own, times in batches]).std())

    logs = _compared(batches, min(np.zeros(shards), by_size, key=spread))
    if np.ptp(logs) < np.log(_ALIKE):
        return ()
    octaves = np.clip((logs - np.median(logs)) / np.log(2), -_OCTAVES, _OCTAVES)
    steps = np.round(octaves * _STEPS_AN_OCTAVE)
    return tuple(np.round(2 ** (steps / _STEPS_AN_OCTAVE), 3).tolist())


def per_typical_shard(history: History, costs: Sequence[float]) -> History:
    """Return the history as if every shard had been a typical one."""

    def scaled(sample: Sample) -> Sample:
        each = [ms / costs[k] for k, ms in zip(sample.shards, sample.each_ms, strict=True)]
        return sample._replace(ms=sum(each), typical_ms=median_low(each))

    if not costs:
        return history
    return {
        key: [scaled(s) for s in own if _lists(s, len(costs))] if key[1] == "compute" else own
        for key, own in history.items()
    }


def _lists(sample: Sample, shards: int) -> bool:
    sound = all(0 <= k < shards for k in sample.shards) and all(ms > 0 for ms in sample.each_ms)
    return sound and len(sample.shards) == len(sample.each_ms) > 0


def _batches(history: History, shards: int) -> list[_Batch]:
    """Return the batches, those that were seen most often last.

    The low median leaves out a stall, and a first run that had to load its data. A batch that was
    seen once, as a piece is, has no such cover, and counts only until others have been repeated.
    """
    runs = defaultdict(list)
    for (device, kind), samples in history.items():
        for sample in samples if kind == "compute" else ():
            if _lists(sample, shards):
                runs[device, sample.shards].append(sample.each_ms)
    repeated = {key: times for key, times in runs.items() if len(times) > 1}
    batches: list[_Batch] = []
    for (_, own), times in sorted((repeated or runs).items(), key=lambda item: len(item[1])):
        recent = np.sort(times[-_RECENT:], axis=0)
        batches.append((own, np.log(np.maximum(recent[(len(recent) - 1) // 2], _NOISE_MS))))
    return batches


def _compared(batches: list[_Batch], prior: Times) -> Times:
    """Chain the batches' ratios. Of shards that are so linked, the middle one keeps its prior."""
    excess, linked = np.zeros(len(prior)), {k: {k} for k in range(len(prior))}
    for own, times in reversed(batches):
        first, *others = own
        for shard, ratio in zip(others, times[1:] - times[0], strict=True):
            if linked[shard] is not linked[first]:
                wanted = excess[first] + ratio - (prior[shard] - prior[first])
                excess[list(linked[shard])] += wanted - excess[shard]
                linked[first] |= linked[shard]
                linked.update(dict.fromkeys(linked[shard], linked[first]))
    for members in {id(group): list(group) for group in linked.values()}.values():
        excess[members] -= median_low(excess[members].tolist())
    return prior + np.where(np.abs(excess) < np.log(_ALIKE), 0.0, excess)
