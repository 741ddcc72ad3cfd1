"""Small profiles for the tests of planning. Nothing in them is random unless a test asks."""

from hgc_fl.planning.model.profile import GatewayProfile, WorkerProfile


def worker(name, shard_ms=100, jitter_ms=0, transfer_ms=10, failure_rate=0, max_shards=None):
    return WorkerProfile(name, shard_ms, jitter_ms, transfer_ms, failure_rate, max_shards)


def site(name, *shard_ms, **keys):
    """Return a site with one worker, w0, w1, ..., for each of `shard_ms`."""
    workers = (worker(f"w{j}", ms, **keys) for j, ms in enumerate(shard_ms))
    return GatewayProfile(name, 10, 0, tuple(workers))


def lossy():
    """Return a fleet whose rounds are mostly retried transfers, so that coded replicas pay."""
    return (site("g", *[1] * 6, transfer_ms=50, failure_rate=0.5),)
