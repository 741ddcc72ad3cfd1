"""The paper's schemes for shards that may not leave their site, or their device.

A code needs the same number of replicas of every shard of its layer. So one shard that stays in its
site leaves the gateways' layer uncoded, and one that stays on its device does that to its site.
"""

from collections import Counter

from device_agents.protocol.names import gateway_of, worker_of
from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import apportion
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.profile import GatewayProfile, Profile, ShardFacts
from hgc_fl.planning.planners.uncoded import plain_layer


def confined_code(
    profile: Profile, shards: int, worker_stragglers: int, family: str, facts: ShardFacts
) -> HierarchicalCode:
    """Return a gradient code with loads as equal as shards tied to a site or a worker allow.

    `shards` is the number of shards, `facts` says where each may go, and `family` is the kind of
    code, "roots" or "repetition". The code survives no lost gateway, and `worker_stragglers` lost
    workers in each site that has no shard tied to a worker.
    """
    wanted = [shard for shard in range(shards) if shard not in facts.left_out]
    scopes = {shard: gateway_of(facts.scope(shard)) for shard in wanted}
    shares = _spread_evenly(scopes, {site.name: len(site.workers) for site in profile})
    sites = (
        _site_layer(g, own, worker_stragglers, family, facts)
        for g, own in zip(profile, shares, strict=True)
    )
    return HierarchicalCode(plain_layer(shares), tuple(sites))


def _site_layer(
    site: GatewayProfile, shards: list[int], stragglers: int, family: str, facts: ShardFacts
) -> Layer:
    """Return a gradient code of `shards` over a site's workers, with equal loads.

    It is of the kind `family`, and survives the loss of `stragglers` workers, or of all but one. If
    `facts` ties a shard to one worker, each shard is computed only once instead.
    """
    bound = {shard: worker_of(facts.scope(shard)) for shard in shards}
    size, count = len(site.workers), len(shards)
    if not shards or any(bound.values()):
        return plain_layer(_spread_evenly(bound, {worker.name: 1 for worker in site.workers}))
    loads = apportion(count * min(stragglers + 1, size), [1] * size, [count] * size)
    return Layer.build(shards, loads.tolist(), family)


def _spread_evenly(bound: dict[int, str], sizes: dict[str, int]) -> list[list[int]]:
    """Return each node's shards: those bound to it, and free ones in proportion to its size.

    The nodes are the sites or workers named in `sizes`, which has their weights, and the result is
    in that order. `bound` has each shard's node, or "" for a shard that may go anywhere.
    """
    owners, loads = dict(bound), Counter(bound.values())
    for shard in (shard for shard, node in bound.items() if not node):
        owners[shard] = min(sizes, key=lambda node: (loads[node] + 1) / sizes[node])
        loads[owners[shard]] += 1
    return [sorted(k for k, owner in owners.items() if owner == node) for node in sizes]
