"""The runtime model of the paper's Section IV-A, sampled for many rounds at once.

A transfer takes `transfer_ms` times a geometric number of tries. A worker with D shards computes
for `shard_ms * D` plus an exponential jitter. A layer waits for all but its s slowest nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgc_fl.coding.layer import Layer
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import GatewayProfile, Profile, WorkerProfile

Times = NDArray[np.float64]

_SAMPLES = 2_000_000
"""Worker delays that a default sample holds at most, so that large fleets stay quick."""


@dataclass(frozen=True)
class SiteDelays:
    """Sampled delays of one site, in ms. They do not depend on the plan."""

    profile: GatewayProfile
    download: Times
    upload: Times
    overhead: Times
    """Rounds x workers: both transfers and the jitter."""

    @property
    def shard_ms(self) -> Times:
        return np.array([worker.shard_ms for worker in self.profile.workers])

    def workers_ms(self, loads: ArrayLike) -> Times:
        """Return when each worker's reply is back at the gateway (rounds x workers)."""
        times: Times = self.overhead + self.shard_ms * np.asarray(loads)
        return times


Delays = dict[str, SiteDelays]


def transfers_ms(
    rng: np.random.Generator, links: Sequence[GatewayProfile | WorkerProfile], rounds: int
) -> Times:
    """Draw one transfer over each link (rounds x links).

    Drawing by inversion keeps the samples of two similar profiles close to each other.
    """
    failure = np.array([max(link.failure_rate, 1e-300) for link in links])
    tries = 1 + np.floor(rng.standard_exponential((rounds, len(links))) / -np.log(failure))
    times: Times = tries * [link.transfer_ms for link in links]
    return times


def draw(profile: Profile, rounds: int | None = None, seed: int = 0) -> Delays:
    """Sample the delays of `rounds` rounds; by default 40,000, or fewer for a large fleet."""
    count = sum(len(gateway.workers) for gateway in profile)
    rounds = rounds or int(np.clip(_SAMPLES // max(count, 1), 500, 40_000))
    rng = np.random.default_rng(seed % 2**64)
    delays = {}
    for gateway in profile:
        workers = gateway.workers
        jitter = rng.standard_exponential((rounds, len(workers))) * [w.jitter_ms for w in workers]
        overhead = jitter + transfers_ms(rng, workers, rounds) + transfers_ms(rng, workers, rounds)
        download, upload = transfers_ms(rng, [gateway, gateway], rounds).T
        delays[gateway.name] = SiteDelays(gateway, download, upload, overhead)
    return delays


def all_but(times: Times, stragglers: int) -> Times:
    """Return when all but the slowest `stragglers` along the last axis have finished."""
    if stragglers == 0:
        latest: Times = times.max(axis=-1)
        return latest
    return np.sort(times, axis=-1)[..., -1 - stragglers]


def arrivals_ms(plan: Plan, delays: Delays) -> tuple[Times, list[Times]]:
    """Return when each gateway's reply reaches the server, and each worker's its gateway.

    Devices are matched by name. One that `delays` lacks never replies.
    """
    rounds = len(next(iter(delays.values())).download)
    gateways = np.full((rounds, len(plan.profile)), np.inf)
    sites = []
    for i, (gateway, layer) in enumerate(zip(plan.profile, plan.sites, strict=True)):
        times = np.full((rounds, len(gateway.workers)), np.inf)
        sites.append(times)
        if not layer.shards or gateway.name not in delays:
            continue
        site = delays[gateway.name]
        columns = {worker.name: column for column, worker in enumerate(site.profile.workers)}
        for j, worker in enumerate(gateway.workers):
            if (column := columns.get(worker.name)) is not None:
                compute = site.profile.workers[column].shard_ms * layer.loads[j]
                times[:, j] = site.overhead[:, column] + compute
        gateways[:, i] = site.download + _decoded_ms(layer, times, plan.family) + site.upload
    return gateways, sites


def round_ms(plan: Plan, delays: Delays) -> Times:
    """Return the length of each sampled round under `plan`."""
    return _decoded_ms(plan.top, arrivals_ms(plan, delays)[0], plan.family)


def _decoded_ms(layer: Layer, times: Times, family: str) -> Times:
    if family == "repetition" and not layer.quorum:
        first: Times = np.min([times[:, group.nodes].max(axis=1) for group in layer.groups], axis=0)
        return first
    return all_but(times[:, np.flatnonzero(layer.loads)], layer.stragglers)


def limit_ms(delays: Delays, shards: int) -> float:
    """Return the mean round if delays were known beforehand and work could be split at will."""
    sites = list(delays.values())
    starts = np.hstack([site.overhead + (site.download + site.upload)[:, None] for site in sites])
    speeds = 1 / np.maximum(np.concatenate([site.shard_ms for site in sites]), 1e-9)
    order = np.argsort(starts, axis=1)
    starts, speeds = np.take_along_axis(starts, order, axis=1), speeds[order]
    finish = (shards + np.cumsum(starts * speeds, axis=1)) / np.cumsum(speeds, axis=1)
    return float(finish.min(axis=1).mean())
