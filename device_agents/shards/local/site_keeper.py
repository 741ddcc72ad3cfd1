"""A gateway's keeper, which also gathers its workers' data. `keeper.py` has the rules."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from device_agents.kit.settings import MEGABYTE, GatewaySettings
from device_agents.protocol.messages import Assign, Fetch, Incoming, Inventory, Source, Survey
from device_agents.protocol.ports import EVERYONE, PARENT, Clock, Send
from device_agents.protocol.topics import slug
from device_agents.shards import CacheError
from device_agents.shards.fetching import Wish
from device_agents.shards.local.inventory import Stock
from device_agents.shards.local.keeper import Keeper, Offload
from device_agents.shards.store import piece_of
from device_agents.stored import write_bytes

_ABSENT_S = 4.0
"""After this long without a worker's answer, the copy from an earlier run is offered."""


class SiteKeeper(Keeper):
    """`send` reaches the parent, and also each worker by its name."""

    _parents_reach = "fleet"

    def __init__(
        self,
        settings: GatewaySettings,
        send: Send,
        clock: Clock,
        offload: Offload,
        busy: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(settings, send, clock, offload, busy)
        self._workers = settings.workers
        self._stocks: dict[str, Stock] = {}
        """Each worker's latest answer to this survey."""
        self._gathering: dict[str, dict[str, Wish]] = {}
        self._settled: set[str] = set()
        """The workers whose data has been copied as far as it may be."""
        self._surveyed_at = 0.0

    def receive(self, peer: str, message: Incoming) -> None:
        if isinstance(message, Inventory) and peer != PARENT and message.id == self._survey:
            with suppress(ValueError, TypeError, AttributeError, CacheError):
                self._take_report(peer, json.loads(message.report))
        elif isinstance(message, Fetch) and peer != PARENT:
            own = self._stock.paths.get(message.digest) if self._stock else None
            if piece := piece_of(own, message) or self.store.piece(message):
                self._send(peer, piece)
        else:
            super().receive(peer, message)

    def advance(self) -> bool:
        more = super().advance()
        for worker in self._gathering.keys() - self._settled:
            if self._fetcher.complete.issuperset(self._gathering[worker]):
                self._settle(worker)
        return more

    def _held(self, plan: Assign) -> Sequence[Source]:
        return [source for source in plan.sources if source.share != "device"]

    def _is_confined(self, home: str) -> bool:
        return home.partition("/")[0] == self.name and home not in self._served

    def _wish(self, source: Source, app: bool) -> Wish:
        gateway, _, worker = source.home.partition("/")
        return Wish((worker or None) if gateway == self.name else PARENT, source.size)

    def _wishes(self) -> dict[str, Wish]:
        gathered = {d: wish for own in self._gathering.values() for d, wish in own.items()}
        return {**self._planned, **gathered}

    def _take_survey(self, survey: Survey) -> None:
        super()._take_survey(survey)
        request = {**self._request, "have": [f"{self.name}/{w}" for w in self._settled]}
        self._send(EVERYONE, Survey(survey.id, json.dumps(request)))
        if self._clock() - self._surveyed_at > _ABSENT_S:
            for worker in set(self._workers) - self._stocks.keys():
                self._recall(worker)

    def _begin_survey(self) -> None:
        self._stocks, self._gathering, self._settled = {}, {}, set()
        self._served.clear()
        self._surveyed_at = self._clock()
        super()._begin_survey()

    def _take_report(self, worker: str, report: dict[str, Any]) -> None:
        if worker in self._gathering:
            return
        self._stocks[worker] = stock = Stock(report)
        if "shards" in report:
            shared = self._share(f"{self.name}/{worker}", stock) != "device"
            wishes = {digest: Wish(worker, size) for digest, size, _ in report["shards"] if shared}
            size = sum(wish.size for wish in {**self._wishes(), **wishes}.values())
            if size > self._settings.cache_mb * MEGABYTE:
                text = f"its gateway needs {size >> 20} MB for copies; raise gateway-cache-mb"
                self._stocks[worker] = Stock({"error": text})
            else:
                self._gathering[worker] = wishes
                self._fetch()
        self._pass_on(worker)

    def _settle(self, worker: str) -> None:
        self._settled.add(worker)
        stock = self._stocks[worker]
        self._offer(f"{self.name}/{worker}", stock)
        with suppress(OSError):
            if self._gathering[worker]:
                write_bytes(
                    self._record(worker), json.dumps([self._asked(worker), stock.report]).encode()
                )
            else:
                self._record(worker).unlink(missing_ok=True)
        self._pass_on(worker)

    def _recall(self, worker: str) -> None:
        """Stand in for a worker that is down, if the copy of its data is still here."""
        with suppress(OSError, ValueError, TypeError, KeyError, CacheError):
            asked, report = json.loads(self._record(worker).read_bytes())
            if asked == self._asked(worker) and all(map(self.store.listing, Stock(report).digests)):
                self._take_report(worker, {**report, "recalled": True})

    def _asked(self, worker: str) -> list[Any]:
        return [self._request["reading"], self._request["devices"].get(f"{self.name}/{worker}")]

    def _record(self, worker: str) -> Path:
        return self.store.folder / "reports" / slug(f"{self.name}/{worker}")

    def _answer(self) -> None:
        super()._answer()
        for worker in self._stocks:
            self._pass_on(worker)

    def _pass_on(self, worker: str) -> None:
        report, wishes = self._stocks[worker].report, self._gathering.get(worker)
        if wishes is not None and worker not in self._settled:
            size = sum(wish.size for wish in wishes.values())
            done = max(0, size - sum(map(self._fetcher.lacking, wishes)))
            report = {"progress": f"copying to its gateway ({done >> 20} of {size >> 20} MB)"}
            if errors := [self._fetcher.errors[d] for d in wishes if d in self._fetcher.errors]:
                report = {"error": f"its gateway cannot copy its data: {errors[0]}"}
        self._tell(worker, report)
