"""The devices that have `data`, and the shards that each one's is cut into."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeVar

from device_agents.kit.settings import GatewaySettings, WorkerSettings
from device_agents.protocol.names import gateway_of
from hgc_fl.coding.allocation import apportion
from hgc_fl.fleet.fleet import Fleet
from hgc_fl.fleet.tables import Board
from hgc_fl.planning.model.profile import ShardFacts

_Settings = TypeVar("_Settings", bound=WorkerSettings | GatewaySettings)

_WEIGHT_OF_A_WORKER = 720
"""Weights are whole numbers, and this one divides evenly among most numbers of sources."""


@dataclass(frozen=True)
class DataSource:
    """A device's own data: where it is, how far it may be shared, and which shards it becomes."""

    device: str
    path: str
    share: str
    node_config: dict[str, Any]
    shards: range

    @property
    def scope(self) -> str:
        """The device or site that its replicas must stay in, or "" if they may go anywhere."""
        return {"device": self.device, "site": gateway_of(self.device)}.get(self.share, "")


def sources_of(fleet: Fleet) -> list[DataSource]:
    """Return the devices that have `data`, with their shards, in the order of those.

    Shards are divided in proportion to the workers that each source has to itself, and each gets at
    least one. The data's size does not count, so one device's new data never changes another's
    shards, and no device has to be up for them to be known.
    """
    boards = {d: fleet.boards[d] for d in fleet.data_order or fleet.boards if fleet.boards[d].data}
    if not boards:
        return []
    sites = [gateway_of(device) for device in boards]
    weights = [
        _WEIGHT_OF_A_WORKER
        if board.share == "device"
        else _WEIGHT_OF_A_WORKER * len(fleet.workers[site]) // sites.count(site)
        for board, site in zip(boards.values(), sites, strict=True)
    ]
    counts = apportion(fleet.shards, weights, [fleet.shards] * len(boards)).tolist()
    while 0 in counts:
        counts[counts.index(max(counts))] -= 1
        counts[counts.index(0)] = 1
    ends = pairwise(accumulate(counts, initial=0))
    return [
        DataSource(device, str(board.data), str(board.share), board.node_config or {}, range(*span))
        for (device, board), span in zip(boards.items(), ends, strict=True)
    ]


def homes_of(fleet: Fleet) -> tuple[str, ...]:
    """Return for each shard the device whose data it is. Empty if the server has the data."""
    return tuple(source.device for source in sources_of(fleet) for _ in source.shards)


def reach_of(fleet: Fleet) -> tuple[str, ...]:
    """Return for each shard the `scope` that its replicas must stay in."""
    return tuple(source.scope for source in sources_of(fleet) for _ in source.shards)


def facts_of(fleet: Fleet) -> ShardFacts:
    """Return what the planners need to know of the devices' data: each shard's reach and home."""
    return ShardFacts(reach=reach_of(fleet), computed_by=dict(enumerate(homes_of(fleet))))


def with_data(settings: _Settings, board: Board) -> _Settings:
    """Return an agent's settings with its device's `data` and `share`."""
    changes: dict[str, Any] = {"data": Path(board.data), "share": board.share} if board.data else {}
    return replace(settings, **changes)
