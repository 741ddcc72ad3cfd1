"""Fits the runtime model to observed durations.

`link_timings.py` fits each link, and `compute_timings.py` each worker's speed.
Samples fade with age, and are dropped at once when a series has plainly changed its level.

When measurements overrule what was known before, and when they call for a new plan.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from device_agents.protocol.messages import Sample
from device_agents.protocol.names import device_name, is_worker
from hgc_fl.planning.estimators.links import LINK_KINDS, explained, link_timings, with_rates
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

_KEPT = 160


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
    links = {
        name: link_timings(history, name, part) for name, part in explained(history, prior).items()
    }
    gateways = _with_defaults({g.name: links[g.name] for g in prior})
    workers = _with_defaults(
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


def _with_defaults(found: dict[str, dict[str, float]]) -> dict[str, dict[str, Any]]:
    keys = {key for timings in found.values() for key in timings}
    defaults = {
        key: float(np.quantile([t[key] for t in found.values() if key in t], 0.75)) for key in keys
    }
    return {device: defaults | timings for device, timings in found.items()}


_Linked = TypeVar("_Linked", GatewayProfile, WorkerProfile)

_ENOUGH = 20
"""With fewer samples than this, a mean says less than the fleet file or the last run does."""

_MOVED = 1.15
_MATTERS = 0.04
"""A device's time has drifted if it has moved by that factor, and by this part of a round."""


def blend_with_prior(measured: Profile, known: Profile, history: History) -> Profile:
    """Return `measured`, with what was `known` wherever a few samples do not contradict that."""

    def count(device: str, kind: str) -> int:
        return len(history.get((device, kind), ()))

    def link(device: str, new: _Linked, old: _Linked) -> _Linked:
        plausible = old.transfer_ms / 1.5 <= new.transfer_ms <= 3 * mean_transfer_ms(old) + 5
        if _stands(count(device, "download"), plausible):
            return replace(new, **{key: getattr(old, key) for key in LINK_TIMINGS})
        return new

    def worker(device: str, new: WorkerProfile, old: WorkerProfile) -> WorkerProfile:
        plausible = old.shard_ms / _MOVED <= new.shard_ms <= _MOVED * old.shard_ms + old.jitter_ms
        if _stands(count(device, "compute"), plausible):
            new = replace(new, shard_ms=old.shard_ms, jitter_ms=old.jitter_ms)
        return link(device, new, old)

    sites = []
    for new, old in zip(measured, known, strict=True):
        pairs = zip(new.workers, old.workers, strict=True)
        workers = tuple(worker(device_name(new.name, w.name), w, before) for w, before in pairs)
        sites.append(replace(link(new.name, new, old), workers=workers))
    return tuple(sites)


def has_drifted(now: Profile, before: Profile, plan: Plan) -> bool:
    """Say whether a busy device has changed much since `before`, or an idle one has got faster."""
    old, new = _times_ms(before, plan), _times_ms(now, plan)
    for device, ms in new.items():
        low, high = sorted((ms, old[device]))
        moved = high > max(_MOVED * low, low + _MATTERS * plan.mean_round_ms + 1)
        if moved and (device in plan.computing or ms == low):
            return True
    return False


def _stands(samples: int, plausible: bool) -> bool:
    """One sample may be a stall, so it takes two to contradict."""
    return samples < (_ENOUGH if plausible else 2)


def _times_ms(profile: Profile, plan: Plan) -> dict[str, float]:
    times = {}
    for gateway in profile:
        times[gateway.name] = 2 * mean_transfer_ms(gateway) + sum(Rates.of(gateway))
        for worker in gateway.workers:
            device = device_name(gateway.name, worker.name)
            load = plan.load(plan.computing.get(device, ())) or 1.0
            times[device] = 2 * mean_transfer_ms(worker) + worker.jitter_ms + load * worker.shard_ms
    return times
