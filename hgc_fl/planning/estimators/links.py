"""Estimates each link's delay, losses and rate, from its timed transfers and its count of losses.

- `transfer_ms` is half of a *clean* round trip, one that nothing delayed: a low quantile of them
  all. Only children that reply in time complete a round trip, but that does not move the low end.
- `failure_rate` is the share of the link's tries that were lost. Delay is no evidence of that.
- `transfer_jitter_ms` is what the mean download takes beyond clean / (1 - p). Every download is
  timed, also that of work which is then cancelled, so this mean is not biased towards the quick.
- Where a link has a rate, the times describe only what that does not explain.

The rate comes from samples of the kind "down" or "up". Each is a stretch in which the sender waited
for nothing but the link. `done` counts its own bytes, and `shared` those of all who share the link,
so queueing does not lower the rate.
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
from device_agents.scheduling.tuning import SPEED_CHANGE
from hgc_fl.planning import tuning
from hgc_fl.planning.estimators.series import History, faded_mean, floor, level_start
from hgc_fl.planning.model.delays import Rates, Times
from hgc_fl.planning.model.profile import GatewayProfile, Profile

LINK_KINDS = ("down", "up", "model", "reply", "tries")
"""The kinds of sample that give a link's rate, its messages' sizes, and its losses."""

_MIN_TRANSFER_MS = 1e-3
"""Keeps an estimate positive after a rate's part has been taken off."""


class RateEffect(NamedTuple):
    """How a link's limited rate shows in its timed transfers, so that it is not counted twice."""

    queueing_ms: float = 0.0
    """Up to this much of a download's delay is steady queueing, and no jitter."""
    correction_ms: float = 0.0
    """To be added to the mean of one transfer."""


def link_timings(history: History, device: str, rate: RateEffect) -> dict[str, float]:
    """Return a link's `transfer_ms`, `failure_rate` and `transfer_jitter_ms`, as far as measured.

    The link is that between `device` and its parent. `rate` says how much of the measured times is
    due to limited bandwidth, which the model counts separately and which is left out here.
    """
    samples = history.get((device, "download"), ())
    downloads = np.array([sample.ms for sample in samples if sample.kind == "download"])
    trips = np.array([sample.ms for sample in history.get((device, "trip"), ())])
    if not len(downloads):
        if not len(trips):
            return {}
        return {"transfer_ms": max(floor(trips) / 2 + rate.correction_ms, _MIN_TRANSFER_MS)}

    current = downloads[level_start(downloads) :]
    outages = sum(sample.kind == "outage" for sample in samples[-len(current) :])
    unbroken = len(current) / (len(current) + outages)
    lost = _loss_rate(history.get((device, "tries"), ()))
    arriving = max(unbroken * (1 - lost), 1 - tuning.MAX_FAILURE_RATE)

    mean, clean = faded_mean(current) / unbroken, max(floor(current), _MIN_TRANSFER_MS)
    transfer = _clean_transfer_ms(clean, trips, level_is_new=len(current) < len(downloads))
    usual = max(clean, min(mean * arriving, clean + rate.queueing_ms))
    transfer += usual - clean
    if len(current) < tuning.ENOUGH_SAMPLES:
        transfer = min(transfer, SPEED_CHANGE * mean * arriving)
    return {
        "transfer_ms": max(transfer + arriving * rate.correction_ms, _MIN_TRANSFER_MS),
        "failure_rate": 1 - arriving,
        "transfer_jitter_ms": max(mean - usual / arriving, 0.0),
    }


def _clean_transfer_ms(clean_download_ms: float, trips: Times, level_is_new: bool) -> float:
    """Return the one-way time of a transfer that nothing delays: half of a quick round trip.

    `trips` are the round trips in ms, the oldest first. They time both directions, but an undelayed
    one needs two undelayed transfers. So `clean_download_ms`, the time of an undelayed download, is
    taken where trips are too few, or where they predate a lasting change in the download times.
    `level_is_new` says that there has been such a change.
    """
    if not len(trips):
        return clean_download_ms
    half_trip = floor(trips[level_start(trips) :]) / 2
    stale = level_is_new and half_trip < clean_download_ms / SPEED_CHANGE
    if stale or (len(trips) < tuning.ENOUGH_SAMPLES and half_trip >= clean_download_ms):
        return clean_download_ms
    return half_trip


def _loss_rate(samples: Sequence[Sample]) -> float:
    """Return the fraction of a link's transmissions that were lost. Recent ones count most.

    Each sample counts the transmissions in `done`, and the lost ones in `failed`.
    """
    counts = [(sample.done, sample.failed) for sample in samples if sample.done > 0]
    if not counts:
        return 0.0
    sent, failed = np.array(counts, float).T
    weights = 0.5 ** ((sent.sum() - np.cumsum(sent)) / tuning.HALF_LIFE_TRIES)
    return float(np.clip(weights @ failed / (weights @ sent), 0, 1))


def with_sizes(profile: Profile, down: int, up: int) -> Profile:
    """Return `profile` with these bytes for a model and a reply, unless it has larger ones."""
    return tuple(
        replace(site, down_bytes=down, up_bytes=up)
        if down > site.down_bytes or up > site.up_bytes
        else site
        for site in profile
    )


