"""Gives an agent's rounds, and the user's code, access to the data on this device."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from device_agents.compute.states import States
from device_agents.protocol.arrays import Arrays, unpack
from device_agents.protocol.messages import Assign, Attachments, Work
from device_agents.shards import CacheError
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.local.rows import Shard
from device_agents.shards.preparing.preparation import Preparation


class LocalData:
    """A device's shards, and the `context.state` of partitions whose data may not leave it."""

    def __init__(self, keeper: Keeper) -> None:
        self.keeper = keeper
        self._states = States(keeper)

    def want(self, plans: Collection[Assign]) -> None:
        """Fetch and keep the data that these plans need."""
        self.keeper.want(plans)

    def lacking(self, assign: Assign) -> int:
        """Return how many bytes of the plan's data have yet to arrive."""
        return self.keeper.lacking(assign)

    def withheld(self, plan: Assign, work: Work, attachments: Attachments) -> Attachments:
        """Return a reply's attachments, without any `context.state` that must stay on this device.

        Such a state is stored here, and its digest is sent instead. The attachments are by
        partition.
        """
        return self._states.withheld(plan, work, attachments)

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return the work's attachments, with each stored `context.state` back for its digest."""
        return self._states.restored(plan, attachments)

    def partitions(self, assign: Assign) -> dict[int, tuple[Path, dict[str, Any]]]:
        """Return the path and the node config of each of a Flower app's partitions."""
        return {s.shard: (self.keeper.path_of(s), json.loads(s.config)) for s in assign.sources}

    def shards(self, assign: Assign) -> Mapping[int, Arrays | Shard]:
        """Return the plan's shards for gradient training, by number."""
        store = self.keeper.store
        if not assign.job.data:
            return {file.shard: unpack(store.view(file.digest)) for file in assign.files}
        preparation, found = Preparation.from_text(assign.job.data), {}
        for source in assign.sources:
            if not (listing := store.listing(source.digest)):
                raise CacheError(f"its replica of the data of {source.home} has been deleted")
            found[source.shard] = Shard(listing, store, preparation)
        return found
