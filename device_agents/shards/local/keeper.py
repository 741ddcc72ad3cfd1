"""Manages the data on one device: its own, replicas of others', and the server's shards.

What a device gives away follows from its own kit and its workers', never from what it is asked:

    a worker serves its gateway     its own data, if its share is "site" or "fleet"
    a gateway serves its workers    all that it has
    a gateway serves the server     its own data and its workers', if their share is "fleet"

A gateway replicates what its workers share before it reports that data to the server. So whatever
the server plans with outlives the board that it came from.

If a file changes or goes before the gateway has it, the gateway says so with the next survey. The
worker then amends its report, and so all holders get the same data.

A device whose cache has lost its own rows cuts them again from its files. If those are gone too, it
asks its parent for a replica.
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
from device_agents.protocol.ports import PARENT, Clock, RoundTripTo, Send
from device_agents.shards import CacheError, reason
from device_agents.shards.fetching import Fetcher, FetchSpec
from device_agents.shards.listing import Entry, Listing
from device_agents.shards.local import SHARES, narrowest
from device_agents.shards.local.inventory import DataScan, ScanRequest, ScanResult
from device_agents.shards.store import Store, piece_of

log = logging.getLogger(__name__)

Offload = Callable[[Callable[[], Callable[[], None]]], None]
"""Runs a function on another thread, and then the callback that it returns on this thread."""


class Keeper:
    """Manages a worker's data: answers surveys, fetches what plans need, and serves its parent.

    Call `advance` regularly and after `receive`, and soon again while it returns True. `busy` says
    whether a long message is on its way from or to the parent, and `round_trip_s` how far a peer
    is.
    """

    _share_needed_by_parent = "site"
    """The narrowest `share` under which data may be given to this device's parent."""

    def __init__(
        self,
        settings: WorkerSettings | GatewaySettings,
        send: Send,
        clock: Clock,
        offload: Offload,
        busy: Callable[[], bool] = lambda: False,
        round_trip_s: RoundTripTo = lambda _: 0.0,
    ) -> None:
        self.name = settings.name
        if isinstance(settings, WorkerSettings):
            self.name = device_name(settings.gateway, settings.name)
        self.store, self.clock = Store(settings.cache, states=settings.states), clock
        self.cache_bytes = settings.cache_mb * MEGABYTE
        self.store.clear_incoming("*")
        self._settings, self._send, self._offload = settings, send, offload
        self._fetcher = Fetcher(self.store, send, clock, busy, round_trip_s)
        self._survey, self._request = 0, json.loads("{}")
        self._scan: DataScan | None = None
        self._scan_result: ScanResult | None = None
        self._plans: list[Assign] = []
        self._planned: dict[str, FetchSpec] = {}
        self._repairs = 0
        """How often this device has found its own rows lost, under the current plans."""
        self._homes: frozenset[str] | None = None
        """The devices whose data may stay in the cache, or None before the first plan."""
        self._listed_homes: dict[str, str] = {}
        """The home that each planned listing has named, even if the cache has since lost it."""
        self._served: dict[str, set[str]] = {}
        """The digests that may be given to the parent, by their home."""
        self._cleaned_state: object = None

    @property
    def whole(self) -> int:
        """How many of the wanted sets of files have arrived in full."""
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
                log.warning(
                    "refused to send the file %s to the parent: `share` does not allow it",
                    message.digest[:12],
                )

    def advance(self) -> bool:
        """Go on fetching, delete stale replicas, and return whether more can be done at once."""
        more = self._fetcher.advance()
        if not self._scan and self._homes is not None:
            with suppress(OSError):
                self._delete_stale(self._homes)
        return more

    def want(self, plans: Collection[Assign]) -> None:
        """Fetch the shards and replicas that `plans` need, in place of those of earlier plans.

        Raises `CacheError` if they do not fit in the cache.
        """
        shards = {file.digest: file.size for plan in plans for file in plan.files}
        sources = (source for plan in plans for source in self._sources_to_hold(plan))
        replicas = {source.digest: source.size for source in sources if source.home != self.name}
        needed = sum(shards.values()) + sum(replicas.values())
        if (room := self.cache_bytes - needed) < 0:
            is_worker = isinstance(self._settings, WorkerSettings)
            key = "worker-cache-mb" if is_worker else "gateway-cache-mb"
            raise CacheError(
                f"its shards need {needed >> 20} MB and its cache may hold "
                f"{self._settings.cache_mb} MB; set max-shards, or raise {key} in [network] and "
                "deploy again"
            )
        self.store.make_room(shards.keys(), room)
        self._plans, self._repairs = list(plans), 0
        if plans:
            own = [self.name] if self._settings.data else []
            self._homes = frozenset([*own, *(home for plan in plans for home in plan.keep)])
        self._update_fetcher()

    def lacking(self, assign: Assign) -> int:
        """Return how many bytes this device must still fetch before it can work under a plan.

        Raises `CacheError` if some of the data cannot be had.
        """
        self._fetcher.advance()
        own = f"plan {assign.plan}"
        if error := self._fetcher.errors.get(own):
            raise CacheError(reason(error))
        lacking = self._fetcher.lacking(own) if assign.files else 0
        for source in self._sources_to_hold(assign):
            if self._is_original(assign, source):
                continue
            error = self._fetcher.errors.get(source.digest)
            if error and not (source.home == self.name and self._repair(source)):
                raise CacheError(f"the data of {source.home}: {reason(error)}")
            lacking += self._fetcher.lacking(source.digest)
            if listing := self.store.listing(source.digest):
                self._listed_homes[source.digest] = listing.home
        return lacking

    def path_of(self, source: Source) -> Path:
        """Return where an app on this device finds a partition's data."""
        own = self._settings.data if source.home == self.name else None
        return (own or self.store.copy_of(source.digest)).absolute()

    def confining_home(self, source: Source) -> str | None:
        """Return the device whose `share` keeps a source's results from the parent, or None.

        Results are what is derived from the data, such as an app's state. The plan names the
        source's home, and so does its listing, and both must allow sharing. While the listing is
        unknown, the home in the plan is returned.
        """
        listed = self._listed_homes.get(source.digest)
        if listed is None and source.home != self.name:
            return source.home
        for home in (source.home, listed or source.home):
            if self._is_at_or_below(home) and not self._may_go_to_parent(home, source.share):
                return home
        return None

    def _sources_to_hold(self, plan: Assign) -> Sequence[Source]:
        """Return the shards of devices' data that this device must hold under `plan`."""
        return plan.sources

    def _is_original(self, plan: Assign, source: Source) -> bool:
        """Return whether an app reads this source in place, as it does this device's own data."""
        return plan.job.task == APP and source.home == self.name

    def _is_at_or_below(self, home: str) -> bool:
        """Return whether `home` is this device or one of its workers."""
        return home == self.name

    def _share_in_kit(self, home: str) -> str:
        """Return the `share` that the kit of `home`, which is at or below this device, allows."""
        return self._settings.share

    def _may_go_to_parent(self, home: str, asked: str) -> bool:
        """Return whether the kit of `home` and the share `asked` both let its data go up."""
        share = narrowest(self._share_in_kit(home), asked)
        return SHARES.index(share) >= SHARES.index(self._share_needed_by_parent)

    def _fetch_spec(self, source: Source, app: bool) -> FetchSpec:
        """Return where to get a source: from the parent, or from nobody if it is this device's own.

        Own rows that could not be cut again are asked of the parent too.
        """
        from_itself = source.home == self.name and self._repairs < 2
        return FetchSpec(None if from_itself else PARENT, source.size, named=app)

    def _fetch_specs(self) -> dict[str, FetchSpec]:
        """Return all that the current plans need, by the fetcher's keys."""
        specs = {}
        for plan in self._plans:
            if files := tuple(Entry("", file.digest, file.size) for file in plan.files):
                size = sum(entry.size for entry in files)
                specs[f"plan {plan.plan}"] = FetchSpec(PARENT, size, shards=files)
            for source in self._sources_to_hold(plan):
                if not self._is_original(plan, source):
                    specs[source.digest] = self._fetch_spec(source, plan.job.task == APP)
        return specs

    def _update_fetcher(self) -> None:
        self._planned = self._fetch_specs()
        self._fetcher.want(self._planned)

    def _repair(self, source: Source) -> bool:
        """Take the next step to get this device's own rows back; return False if none is left.

        The first step cuts them again from the files, and the second asks the parent for its
        replica.
        """
        if self._scan or not self._scan_result:  # The survey, which comes again, says how to read.
            return True
        self._repairs += 1
        if self._repairs == 1:
            self._start_scan()
        elif self._repairs == 2 and self._may_go_to_parent(self.name, source.share):
            self._update_fetcher()
        else:
            return False
        return True

    def _serve(self, peer: str, request: Fetch) -> None:
        """Send `peer` the piece that it asks for, from the store or from an original file."""
        piece = self.store.piece(request)
        if not piece and self._scan_result and request.digest in self._scan_result.files:
            piece = piece_of(self._scan_result.files[request.digest], request)
        if piece:
            self._send(peer, piece)

    def _take_survey(self, survey: Survey) -> None:
        """Answer a survey, after starting a scan if it is new or the answer needs amending."""
        self._request = json.loads(survey.request)
        if survey.id != self._survey and not self._scan:
            self._survey = survey.id
            self._begin_survey()
        elif self._scan_result and not self._scan:
            unavailable = self._request.get("unavailable", {}).get(self.name, ())
            if files := self._scan_result.files.keys() & unavailable:
                self._start_scan(files)
        self._answer()

    def _begin_survey(self) -> None:
        """Forget the last survey's result, and start a scan if this device's data is asked for."""
        self._served.pop(self.name, None)
        self._scan_result = None
        if self.name in self._request["devices"]:
            self._start_scan()

    def _start_scan(self, unavailable: Collection[str] = ()) -> None:
        """Start scanning this device's `data` on another thread.

        `unavailable` are the digests of the files that the gateway could not copy.
        """
        asked, data = self._request["devices"][self.name], self._settings.data
        if not data:
            self._scan_result = ScanResult(
                {"error": "its kit has no `data`; run `hgc-fl provision` and `hgc-fl deploy` again"}
            )
            return
        shared = narrowest(self._settings.share, asked["share"]) != "device"
        spare_bytes = self.cache_bytes // 4 if shared else 0
        lengths = self._request.get("lengths", {}).get(self.name, ())
        request = ScanRequest(
            self._survey,
            self._request["reading"],
            asked["shards"],
            spare_bytes,
            lengths,
            serves_all_run=isinstance(self._settings, GatewaySettings),
            unavailable=unavailable,
        )
        self._scan = scan = DataScan(self.name, data, self.store, request)
        self._offload(lambda: partial(self._finish_scan, scan.run()))

    def _finish_scan(self, result: ScanResult) -> None:
        """Keep a finished scan's result, offer its files to the parent, and report it."""
        self._scan = None
        self._scan_result = ScanResult(
            {**result.report, "share": self._settings.share}, result.files
        )
        self._offer_to_parent(self.name, self._scan_result)
        self._update_fetcher()
        self._answer()

    def _offer_to_parent(self, home: str, result: ScanResult) -> None:
        """Let the parent fetch the data of `home`, if its kit and the fleet file allow that."""
        self._served.pop(home, None)
        if self._may_go_to_parent(home, self._share_in_survey(home)):
            digests = set(result.digests)
            if home == self.name:  # A run may be using an earlier state of its data.
                digests.update(d for d, own in self.store.listings().items() if own.home == home)
            listings = filter(None, map(self.store.listing, digests))
            self._served[home] = digests | {e.digest for x in listings for e in x.entries}

    def _share_in_survey(self, home: str) -> str:
        """Return the `share` of `home` in the server's fleet file, as the survey gives it."""
        return str(self._request["devices"].get(home, {}).get("share", "device"))

    def _answer(self) -> None:
        """Send the parent the scan's progress, or its report once it has finished."""
        if self._scan:
            self._send_report("", {"progress": self._scan.progress})
        elif self._scan_result:
            self._send_report("", self._scan_result.report)

    def _send_report(self, worker: str, report: Any) -> None:
        """Send the parent the report of `worker`, or with "" this device's, unless it has that."""
        if device_name(self.name, worker) not in self._request["have"]:
            self._send(PARENT, Inventory(self._survey, worker, json.dumps(report)))

    def _has_spare_snapshots(self) -> bool:
        """Return whether the snapshots of this device's own files are no longer needed.

        They are not once the gateway has its replica, which it has of all data in a plan, unless it
        has had to ask for an amendment.
        """
        result, planned = self._scan_result, {s.digest for p in self._plans for s in p.sources}
        if result and planned.intersection(result.digests) and not result.report["amendments"]:
            return True
        return self.name in self._request.get("have", ())

    def _delete_stale(self, homes: frozenset[str]) -> None:
        """Delete the data of devices not in `homes`, and editions that a newer one has replaced."""
        arrived = bool(self._plans) and self._fetcher.is_idle
        state = homes, self._planned, self._scan_result, arrived, self._has_spare_snapshots()
        if state == self._cleaned_state or not self.store.folder.exists():
            return
        self._cleaned_state = state
        wanted = [digest for digest, spec in self._planned.items() if not spec.shards]
        wanted += self._scan_result.digests if self._scan_result else ()
        current = {(x.home, x.edition) for x in filter(None, map(self.store.listing, wanted))}
        renewed = {home for home, _ in current} if arrived else set()

        def unwanted(digest: str, listing: Listing) -> bool:
            stale = listing.home in renewed and (listing.home, listing.edition) not in current
            return (stale or listing.home not in homes) and digest not in wanted

        self.store.forget(unwanted)
        self.store.forget_states(homes)
        if self._scan_result and self._scan_result.files and self._has_spare_snapshots():
            self.store.forget_files(self._scan_result.files.keys(), self.name)
