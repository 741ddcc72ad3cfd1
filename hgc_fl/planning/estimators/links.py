"""Fits a link's part of the runtime model to its timed transfers, and to its count of losses.

- `transfer_ms` is half of a clean round trip, which is a low quantile of all round trips. Only
  winners complete a round trip, but that does not move the low end.
- `failure_rate` is the share of the link's tries that were lost. Delay is no evidence of that.
- `transfer_jitter_ms` is what the mean download takes beyond clean / (1 - p). Every download is
  timed, also that of work which is then cancelled, so this mean is not biased towards winners.
- Where a link has a rate, the times describe only what that does not explain. See `rates.py`.

Reads the links' rates, and the messages' sizes, from timed transfers.

A sample of the kind "down" or "up" is a stretch in which the sender waited for nothing but the
link. It counts the bytes of all who share that link, so queueing does not lower the rate.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from statistics import harmonic_mean, median
from typing import NamedTuple

import numpy as np

from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import Sample
from device_agents.protocol.names import device_name
from hgc_fl.planning.estimators.series import SHIFT, History, faded_mean, floor, level_start
from hgc_fl.planning.model.delays import Rates, Times
from hgc_fl.planning.model.profile import GatewayProfile, Profile

_MAX_FAILURE_RATE = 0.999
_HALF_LIFE_TRIES = 160
_ENOUGH = 30
"""Of fewer transfers than this, none may have been clean."""


LINK_KINDS = ("down", "up", "model", "reply", "tries")

_LATEST = 7
_NOISE = 0.25
"""A delay below this part of a model's time on the link is that of queues, and so is steady."""
_QUEUE_MS = 50.0
"""So is one that is shorter than both that time and an ordinary router's queue."""


class Explained(NamedTuple):
    """What a rate does to one link's other timings."""

    noise_ms: float = 0.0
    correction_ms: float = 0.0
    """To be added to the mean of one transfer."""


def link_timings(history: History, device: str, rate: Explained) -> dict[str, float]:
    """Return a link's timings, net of what its rate explains."""
    samples = history.get((device, "download"), ())
    downloads = np.array([sample.ms for sample in samples if sample.kind == "download"])
    trips = np.array([sample.ms for sample in history.get((device, "trip"), ())])
    if not len(downloads):
        if not len(trips):
            return {}
        return {"transfer_ms": max(floor(trips) / 2 + rate.correction_ms, 1e-3)}

    current = downloads[level_start(downloads) :]
    outages = sum(sample.kind == "outage" for sample in samples[-len(current) :])
    unbroken = len(current) / (len(current) + outages)
    lost = _lost(history.get((device, "tries"), ()))
    arriving = max(unbroken * (1 - lost), 1 - _MAX_FAILURE_RATE)

    mean, clean = faded_mean(current) / unbroken, max(floor(current), 1e-3)
    transfer = _clean_transfer_ms(clean, trips, level_is_new=len(current) < len(downloads))
    usual = max(clean, min(mean * arriving, clean + rate.noise_ms))
    transfer += usual - clean
    if len(current) < _ENOUGH:
        transfer = min(transfer, SHIFT * mean * arriving)
    return {
        "transfer_ms": max(transfer + arriving * rate.correction_ms, 1e-3),
        "failure_rate": 1 - arriving,
        "transfer_jitter_ms": max(mean - usual / arriving, 0.0),
    }


def _clean_transfer_ms(clean_download_ms: float, trips: Times, level_is_new: bool) -> float:
    """Round trips time both directions, but a clean one needs two clean transfers."""
    if not len(trips):
        return clean_download_ms
    half_trip = floor(trips[level_start(trips) :]) / 2
    stale = level_is_new and half_trip < clean_download_ms / SHIFT
    if stale or (len(trips) < _ENOUGH and half_trip >= clean_download_ms):
        return clean_download_ms
    return half_trip


def _lost(samples: Sequence[Sample]) -> float:
    """Return the share of the tries that failed. A sample fades with the tries that follow it."""
    counts = [(sample.done, sample.failed) for sample in samples if sample.done > 0]
    if not counts:
        return 0.0
    sent, failed = np.array(counts, float).T
    weights = 0.5 ** ((sent.sum() - np.cumsum(sent)) / _HALF_LIFE_TRIES)
    return float(np.clip(weights @ failed / (weights @ sent), 0, 1))