def with_rates(history: History, prior: Profile) -> Profile:
    """Return `prior` with the measured bandwidths of its links, and sizes of a model and a reply.

    All sites get the same sizes: the largest reply, and the smallest model, since a site that has
    been idle last saw other models. What is not measured stays as in `prior`.
    """
    sizes = {}
    for key, kind, pick in (("down_bytes", "model", min), ("up_bytes", "reply", max)):
        if found := [s.done for g in prior for s in history.get((g.name, kind), ())[-1:]]:
            sizes[key] = pick(found)
    return tuple(
        replace(
            gateway,
            mbit=_link_mbit(history, gateway.name) or gateway.mbit,
            site_mbit=_site_mbit(history, gateway) or gateway.site_mbit,
            down_bytes=sizes.get("down_bytes", gateway.down_bytes),
            up_bytes=sizes.get("up_bytes", gateway.up_bytes),
        )
        for gateway in prior
    )


def rate_effects(history: History, profile: Profile) -> dict[str, RateEffect]:
    """Return, for every device, how its link's limited bandwidth shows in its timed transfers.

    Messages of several chunks are timed net of the bandwidth, so a worker that is slower than its
    site gets the difference back. Shorter ones are timed whole, so the bandwidth's part is taken
    off.
    """
    found = {}
    for site in profile:
        rates, short = Rates.of(site), site.down_bytes <= CHUNK_BYTES
        names = [device_name(site.name, worker.name) for worker in site.workers]
        if short:
            sharing = sum((name, "download") in history for name in names)
            queue_ms = rates.site_down * (sharing + 1) / 2
            found[site.name] = RateEffect(
                tuning.QUEUE_SHARE * rates.uplink_down, -rates.uplink_down
            )
            found |= dict.fromkeys(names, RateEffect(queue_ms, -queue_ms))
        else:
            found[site.name] = RateEffect(_queueing_ms(rates.uplink_down))
            queueing_ms = _queueing_ms(max(rates.site_down, rates.uplink_down))
            found |= {
                name: RateEffect(queueing_ms, _extra_transfer_ms(history, name, site))
                for name in names
            }
    return found


def _queueing_ms(model_ms: float) -> float:
    """Return how much delay is ordinary queueing on a link that a model occupies for `model_ms`."""
    return max(tuning.QUEUE_SHARE * model_ms, min(model_ms, tuning.ROUTER_QUEUE_MS))


def _latest_transfers(history: History, device: str, way: str) -> list[Sample]:
    """Return a device's latest bandwidth samples in the direction `way`, "down" or "up".

    Those with no time, no bytes, or more bytes of their own than the link carried are left out.
    """
    samples = history.get((device, way), ())[-tuning.RATE_SAMPLES :]
    return [sample for sample in samples if sample.ms > 0 and sample.shared >= sample.done > 0]


def _link_mbit(history: History, device: str) -> float | None:
    """Return the bandwidth between a device and its parent in Mbit/s, or None if it is unmeasured.

    Where the directions differ, their harmonic mean gives the right time for there and back.
    """
    ways = [_latest_transfers(history, device, way) for way in ("down", "up")]
    sizes = [sum(sample.done for sample in samples) for samples in ways]
    rates = [
        _median_mbit(way)
        for way, size in zip(ways, sizes, strict=True)
        if tuning.MAX_DIRECTION_RATIO * size > max(sizes)
    ]
    return harmonic_mean(rates) if rates else None


def _median_mbit(samples: list[Sample]) -> float:
    """Return the samples' median rate in Mbit/s, weighted by their bytes.

    One stall of either end distorts a short stretch most.
    """
    ordered = sorted(samples, key=lambda sample: sample.shared / sample.ms)
    ends = list(accumulate(sample.done for sample in ordered))
    middle = ordered[bisect_right(ends, ends[-1] / 2)]
    return 8e-3 * middle.shared / middle.ms


def _site_mbit(history: History, site: GatewayProfile) -> float | None:
    """Return the bandwidth in Mbit/s that a site's workers share, or None if it is not measured.

    A worker may be slow on its own, so this is the bandwidth that the fastest third reach.
    """
    rates = sorted(
        filter(None, (_link_mbit(history, device_name(site.name, w.name)) for w in site.workers))
    )
    return rates[2 * len(rates) // 3] if rates else None


def _extra_transfer_ms(history: History, worker: str, site: GatewayProfile) -> float:
    """Return how much longer a transfer takes for `worker` than its site's bandwidth explains."""
    extra_ms = []
    for way, size in (("down", site.down_bytes), ("up", site.up_bytes)):
        if site.site_mbit and (samples := _latest_transfers(history, worker, way)):
            idle = [(s.ms - 8e-3 * s.shared / site.site_mbit, s) for s in samples]
            extra = [
                ms * size / s.done if ms > tuning.QUEUE_SHARE * s.ms else 0.0 for ms, s in idle
            ]
            extra_ms.append(median(extra))
    return sum(extra_ms) / len(extra_ms) if extra_ms else 0.0


def link_bytes(model: int, usual: int, reply: int, frozen: float = 0.0) -> tuple[int, int]:
    """Return how many bytes one model and one reply really put on a link, as (down, up).

    All arguments are sizes in bytes. `model` is the whole model, and `reply` a reply as it is sent,
    perhaps quantized. `usual` is that reply with 32 bits, of which `frozen` never change, and so
    are not sent. A model of more than one chunk is taken to shrink by quantization as the reply
    does.
    """
    ratio = reply / usual if usual else 1.0

    def carried(size: float, share: float) -> int:
        """Return `size` bytes less the frozen ones, which quantization has shrunk to `share`."""
        return round(max(size - share * frozen, min(size, 2 * CHUNK_BYTES)))

    shrunk = min(ratio, 1.0) if model > CHUNK_BYTES else 1.0
    return carried(shrunk * model, shrunk), carried(reply, ratio)
