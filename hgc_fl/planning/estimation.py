"""Fits the runtime model to observed durations.

`link_timings.py` fits each link, and `compute_timings.py` each worker's speed.
Samples fade with age, and are dropped at once when a series has plainly changed its level.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from device_agents.protocol.messages import Sample
from device_agents.protocol.names import device_name, is_worker
from hgc_fl.planning.compute_timings import compute_timings
from hgc_fl.planning.link_timings import link_timings
from hgc_fl.planning.profile import Profile
from hgc_fl.planning.rates import LINK_KINDS, explained, with_rates
from hgc_fl.planning.series import History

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
