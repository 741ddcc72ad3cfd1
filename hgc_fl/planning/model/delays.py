"""The runtime model of the paper's Section IV-A, sampled for many rounds at once.

A transfer takes `transfer_ms` times a geometric number of tries. A worker with D shards computes
for `shard_ms * D` plus an exponential jitter. A layer waits for all but its s slowest nodes.
A link may have such a jitter too, for all delay that is not a repeated try.

Where a link has a rate, its time comes on top. A gateway passes a model on as it arrives, to one
busy worker after another, and their replies share the site's link. `rounds.py` puts whole rounds
together from these delays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgc_fl.planning import tuning
from hgc_fl.planning.model.profile import GatewayProfile, Profile, WorkerProfile, mean_transfer_ms
from hgc_fl.planning.model.shared_link import summed_ms

Times = NDArray[np.float64]
"""Durations, with one row for each sampled round."""

MIN_SHARD_MS = 1e-6
"""Takes the place of a `shard_ms` of 0, so that a speed can be divided by it."""


class Rates(NamedTuple):
    """How many ms one model (down) or one reply (up) occupies a site's uplink and local link.

    A link with no known rate has 0.
    """

    uplink_down: float
    uplink_up: float
    site_down: float
    site_up: float

    @classmethod
    def of(cls, site: GatewayProfile) -> Self:
        """Return how many ms a model, and a reply, occupy a site's uplink and its local link.

        Each is the message's size over the link's bandwidth, or 0 if that is unknown.
        """
        rates, sizes = (site.mbit, site.site_mbit), (site.down_bytes, site.up_bytes)
        return cls(*(8e-3 * size / mbit if mbit else 0.0 for mbit in rates for size in sizes))


@dataclass(frozen=True)
class SiteDelays:
    """Sampled delays of one site, in ms. They do not depend on the plan.

    `download` and `upload` are the uplink's transfers in each round.
    """

    profile: GatewayProfile
    download: Times
    upload: Times
    overhead: Times
    """Rounds x workers: both transfers and the jitter."""
    inbound: Times
    """The first of those transfers alone. A backup task needs none, as the model is there."""

    @cached_property
    def shard_ms(self) -> Times:
        """Each worker's time for one typical shard."""
        return np.array([worker.shard_ms for worker in self.profile.workers])

    def workers_ms(self, loads: ArrayLike, rough: bool = False) -> Times:
        """Return when each worker's reply is back at the gateway (sampled rounds x workers).

        `loads` is each worker's number of typical shards, or one number for all. The time that the
        uplink's limited bandwidth adds is in here too, since it overlaps that of the site's link.
        `rough` asks for a quicker approximation of the shared link, for use in searches.
        """
        loads = np.broadcast_to(loads, self.overhead.shape[1:])
        times: Times = self.overhead + self.shard_ms * loads
        rates = Rates.of(self.profile)
        if not any(rates) or not (loads > 0).any():
            return times
        busy = np.argsort(-loads, kind="stable")[: (loads > 0).sum()]
        turns = np.arange(1, len(busy) + 1)
        done = times[:, busy] + np.maximum(rates.uplink_down, turns * rates.site_down)
        order = np.argsort(done, axis=1)
        starts = np.take_along_axis(done, order, axis=1)
        summed = summed_ms(starts, rates.site_up, rates.uplink_up, rough)
        np.put_along_axis(done, order, summed, axis=1)
        times[:, busy] = done
        return times


Delays = dict[str, SiteDelays]
"""Each site's sampled delays, by the name of its gateway."""


def transfers_ms(
    rng: np.random.Generator, links: Sequence[GatewayProfile | WorkerProfile], rounds: int
) -> Times:
    """Draw the time of one transfer over each link, with retries and jitter (rounds x links).

    `rounds` is the number of draws. Drawing by inversion keeps the samples of two similar profiles
    close to each other.
    """
    failure = np.array([max(link.failure_rate, 1e-300) for link in links])
    tries = 1 + np.floor(rng.standard_exponential((rounds, len(links))) / -np.log(failure))
    times: Times = tries * [link.transfer_ms for link in links]
    (own,) = rng.spawn(1)  # So that a link's jitter leaves all other draws as they were.
    if any(jitters := [link.transfer_jitter_ms for link in links]):
        times += own.standard_exponential(times.shape) * jitters
    return times


def sample_delays(profile: Profile, rounds: int | None = None, seed: int = 0) -> Delays:
    """Draw each site's random transfer times and jitter for `rounds` simulated rounds.

    None means 40,000 rounds, or fewer for a large fleet.
    """
    count = sum(len(gateway.workers) for gateway in profile)
    rounds = rounds or int(np.clip(tuning.REPORT_DELAYS // max(count, 1), *tuning.REPORT_ROUNDS))
    rng = np.random.default_rng(seed % 2**64)
    delays = {}
    for gateway in profile:
        workers = gateway.workers
        jitter = rng.standard_exponential((rounds, len(workers))) * [w.jitter_ms for w in workers]
        inbound = transfers_ms(rng, workers, rounds)
        overhead = jitter + inbound + transfers_ms(rng, workers, rounds)
        download, upload = transfers_ms(rng, [gateway, gateway], rounds).T
        delays[gateway.name] = SiteDelays(gateway, download, upload, overhead, inbound)
    return delays


def mean_delays(profile: Profile) -> Delays:
    """Return one round's delays, with every transfer at its mean time and no worker's jitter."""
    delays = {}
    for gateway in profile:
        link = np.array([mean_transfer_ms(gateway)])
        inbound = np.array([[mean_transfer_ms(worker) for worker in gateway.workers]])
        delays[gateway.name] = SiteDelays(gateway, link, link, 2 * inbound, inbound)
    return delays


def all_but(times: Times, stragglers: int) -> Times:
    """Return when all nodes but the slowest have finished, leaving out `stragglers` of them.

    The last axis of `times` has the nodes' finishing times.
    """
    if stragglers == 0:
        latest: Times = times.max(axis=-1)
        return latest
    return np.sort(times, axis=-1)[..., -1 - stragglers]


def limit_ms(delays: Delays, shards: int) -> float:
    """Return a lower bound on the mean round time of any plan for this number of `shards`.

    It is the mean round if the sampled `delays` were known beforehand and work could be split at
    will. The links' rates are left out.
    """
    sites = list(delays.values())
    starts = np.hstack([site.overhead + (site.download + site.upload)[:, None] for site in sites])
    speeds = 1 / np.maximum(np.concatenate([site.shard_ms for site in sites]), 1e-9)
    order = np.argsort(starts, axis=1)
    starts, speeds = np.take_along_axis(starts, order, axis=1), speeds[order]
    finish = (shards + np.cumsum(starts * speeds, axis=1)) / np.cumsum(speeds, axis=1)
    return float(finish.min(axis=1).mean())
