"""Gives an agent's rounds, and the user's code, access to the data on this device."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from device_agents.compute.states import States
from device_agents.protocol.arrays import Arrays, unpack
from device_agents.protocol.messages import Assign, Attachments, Source, Work
from device_agents.shards import CacheError
from device_agents.shards.listing import Listing
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.local.rows import Shard
from device_agents.shards.local.series_rows import SeriesShard
from device_agents.shards.preparing.preparation import Preparation
from device_agents.tasks.base import SampleSet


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

    def shards(self, assign: Assign) -> Mapping[int, Arrays | SampleSet]:
        """Return the plan's shards for gradient training, by number."""
        store = self.keeper.store
        if not assign.job.data:
            return {file.shard: unpack(store.view(file.digest)) for file in assign.files}
        preparation = Preparation.from_text(assign.job.data)
        found: dict[int, SampleSet] = {}
        for source in assign.sources:
            listing = self._listing(source)
            training = tuple(entry for entry in listing.entries if not entry.layout.get("is_test"))
            if training and "samples" in training[0].layout:
                found[source.shard] = SeriesShard(training[0], store, preparation)
            else:
                found[source.shard] = Shard(replace(listing, entries=training), store, preparation)
        return found

    def test_part(self, assign: Assign, shard: int) -> SampleSet | None:
        """Return the test samples that one of a plan's shards has, or None if it has none here."""
        entries = (e for s in assign.sources if s.shard == shard for e in self._listing(s).entries)
        entry = next((entry for entry in entries if entry.layout.get("is_test")), None)
        return entry and SeriesShard(
            entry, self.keeper.store, Preparation.from_text(assign.job.data)
        )

    def _listing(self, source: Source) -> Listing:
        if not (listing := self.keeper.store.listing(source.digest)):
            raise CacheError(f"its replica of the data of {source.home} has been deleted")
        return listing
