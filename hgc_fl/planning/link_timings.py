"""Fits a link's part of the runtime model to its timed transfers, and to its count of losses.

- `transfer_ms` is half of a clean round trip, which is a low quantile of all round trips. Only
  winners complete a round trip, but that does not move the low end.
- `failure_rate` is the share of the link's tries that were lost. Delay is no evidence of that.
- `transfer_jitter_ms` is what the mean download takes beyond clean / (1 - p). Every download is
  timed, also that of work which is then cancelled, so this mean is not biased towards winners.
- Where a link has a rate, the times describe only what that does not explain. See `rates.py`.
"""

from collections.abc import Sequence

import numpy as np

from device_agents.protocol.messages import Sample
from hgc_fl.planning.rates import Explained
from hgc_fl.planning.runtime import Times
from hgc_fl.planning.series import SHIFT, History, faded_mean, floor, level_start

_MAX_FAILURE_RATE = 0.999
_HALF_LIFE_TRIES = 160
_ENOUGH = 30
"""Of fewer transfers than this, none may have been clean."""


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
