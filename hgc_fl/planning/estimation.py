"""Fits the runtime model to observed durations.

- `transfer_ms` is half of a clean round trip, which is a low quantile of all round trips. Only
  winners complete a round trip, but that does not move the low end.
- `failure_rate` makes clean / (1 - p) the mean download. Every download is timed, also that of
  work which is then cancelled, so this mean is not biased towards winners.
- Where a link has a rate, both describe only what that does not explain. See `rates.py`.
- `shard_ms` is the typical time of one shard, and `jitter_ms` the mean time on top of that.

Samples fade with age, and are dropped at once when a series has plainly changed its level.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from device_agents.protocol.messages import Sample
from hgc_fl.planning.profile import Profile
from hgc_fl.planning.rates import LINK_KINDS, Explained, explained, with_rates
from hgc_fl.planning.runtime import Times

History = Mapping[tuple[str, str], Sequence[Sample]]
"""The samples of each device and kind, the oldest first."""

_KEPT = 160
_HALF_LIFE = 80
_CLEAN = 0.05
_SHIFT = 1.4
"""A sample is on another level if it is this many times above or below a clean one."""

_JUMP = 1.5
"""Two computations in a row that differ by this factor from those before are a new level."""

_MAX_FAILURE_RATE = 0.999


class Observations:
    """The latest samples of each device."""

    def __init__(self) -> None:
        self.count = 0
        self._series: dict[tuple[str, str], deque[Sample]] = defaultdict(
            lambda: deque(maxlen=_KEPT)
        )

    def add(self, samples: Iterable[Sample], prefix: str = "") -> None:
        for sample in samples:
            kind = "download" if sample.kind == "outage" else sample.kind
            if sample.ms >= 0 and kind in ("download", "trip", "compute", *LINK_KINDS):
                self._series[prefix + sample.device, kind].append(sample)
                self.count += 1

    @property
    def has_computing(self) -> bool:
        return any(kind == "compute" for _, kind in self._series)

    def snapshot(self) -> History:
        return {key: tuple(series) for key, series in self._series.items()}


def estimate(history: History, prior: Profile) -> Profile:
    """Return `prior` with measured timings.

    A device that has not been measured is taken to be slower than three in four of its peers.
    `prior`'s own timings stand only where no peer has been measured either.
    """
    prior = with_rates(history, prior)
    links = {name: _net(history, name, part) for name, part in explained(history, prior).items()}
    gateways = _with_defaults({g.name: links[g.name] for g in prior})
    workers = _with_defaults({n: links[n] | _compute(history, n) for n in links if "/" in n})
    return tuple(
        replace(
            gateway,
            workers=tuple(
                replace(w, **workers[f"{gateway.name}/{w.name}"]) for w in gateway.workers
            ),
            **gateways[gateway.name],
        )
        for gateway in prior
    )


def _with_defaults(found: dict[str, dict[str, float]]) -> dict[str, dict[str, Any]]:
    keys = {key for timings in found.values() for key in timings}
    defaults = {
        key: float(np.quantile([t[key] for t in found.values() if key in t], 0.75)) for key in keys
    }
    return {device: defaults | timings for device, timings in found.items()}


def _net(history: History, device: str, rate: Explained) -> dict[str, float]:
    """Return a link's timings, net of what its rate explains."""
    found = _link(history, device, rate.noise_ms)
    if "transfer_ms" in found:
        scale = 1 - found.get("failure_rate", 0.0)
        found["transfer_ms"] = max(found["transfer_ms"] + scale * rate.correction_ms, 1e-3)
    return found


