"""Fits a link's part of the runtime model to its timed transfers.

- `transfer_ms` is half of a clean round trip, which is a low quantile of all round trips. Only
  winners complete a round trip, but that does not move the low end.
- `failure_rate` makes clean / (1 - p) the mean download. Every download is timed, also that of
  work which is then cancelled, so this mean is not biased towards winners.
- Where a link has a rate, both describe only what that does not explain. See `rates.py`.
"""

import numpy as np

from hgc_fl.planning.rates import Explained
from hgc_fl.planning.series import SHIFT, History, faded_mean, floor, level_start

_MAX_FAILURE_RATE = 0.999


def link_timings(history: History, device: str, rate: Explained) -> dict[str, float]:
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
        return {"transfer_ms": floor(trips) / 2} if len(trips) else {}
    current = downloads[level_start(downloads) :]
    clean = transfer = max(floor(current), 1e-3)
    if len(trips):
        # A clean round trip needs two clean transfers, so of few trips none may be one.
        half_trip = floor(trips[level_start(trips) :]) / 2
        stale = len(current) < len(downloads) and half_trip < clean / SHIFT
        if (len(trips) >= 30 or half_trip < clean) and not stale:
            transfer = half_trip
    outages = sum(sample.kind == "outage" for sample in samples[-len(current) :])
    mean = faded_mean(current)
    usual = max(clean, min(mean, clean + noise_ms))
    tries = mean / usual + outages / len(current)
    return {
        "transfer_ms": transfer + usual - clean,
        "failure_rate": float(np.clip(1 - 1 / max(tries, 1.0), 0, _MAX_FAILURE_RATE)),
    }