def with_rates(history: History, prior: Profile) -> Profile:
    """Return `prior` with the rates and sizes that have been measured.

    A site that has been idle last saw other models, so the smallest counts for all.
    """
    sizes = {}
    for key, kind, pick in (("down_bytes", "model", min), ("up_bytes", "reply", max)):
        if found := [s.done for g in prior for s in history.get((g.name, kind), ())[-1:]]:
            sizes[key] = pick(found)
    return tuple(
        replace(
            gateway,
            mbit=_mbit(history, gateway.name) or gateway.mbit,
            site_mbit=_site_mbit(history, gateway) or gateway.site_mbit,
            down_bytes=sizes.get("down_bytes", gateway.down_bytes),
            up_bytes=sizes.get("up_bytes", gateway.up_bytes),
        )
        for gateway in prior
    )


def explained(history: History, profile: Profile) -> dict[str, Explained]:
    """Return for every device how the rate of its link bears on its timings.

    Long messages are timed net of their rate, so a worker that is slower than its site gets the
    difference back. Short ones are timed whole, so the rate's part is taken off.
    """
    found = {}
    for site in profile:
        rates, short = Rates.of(site), site.down_bytes <= CHUNK_BYTES
        names = [device_name(site.name, worker.name) for worker in site.workers]
        if short:
            sharing = sum((name, "download") in history for name in names)
            queue_ms = rates.site_down * (sharing + 1) / 2
            found[site.name] = Explained(_NOISE * rates.uplink_down, -rates.uplink_down)
            found |= dict.fromkeys(names, Explained(queue_ms, -queue_ms))
        else:
            found[site.name] = Explained(_noise_ms(rates.uplink_down))
            noise_ms = _noise_ms(max(rates.site_down, rates.uplink_down))
            found |= {name: Explained(noise_ms, _slower_ms(history, name, site)) for name in names}
    return found


def _noise_ms(model_ms: float) -> float:
    return max(_NOISE * model_ms, min(model_ms, _QUEUE_MS))


def _latest(history: History, device: str, way: str) -> list[Sample]:
    samples = history.get((device, way), ())[-_LATEST:]
    return [sample for sample in samples if sample.ms > 0 and sample.shared >= sample.done > 0]


def _mbit(history: History, device: str) -> float | None:
    """Where the directions differ, their harmonic mean gives the right time for there and back."""
    ways = [_latest(history, device, way) for way in ("down", "up")]
    sizes = [sum(sample.done for sample in samples) for samples in ways]
    rates = [_typical(way) for way, size in zip(ways, sizes, strict=True) if 8 * size > max(sizes)]
    return harmonic_mean(rates) if rates else None


def _typical(samples: list[Sample]) -> float:
    """Return the rate of the median byte. One stall of either end distorts a short stretch most."""
    ordered = sorted(samples, key=lambda sample: sample.shared / sample.ms)
    ends = list(accumulate(sample.done for sample in ordered))
    middle = ordered[bisect_right(ends, ends[-1] / 2)]
    return 8e-3 * middle.shared / middle.ms


def _site_mbit(history: History, site: GatewayProfile) -> float | None:
    """A worker may be slow on its own, so the faster ones show what the site can carry."""
    rates = sorted(
        filter(None, (_mbit(history, device_name(site.name, w.name)) for w in site.workers))
    )
    return rates[2 * len(rates) // 3] if rates else None


def _slower_ms(history: History, worker: str, site: GatewayProfile) -> float:
    extra_ms = []
    for way, size in (("down", site.down_bytes), ("up", site.up_bytes)):
        if site.site_mbit and (samples := _latest(history, worker, way)):
            idle = [(s.ms - 8e-3 * s.shared / site.site_mbit, s) for s in samples]
            extra = [ms * size / s.done if ms > _NOISE * s.ms else 0.0 for ms, s in idle]
            extra_ms.append(median(extra))
    return sum(extra_ms) / len(extra_ms) if extra_ms else 0.0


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