def _link(history: History, device: str, noise_ms: float) -> dict[str, float]:
    samples = history.get((device, "download"), ())
    downloads = np.array([sample.ms for sample in samples if sample.kind == "download"])
    trips = np.array([sample.ms for sample in history.get((device, "trip"), ())])
    if not len(downloads):
        return {"transfer_ms": _clean(trips) / 2} if len(trips) else {}
    current = downloads[_level_start(downloads) :]
    clean = transfer = max(_clean(current), 1e-3)
    if len(trips):
        # A clean round trip needs two clean transfers, so of few trips none may be one.
        half_trip = _clean(trips[_level_start(trips) :]) / 2
        stale = len(current) < len(downloads) and half_trip < clean / _SHIFT
        if (len(trips) >= 30 or half_trip < clean) and not stale:
            transfer = half_trip
    outages = sum(sample.kind == "outage" for sample in samples[-len(current) :])
    mean = _faded_mean(current)
    usual = max(clean, min(mean, clean + noise_ms))
    tries = mean / usual + outages / len(current)
    return {
        "transfer_ms": transfer + usual - clean,
        "failure_rate": float(np.clip(1 - 1 / max(tries, 1.0), 0, _MAX_FAILURE_RATE)),
    }


def _compute(history: History, device: str) -> dict[str, float]:
    samples = _since_a_jump(history.get((device, "compute"), ()))
    if not samples:
        return {}
    total, done, typical = np.array([(s.ms, s.done, s.typical_ms) for s in samples]).T
    start = _level_start(typical)
    total, done, typical = total[start:], done[start:], typical[start:]
    # With one shard, jitter cannot be told from work, except that it is sometimes near nothing.
    several = typical[done > 1]
    shard_ms = float(np.median(several[-40:])) if len(several) >= 3 else _clean(typical)
    return {"shard_ms": shard_ms, "jitter_ms": max(_faded_mean(total - done * shard_ms), 0.0)}


def _since_a_jump(samples: Sequence[Sample]) -> list[Sample]:
    """Return the finished computations, from where two in a row last left the level before them.

    One that was stopped before its first shard ended gives only a bound. It counts where that bound
    is a surprise, or is all that is known.
    """
    finished = [sample for sample in samples if sample.done]
    if early := finished[-60:][:3]:
        least_ms = _JUMP * min(map(_first_shard_ms, early))
        samples = [sample for sample in samples if sample.done or sample.ms > least_ms]
    for count in range(min(len(samples) - 1, 40), 1, -1) if _ends_oddly(early, samples) else ():
        before, after = [s for s in samples[:-count] if s.done][-20:], samples[-count:]
        if before and (_all_slower(after, before) or _all_faster(after, before)):
            return _since_a_jump(after)
    return finished or [_completed(max(samples, key=lambda s: s.ms)) for _ in samples[:1]]


def _first_shard_ms(sample: Sample) -> float:
    return sample.ms - (sample.done - 1) * sample.typical_ms


def _ends_oddly(early: Sequence[Sample], samples: Sequence[Sample]) -> bool:
    """A quick test, which spares the search where the last sample is like the earliest."""
    last = samples[-1:]
    return bool(early) and (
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


def _clean(values: Times) -> float:
    return float(np.sort(values)[int(_CLEAN * len(values))])


def _faded_mean(values: Times) -> float:
    """The largest value counts as the second largest, so that one stall is not a way of life."""
    if len(values) > 1:
        values = np.minimum(values, np.sort(values)[-2])
    return float(np.average(values, weights=0.5 ** (np.arange(len(values))[::-1] / _HALF_LIFE)))


def _level_start(values: Times) -> int:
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
    for cut in np.flatnonzero(np.maximum(before, after) > _SHIFT * np.minimum(before, after)) + 1:
        if not 3 <= cut <= count - 3:
            continue
        old, new = values[:cut], values[cut:]
        low, high = (old, new) if before[cut - 1] < after[cut - 1] else (new, old)
        if high is new and not _rests(new):
            continue
        as_high = (np.count_nonzero(low >= high.min() / 1.1) + 1) / (len(low) + 2)
        if len(low) - as_high * (len(low) + 2) >= 2 and -len(high) * np.log(as_high) > surprise:
            best, surprise = int(cut), -len(high) * np.log(as_high)
    return best + _level_start(values[best:]) if best else 0


def _rests(values: Times) -> bool:
    """Say whether a series stays at its floor. The backlog after a stall only falls towards it."""
    staying = (values[1:] <= 1.1 * values.min()) & (np.diff(values) >= 0)
    return bool(np.count_nonzero(staying) >= 2)
