"""Looks after the data on one device: its own, copies of others', and the server's shards.

What a device gives away follows from its own kit and its workers', never from what it is asked:

    a worker serves its gateway     its own data, if its share is "site" or "fleet"
    a gateway serves its workers    all that it has
    a gateway serves the server     its own data and its workers', if their share is "fleet"

A gateway copies what its workers share before it reports that data to the server. So whatever the
server plans with outlives the board that it was born on.

A device whose cache has lost its own rows cuts them again from its files. If those are gone too, it
asks its parent for a copy.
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
from device_agents.protocol.names import device_name
from device_agents.protocol.ports import PARENT, Clock, Send
from device_agents.shards import CacheError, reason
from device_agents.shards.fetching import Fetcher, Wish
from device_agents.shards.listing import Entry, Listing
from device_agents.shards.local import SHARES, narrowest
from device_agents.shards.local.inventory import Order, Stock, Stocktaking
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
        self.name = settings.name
        if isinstance(settings, WorkerSettings):
            self.name = device_name(settings.gateway, settings.name)
        self.store, self.clock = Store(settings.cache), clock
        self.store.clear_incoming("*")
        self._settings, self._send, self._offload = settings, send, offload
        self._fetcher = Fetcher(self.store, send, clock, busy)
        self._survey, self._request = 0, json.loads("{}")
        self._taking: Stocktaking | None = None
        self._stock: Stock | None = None
        self._plans: list[Assign] = []
        self._planned: dict[str, Wish] = {}
        self._repairs = 0
        """How often it has found its own rows lost, under these plans."""
        self._homes: frozenset[str] | None = None
        self._born_on: dict[str, str] = {}
        """The home that each planned listing has named, even if the cache has since lost it."""
        self._served: dict[str, set[str]] = {}
        """The digests that may be given to the parent, by the device that they were born on."""
        self._tidied: object = None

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
            if any(message.digest in digests for digests in self._served.values()):
                self._serve(PARENT, message)
            else:
                log.warning("refused %s, which the kits do not let leave", message.digest[:12])

    def advance(self) -> bool:
        more = self._fetcher.advance()
        if not self._taking and self._homes is not None:
            with suppress(OSError):
                self._tidy(self._homes)
        return more

    def want(self, plans: Collection[Assign]) -> None:
        shards = {file.digest: file.size for plan in plans for file in plan.files}
        sources = (source for plan in plans for source in self._held(plan))
        copies = {source.digest: source.size for source in sources if source.home != self.name}
        needed = sum(shards.values()) + sum(copies.values())
        if (room := self._settings.cache_mb * MEGABYTE - needed) < 0:
            raise CacheError(
                f"its shards need {needed >> 20} MB and its cache may hold "
                f"{self._settings.cache_mb} MB; set max-shards, or raise the cache's size"
            )
        self.store.make_room(shards.keys(), room)
        self._plans, self._repairs = list(plans), 0
        if plans:
            own = [self.name] if self._settings.data else []
            self._homes = frozenset([*own, *(home for plan in plans for home in plan.keep)])
        self._fetch()

    def lacking(self, assign: Assign) -> int:
        self._fetcher.advance()
        own = f"plan {assign.plan}"
        if error := self._fetcher.errors.get(own):
            raise CacheError(reason(error))
        lacking = self._fetcher.lacking(own) if assign.files else 0
        for source in self._held(assign):
            if self._is_original(assign, source):
                continue
            error = self._fetcher.errors.get(source.digest)
            if error and not (source.home == self.name and self._repair(source)):
                raise CacheError(f"the data of {source.home}: {reason(error)}")
            lacking += self._fetcher.lacking(source.digest)
            if listing := self.store.listing(source.digest):
                self._born_on[source.digest] = listing.home
        return lacking

    def path_of(self, source: Source) -> Path:
        """Return where an app on this device finds a partition's data."""
        own = self._settings.data if source.home == self.name else None
        return (own or self.store.copy_of(source.digest)).absolute()

    def confining(self, source: Source) -> str | None:
        """Return a source's home, unless what is made from it is known to be free to go up.

        The plan says where it was born, and so does its listing. Both must allow that.
        """
        listed = self._born_on.get(source.digest)
        if listed is None and source.home != self.name:
            return source.home
        for home in (source.home, listed or source.home):
            if self._is_below(home) and not self._reaches_parent(home, source.share):
                return home
        return None

    def _held(self, plan: Assign) -> Sequence[Source]:
        return plan.sources

    def _is_original(self, plan: Assign, source: Source) -> bool:
        """An app reads this device's own data where that lies, as it is at the time."""
        return plan.job.task == APP and source.home == self.name

    def _is_below(self, home: str) -> bool:
        """Say whether a device's data has come here by another way than from the parent."""
        return home == self.name

    def _share_in_kit(self, home: str) -> str:
        return self._settings.share

    def _reaches_parent(self, home: str, asked: str) -> bool:
        share = narrowest(self._share_in_kit(home), asked)
        return SHARES.index(share) >= SHARES.index(self._parents_reach)

    def _wish(self, source: Source, app: bool) -> Wish:
        from_itself = source.home == self.name and self._repairs < 2
        return Wish(None if from_itself else PARENT, source.size, named=app)

    def _wishes(self) -> dict[str, Wish]:
        wishes = {}
        for plan in self._plans:
            if files := tuple(Entry("", file.digest, file.size) for file in plan.files):
                size = sum(entry.size for entry in files)
                wishes[f"plan {plan.plan}"] = Wish(PARENT, size, shards=files)
            for source in self._held(plan):
                if not self._is_original(plan, source):
                    wishes[source.digest] = self._wish(source, plan.job.task == APP)
        return wishes

    def _fetch(self) -> None:
        self._planned = self._wishes()
        self._fetcher.want(self._planned)

    def _repair(self, source: Source) -> bool:
        """Take the next step to get this device's own rows back, and say whether there is one."""
        if self._taking or not self._stock:  # The survey, which comes again, says how to read.
            return True
        self._repairs += 1
        if self._repairs == 1:
            self._take_stock()
        elif self._repairs == 2 and self._reaches_parent(self.name, source.share):
            self._fetch()
        else:
            return False
        return True

    def _serve(self, peer: str, request: Fetch) -> None:
        piece = self.store.piece(request)
        if not piece and self._stock and request.digest in self._stock.files:
            piece = piece_of(self._stock.files[request.digest], request)
        if piece:
            self._send(peer, piece)

    def _take_survey(self, survey: Survey) -> None:
        self._request = json.loads(survey.request)
        if survey.id != self._survey and not self._taking:
            self._survey = survey.id
            self._begin_survey()
        self._answer()

    def _begin_survey(self) -> None:
        self._served.pop(self.name, None)
        self._stock = None
        if self.name in self._request["devices"]:
            self._take_stock()

    def _take_stock(self) -> None:
        asked, data = self._request["devices"][self.name], self._settings.data
        if not data:
            self._stock = Stock({"error": "its kit names no data; provision it again, and deploy"})
            return
        shared = narrowest(self._settings.share, asked["share"]) != "device"
        spare_bytes = self._settings.cache_mb * MEGABYTE // 4 if shared else 0
        lengths = self._request.get("lengths", {}).get(self.name, ())
        order = Order(self._survey, self._request["reading"], asked["shards"], spare_bytes, lengths)
        self._taking = taking = Stocktaking(self.name, data, self.store, order)
        self._offload(lambda: partial(self._took, taking.run()))

    def _took(self, stock: Stock) -> None:
        self._taking = None
        self._stock = Stock({**stock.report, "share": self._settings.share}, stock.files)
        self._offer(self.name, self._stock)
        self._fetch()
        self._answer()

    def _offer(self, home: str, stock: Stock) -> None:
        """Let the parent fetch a stock, if both its device and the fleet file allow that."""
        self._served.pop(home, None)
        if self._reaches_parent(home, self._asked_share(home)):
            digests = set(stock.digests)
            if home == self.name:  # A run may be using an earlier state of its data.
                digests.update(d for d, own in self.store.listings().items() if own.home == home)
            listings = filter(None, map(self.store.listing, digests))
            self._served[home] = digests | {e.digest for x in listings for e in x.entries}

    def _asked_share(self, home: str) -> str:
        return str(self._request["devices"].get(home, {}).get("share", "device"))

    def _answer(self) -> None:
        if self._taking:
            self._tell("", {"progress": self._taking.progress})
        elif self._stock:
            self._tell("", self._stock.report)

    def _tell(self, worker: str, report: Any) -> None:
        if device_name(self.name, worker) not in self._request["have"]:
            self._send(PARENT, Inventory(self._survey, worker, json.dumps(report)))

    def _has_spare_snapshots(self) -> bool:
        """They have served once the gateway has its copy, as it has of all that is planned."""
        own = (self._is_original(plan, source) for plan in self._plans for source in plan.sources)
        return any(own) or self.name in self._request.get("have", ())

    def _tidy(self, homes: frozenset[str]) -> None:
        """Delete the copies that are no longer allowed, and the old ones of what has come anew."""
        arrived = bool(self._plans) and self._fetcher.is_idle
        state = homes, self._planned, self._stock, arrived, self._has_spare_snapshots()
        if state == self._tidied or not self.store.folder.exists():
            return
        self._tidied = state
        wanted = [digest for digest, wish in self._planned.items() if not wish.shards]
        wanted += self._stock.digests if self._stock else ()
        current = {(x.home, x.edition) for x in filter(None, map(self.store.listing, wanted))}
        renewed = {home for home, _ in current} if arrived else set()

        def unwanted(digest: str, listing: Listing) -> bool:
            stale = listing.home in renewed and (listing.home, listing.edition) not in current
            return (stale or listing.home not in homes) and digest not in wanted

        self.store.forget(unwanted)
        self.store.forget_states(homes)
        if self._stock and self._stock.files and self._has_spare_snapshots():
            self.store.forget_files(self._stock.files.keys(), self.name)
