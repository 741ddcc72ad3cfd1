"""Estimates the timings of the whole fleet from what a run has measured.

`links.py` fits each link, and `speeds.py` each worker's speed. Samples fade with age, and are
dropped at once when a series has plainly changed its level. This module puts the estimates
together, weighs them against what was known before, and says when they call for a new plan.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from device_agents.protocol.messages import Sample
from device_agents.protocol.names import device_name, is_worker
from device_agents.scheduling.tuning import SPEED_CHANGE
from hgc_fl.planning import tuning
from hgc_fl.planning.estimators.links import LINK_KINDS, link_timings, rate_effects, with_rates
from hgc_fl.planning.estimators.series import History
from hgc_fl.planning.estimators.speeds import compute_timings
from hgc_fl.planning.model.delays import Rates
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import (
    LINK_TIMINGS,
    GatewayProfile,
    Profile,
    WorkerProfile,
    mean_transfer_ms,
)

_Linked = TypeVar("_Linked", GatewayProfile, WorkerProfile)


class Observations:
    """The latest timing samples of each device, by kind. `count` is how many were ever added."""

    def __init__(self) -> None:
        self.count = 0
        self._series: dict[tuple[str, str], deque[Sample]] = defaultdict(
            lambda: deque(maxlen=tuning.SAMPLES_KEPT)
        )

    def add(self, samples: Iterable[Sample], prefix: str = "") -> None:
        """Store timing samples, skipping any with a negative time or of an unknown kind.

        `prefix`, such as "lab/", is put before each sample's device name.
        """
        for sample in samples:
            kind = "download" if sample.kind == "outage" else sample.kind
            if sample.ms >= 0 and kind in ("download", "trip", "compute", *LINK_KINDS):
                self._series[prefix + sample.device, kind].append(sample)
                self.count += 1

    @property
    def has_compute_samples(self) -> bool:
        """Whether any worker's computing has been timed yet, and not only links."""
        return any(kind == "compute" for _, kind in self._series)

    def snapshot(self) -> History:
        """Return a copy of the samples, which another thread may read."""
        return {key: tuple(series) for key, series in self._series.items()}


def estimate(history: History, prior: Profile) -> Profile:
    """Return the profile `prior` with each device's timings estimated from its samples.

    A device that has not been measured is taken to be slower than three in four of its peers.
    `prior`'s own timings stand only where no peer has been measured either.
    """
    prior = with_rates(history, prior)
    links = {
        name: link_timings(history, name, part)
        for name, part in rate_effects(history, prior).items()
    }
    gateways = _filled_from_peers({g.name: links[g.name] for g in prior})
    workers = _filled_from_peers(
        {n: links[n] | compute_timings(history, n) for n in links if is_worker(n)}
    )
    return tuple(
        replace(
            gateway,
            workers=tuple(
                replace(w, **workers[device_name(gateway.name, w.name)]) for w in gateway.workers
            ),
            **gateways[gateway.name],
        )
        for gateway in prior
    )


def _filled_from_peers(found: dict[str, dict[str, float]]) -> dict[str, dict[str, Any]]:
    """Return each device's timings, with any that it lacks set to the others' upper quartile.

    `found` has the measured timings of each device by name, such as "transfer_ms".
    """
    keys = {key for timings in found.values() for key in timings}
    defaults = {
        key: float(
            np.quantile([t[key] for t in found.values() if key in t], tuning.UNMEASURED_QUANTILE)
        )
        for key in keys
    }
    return {device: defaults | timings for device, timings in found.items()}


def blend_with_prior(measured: Profile, known: Profile, history: History) -> Profile:
    """Return `measured`, but with the `known` timings of devices that have too few samples.

    `known` comes from the fleet file or an earlier run, and `history` has the samples behind
    `measured`. A few samples overrule `known` only if they plainly contradict it.
    """

    def count(device: str, kind: str) -> int:
        return len(history.get((device, kind), ()))

    def blend_link(device: str, new: _Linked, old: _Linked) -> _Linked:
        """Return `new` with the link timings of `old`, unless enough samples overrule those."""
        most_ms = tuning.PLAUSIBLE_TRANSFER_FACTOR * mean_transfer_ms(old)
        most_ms += tuning.PLAUSIBLE_TRANSFER_SLACK_MS
        plausible = old.transfer_ms / SPEED_CHANGE <= new.transfer_ms <= most_ms
        if _prior_stands(count(device, "download"), plausible):
            return replace(new, **{key: getattr(old, key) for key in LINK_TIMINGS})
        return new

    def blend_worker(device: str, new: WorkerProfile, old: WorkerProfile) -> WorkerProfile:
        """Return `new` with the speed and link of `old`, each unless enough samples overrule it."""
        most_ms = tuning.DRIFT_FACTOR * old.shard_ms + old.jitter_ms
        plausible = old.shard_ms / tuning.DRIFT_FACTOR <= new.shard_ms <= most_ms
        if _prior_stands(count(device, "compute"), plausible):
            new = replace(new, shard_ms=old.shard_ms, jitter_ms=old.jitter_ms)
        return blend_link(device, new, old)

    sites = []
    for new, old in zip(measured, known, strict=True):
        pairs = zip(new.workers, old.workers, strict=True)
        workers = tuple(
            blend_worker(device_name(new.name, w.name), w, before) for w, before in pairs
        )
        sites.append(replace(blend_link(new.name, new, old), workers=workers))
    return tuple(sites)


def has_drifted(latest: Profile, before: Profile, plan: Plan) -> bool:
    """Return whether the `latest` timings differ enough from `before` to be worth a new plan.

    They do if a device that is busy under `plan` has become clearly slower or faster, or an idle
    one clearly faster: by `DRIFT_FACTOR`, and by a noticeable part of a round.
    """
    old, new = _device_times_ms(before, plan), _device_times_ms(latest, plan)
    for device, ms in new.items():
        low, high = sorted((ms, old[device]))
        noticeable_ms = low + tuning.DRIFT_SHARE_OF_ROUND * plan.mean_round_ms + 1
        moved = high > max(tuning.DRIFT_FACTOR * low, noticeable_ms)
        if moved and (device in plan.computing or ms == low):
            return True
    return False


def _prior_stands(samples: int, plausible: bool) -> bool:
    """Return whether a timing from the fleet file or an earlier run outweighs the measured one.

    `samples` is the number of measurements, and `plausible` says whether they roughly agree with
    the earlier timing. If not, it gives way much sooner, though never to one sample, which may be a
    stall.
    """
    return samples < (tuning.ENOUGH_SAMPLES if plausible else tuning.SAMPLES_TO_CHANGE)


def _device_times_ms(profile: Profile, plan: Plan) -> dict[str, float]:
    """Return each device's own mean time in a round of `plan`: its transfers and its computing.

    An idle worker is timed with one shard.
    """
    times = {}
    for gateway in profile:
        times[gateway.name] = 2 * mean_transfer_ms(gateway) + sum(Rates.of(gateway))
        for worker in gateway.workers:
            device = device_name(gateway.name, worker.name)
            load = plan.load(plan.computing.get(device, ())) or 1.0
            times[device] = 2 * mean_transfer_ms(worker) + worker.jitter_ms + load * worker.shard_ms
    return times
