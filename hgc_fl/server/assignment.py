"""A plan as the messages that hand it out, and the shards that devices then ask for."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import Assign, Fetch, Job, Member, Piece, ShardFile, Term
from device_agents.roles.gateway import files_for
from device_agents.shards.cache import PIECE_BYTES
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.plan import Plan


class ShardStore:
    """The packed shards. A Flower app loads its own data, and has none."""

    def __init__(self, count: int = 0, shard: Callable[[int], Arrays] = lambda _: {}) -> None:
        packed = [pack(shard(index)) for index in range(count)]
        self.files = tuple(
            ShardFile(index, hashlib.sha256(data).hexdigest(), len(data))
            for index, data in enumerate(packed)
        )
        self._data = {file.digest: data for file, data in zip(self.files, packed, strict=True)}

    def piece(self, request: Fetch) -> Piece | None:
        data = memoryview(self._data.get(request.digest, b""))
        if not 0 <= request.offset < len(data):
            return None
        return Piece(request.digest, request.offset, data[request.offset :][:PIECE_BYTES])


@dataclass(frozen=True)
class Assignment:
    """`own` tells the server how to decode, and `parts` tell each gateway."""

    own: Assign
    parts: dict[str, Assign]


def assignment(plan: Plan, plan_id: int, job: Job, files: tuple[ShardFile, ...]) -> Assignment:
    gateways = tuple(
        _member(gateway.name, plan.top, i, plan.code.coefficients(i))
        for i, gateway in enumerate(plan.profile)
    )
    parts = {}
    for i, (gateway, site) in enumerate(zip(gateways, plan.sites, strict=True)):
        workers = tuple(
            _member(worker.name, site, j, plan.code.coefficients(i, j))
            for j, worker in enumerate(plan.profile[i].workers)
        )
        needed = files_for(gateway, files)
        parts[gateway.name] = Assign(plan_id, job, gateway.terms, needed, workers, site.quorum)
    everything = tuple(Term(shard, 1.0, 0.0) for shard in plan.top.shards)
    return Assignment(Assign(plan_id, job, everything, (), gateways, plan.top.quorum), parts)


def _member(name: str, layer: Layer, node: int, coefficients: Mapping[int, complex]) -> Member:
    group = next((g for g, group in enumerate(layer.groups) if node in group.nodes), -1)
    return Member(name, group, tuple(Term(k, c.real, c.imag) for k, c in coefficients.items()))
