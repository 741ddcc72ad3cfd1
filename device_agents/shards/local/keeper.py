"""Looks after the data on one device: its own, copies of others', and the server's shards.

What a device gives away follows from its own kit and its workers', never from what it is asked:

    a worker serves its gateway     its own data, if its share is "site" or "fleet"
    a gateway serves its workers    all that it has
    a gateway serves the server     its own data and its workers', if their share is "fleet"

A gateway copies what its workers share before it reports that data to the server. So whatever the
server plans with outlives the board that it was born on.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Callable

from device_agents.kit.settings import MEGABYTE, GatewaySettings, WorkerSettings
from device_agents.protocol.messages import (
    APP,
    Assign,
    Fetch,
    Incoming,
    Inventory,
    Piece,
    Source,
    Survey,
)
from device_agents.protocol.ports import PARENT, Clock, Send
from device_agents.shards import CacheError
from device_agents.shards.fetching import Fetcher, Wish
from device_agents.shards.listing import Entry, Listing
from device_agents.shards.local import SHARES, narrowest
from device_agents.shards.local.inventory import Stock, Stocktaking
from device_agents.shards.store import Store, piece_of

log = logging.getLogger(__name__)

Offload = Callable[[Callable[[], Callable[[], None]]], None]
"""Runs a step on another thread, and then what that returns on this one."""


class Keeper:
    """A worker's. Call `advance` regularly and after `receive`, and soon again if it says so."""

    _parents_reach = "site"

    def __init__(
        self,
        settings: WorkerSettings | GatewaySettings,
        send: Send,
        clock: Clock,
        offload: Offload,
        busy: Callable[[], bool] = lambda: False,
    ) -> None:
        site = f"{settings.gateway}/" if isinstance(settings, WorkerSettings) else ""
        self.name = site + settings.name
        self.store = Store(settings.cache)
        self._settings, self._send, self._clock, self._offload = settings, send, clock, offload
        self._fetcher = Fetcher(self.store, send, clock, busy)
        self._survey, self._request = 0, json.loads("{}")
        self._taking: Stocktaking | None = None
        self._stock: Stock | None = None
        self._planned: dict[str, Wish] = {}
        self._own_for_app: set[str] = set()
        self._homes: frozenset[str] | None = None
        self._served: dict[str, dict[str, Path]] = {}
        """The files that may be given to the parent, by the device that they were born on."""
        self._tidied: set[str] = set()

    @property
    def whole(self) -> int:
        """How many of the wanted shards are here."""
        return len(self._fetcher.complete)

    def receive(self, peer: str, message: Incoming) -> None:
        """Take one of the messages about data, from the parent or a worker."""
        if isinstance(message, Survey) and peer == PARENT:
            self._take_survey(message)
        elif isinstance(message, Piece):
            self._fetcher.receive(peer, message)
        elif isinstance(message, Fetch) and peer == PARENT:
            paths = (files.get(message.digest) for files in self._served.values())
            if piece := piece_of(next(filter(None, paths), None), message):
                self._send(PARENT, piece)
            else:
                log.warning("refused %s, which the kits do not let leave", message.digest[:12])

    def advance(self) -> bool:
        more = self._fetcher.advance()
        if not self._taking and self._fetcher.complete.issuperset(self._wishes()):
            self._tidy()
        return more

    def want(self, plans: Collection[Assign]) -> None:
        sources = [(plan.job.task == APP, source) for plan in plans for source in self._held(plan)]
        shards = {file.digest: file.size for plan in plans for file in plan.files}
        copies = {s.digest: s.size for _, s in sources if s.home != self.name}
        needed = sum(shards.values()) + sum(copies.values())
        if (room := self._settings.cache_mb * MEGABYTE - needed) < 0:
            raise CacheError(
                f"its shards need {needed >> 20} MB and its cache may hold "
                f"{self._settings.cache_mb} MB; set max-shards, or raise the cache's size"
            )
        self.store.make_room(shards.keys(), room)
        self._own_for_app = {s.digest for app, s in sources if app and s.home == self.name}
        self._planned = {
            source.digest: self._wish(source, app)
            for app, source in sources
            if source.digest not in self._own_for_app
        }
        for plan in plans:
            if files := tuple(Entry("", file.digest, file.size) for file in plan.files):
                size = sum(entry.size for entry in files)
                self._planned[f"plan {plan.plan}"] = Wish(PARENT, size, shards=files)
        if plans:
            self._homes = frozenset(home for plan in plans for home in plan.keep) | {self.name}
            self._tidied.clear()
        self._fetch()

    def lacking(self, assign: Assign) -> int:
        self._fetcher.advance()
        own = f"plan {assign.plan}"
        if error := self._fetcher.errors.get(own):
            raise CacheError(str(error))
        lacking = self._fetcher.lacking(own) if assign.files else 0
        for source in self._held(assign):
            if source.home == self.name and not self._stock:  # It has restarted.
                lacking += 1
            elif source.digest not in self._own_for_app:
                lacking += self._fetcher.lacking(source.digest)
            elif self._stock and source.digest not in self._stock.digests:
                raise CacheError("its data has changed since the run began; start the run again")
            if error := self._fetcher.errors.get(source.digest):
                raise CacheError(f"the data of {source.home}: {error}")
        return lacking

    def path_of(self, source: Source) -> Path:
        """Return where an app on this device finds a partition's data."""
        own = self._settings.data if source.home == self.name else None
        return (own or self.store.copy_of(source.digest)).absolute()

    def confining(self, source: Source) -> str | None:
        """Return a source's home, if what is made from it must not go to this device's parent."""
        listing = self.store.listing(source.digest)
        return listing.home if listing and self._is_confined(listing.home) else None

    def _held(self, plan: Assign) -> Sequence[Source]:
        return plan.sources

    def _is_confined(self, home: str) -> bool:
        return home == self.name and home not in self._served

    def _wish(self, source: Source, app: bool) -> Wish:
        return Wish(None if source.home == self.name else PARENT, source.size, named=app)

    def _wishes(self) -> dict[str, Wish]:
        return self._planned

    def _fetch(self) -> None:
        self._fetcher.want(self._wishes())

    def _take_survey(self, survey: Survey) -> None:
        self._request = json.loads(survey.request)
        if survey.id != self._survey and not self._taking:
            self._survey = survey.id
            self._begin_survey()
        self._answer()

    def _begin_survey(self) -> None:
        asked, data = self._request["devices"].get(self.name), self._settings.data
        self._served.pop(self.name, None)
        self._stock = None
        if asked and not data:
            self._stock = Stock({"error": "its kit names no data; provision it again, and deploy"})
        elif asked and data:
            reading = self._request["reading"]
            self._taking = taking = Stocktaking(
                self.name, data, self.store, reading, asked["shards"]
            )
            self._offload(lambda: partial(self._took, taking.run()))

    def _took(self, stock: Stock) -> None:
        self._taking = None
        self._stock = Stock({**stock.report, "share": self._settings.share}, stock.paths)
        self._offer(self.name, self._stock)
        self._fetch()
        self._answer()

    def _offer(self, home: str, stock: Stock) -> None:
        """Let the parent fetch a stock, if both its device and the fleet file allow that."""
        self._served.pop(home, None)
        if SHARES.index(self._share(home, stock)) >= SHARES.index(self._parents_reach):
            self._served[home] = self._files_of(stock)

    def _share(self, home: str, stock: Stock) -> str:
        asked = self._request["devices"].get(home, {}).get("share", "device")
        return narrowest(stock.report.get("share", "device"), asked)

    def _files_of(self, stock: Stock) -> dict[str, Path]:
        files = {digest: self.store.listing_file(digest) for digest in stock.digests}
        for listing in filter(None, map(self.store.listing, stock.digests)):
            files.update({entry.digest: self.store.file(entry.digest) for entry in listing.entries})
        return {**files, **stock.paths}

    def _answer(self) -> None:
        if self._taking:
            self._tell("", {"progress": self._taking.progress})
        elif self._stock:
            self._tell("", self._stock.report)

    def _tell(self, worker: str, report: Any) -> None:
        if f"{self.name}/{worker}".rstrip("/") not in self._request["have"]:
            self._send(PARENT, Inventory(self._survey, worker, json.dumps(report)))

    def _tidy(self) -> None:
        """Delete the copies that are no longer allowed, and those of data that has changed."""
        listed = {digest for digest, wish in self._wishes().items() if not wish.shards}
        wanted = listed | set(self._stock.digests if self._stock else ())
        if self._homes is None or self._tidied == {*wanted, ""} or not self.store.folder.exists():
            return
        self._tidied, homes = {*wanted, ""}, self._homes
        current = {(x.home, x.edition) for x in filter(None, map(self.store.listing, wanted))}
        renewed = {home for home, _ in current}

        def unwanted(_: str, listing: Listing) -> bool:
            stale = listing.home in renewed and (listing.home, listing.edition) not in current
            return stale or listing.home not in homes

        with suppress(OSError):
            self.store.forget(unwanted)
            self.store.forget_states(homes)
