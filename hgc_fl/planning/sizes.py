"""Reads a history of computing times as the planners need it: for one typical shard."""

from collections import Counter
from collections.abc import Sequence
from statistics import median_low

import numpy as np

from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import Sample
from hgc_fl.planning.costs import Forecasts
from hgc_fl.planning.series import History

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


def link_bytes(model: int, usual: int, reply: int, frozen: float = 0.0) -> tuple[int, int]:
    """Return what a model and a reply put on a link.

    The reply would take `usual` bytes with 32 bits, of which `frozen` never change. With fewer
    bits, a long model shrinks as the reply does.
    """
    ratio = reply / usual if usual else 1.0

    def carried(size: float, share: float) -> int:
        return round(max(size - share * frozen, min(size, 2 * CHUNK_BYTES)))

    shrunk = min(ratio, 1.0) if model > CHUNK_BYTES else 1.0
    return carried(shrunk * model, shrunk), carried(reply, ratio)


def lists_shards(sample: Sample, shards: int) -> bool:
    """Say whether a sample gives the times of single shards."""
    sound = all(0 <= k < shards for k in sample.shards) and all(ms > 0 for ms in sample.each_ms)
    return sound and len(sample.shards) == len(sample.each_ms) > 0
