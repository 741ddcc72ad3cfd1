"""A plan as the messages that hand it out, and the shards that devices then ask for."""

import hashlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import (
    Assign,
    Fetch,
    Job,
    Member,
    Piece,
    ShardFile,
    Source,
    Term,
)
from device_agents.protocol.names import worker_of
from device_agents.roles.gateway import files_for
from device_agents.shards.store import PIECE_BYTES
from device_agents.sums.code import held_by
from device_agents.version import REVISION
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.plan import Plan
from hgc_fl.server.device_data import DeviceData


class ShardStore:
    """What gateways may fetch: the server's packed shards, or its copies of data `on_devices`.

    A Flower app that loads its own data has neither.
    """

    def __init__(
        self,
        count: int = 0,
        shard: Callable[[int], Arrays] = lambda _: {},
        on_devices: DeviceData | None = None,
    ) -> None:
        self.on_devices = on_devices
        packed = [pack(shard(index)) for index in range(count)]
        self.files = tuple(
            ShardFile(index, hashlib.sha256(data).hexdigest(), len(data))
            for index, data in enumerate(packed)
        )
        self._data = {file.digest: data for file, data in zip(self.files, packed, strict=True)}

    def piece(self, request: Fetch) -> Piece | None:
        if self.on_devices:
            return self.on_devices.store.piece(request)
        data = memoryview(self._data.get(request.digest, b""))
        if not 0 <= request.offset < len(data):
            return None
        return Piece(request.digest, request.offset, data[request.offset :][:PIECE_BYTES])


@dataclass(frozen=True)
class Assignment:
    """`own` tells the server how to decode, and `parts` tell each gateway."""

    own: Assign
    parts: dict[str, Assign]

    def with_sources(
        self,
        sources_for: Callable[[Collection[int]], tuple[Source, ...]],
        keep_for: Callable[[str], tuple[str, ...]],
    ) -> "Assignment":
        """Tell each site where its shards were born, and whose data it may go on holding."""
        parts = {
            site.name: replace(
                self.parts[site.name], sources=sources_for(held_by(site)), keep=keep_for(site.name)
            )
            for site in self.own.members
        }
        return Assignment(self.own, parts)


def assignment(
    plan: Plan, plan_id: int, job: Job, files: tuple[ShardFile, ...], pinned: bool = False
) -> Assignment:
    def member(device: str, layer: Layer, node: int, terms: Mapping[int, float]) -> Member:
        group = next((g for g, group in enumerate(layer.groups) if node in group.nodes), -1)
        row = tuple(Term(shard, c, 0.0) for shard, c in terms.items())
        return Member(worker_of(device) or device, group, row, plan.standby.get(device, ()))

    everything = tuple(Term(shard, 1.0, 0.0) for shard in plan.top.shards)
    common = Assign(plan_id, job, everything, hands_on=plan.hands_on, costs=plan.costs)
    common = replace(common, revision=REVISION, balances=plan.deals and not pinned, pinned=pinned)
    gateways, parts = [], {}
    for i, (site, layer) in enumerate(zip(plan.profile, plan.sites, strict=True)):
        gateways.append(gateway := member(site.name, plan.top, i, plan.code.coefficients(i)))
        workers = enumerate(plan.workers[i])
        parts[site.name] = replace(
            common,
            name=site.name,
            terms=gateway.terms,
            files=files_for(gateway, files),
            members=tuple(member(w, layer, j, plan.code.coefficients(i, j)) for j, w in workers),
            quorum=layer.quorum,
            standby=gateway.standby,
            stands_by=plan.hands_on and len(plan.profile) > 1,
        )
    return Assignment(replace(common, members=tuple(gateways), quorum=plan.top.quorum), parts)
