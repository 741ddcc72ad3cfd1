"""A gateway's keeper, which also gathers its workers' data. `keeper.py` has the rules."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from device_agents.kit.settings import MEGABYTE, GatewaySettings
from device_agents.protocol.messages import Assign, Fetch, Incoming, Inventory, Source, Survey
from device_agents.protocol.names import device_name, gateway_of, is_worker, worker_of
from device_agents.protocol.ports import EVERYONE, PARENT, Clock, Send
from device_agents.protocol.topics import slug
from device_agents.shards import CacheError, is_full, reason
from device_agents.shards.fetching import Wish
from device_agents.shards.local import narrowest
from device_agents.shards.local.inventory import Stock
from device_agents.shards.local.keeper import Keeper, Offload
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
        self._surveyed_at, self._started = 0.0, clock()

    def receive(self, peer: str, message: Incoming) -> None:
        if isinstance(message, Inventory) and peer != PARENT and message.id == self._survey:
            with suppress(ValueError, TypeError, AttributeError, CacheError):
                self._take_report(peer, json.loads(message.report))
        elif isinstance(message, Fetch) and peer != PARENT:
            self._serve(peer, message)
        else:
            super().receive(peer, message)

    def advance(self) -> bool:
        more = super().advance()
        for worker in self._gathering.keys() - self._settled:
            if self._fetcher.complete.issuperset(self._gathering[worker]):
                self._settle(worker)
        return more

    def lacking(self, assign: Assign) -> int:
        """After a restart it gives its workers a moment to say how far their states may go."""
        shared = (s.home for s in assign.sources if s.share == "fleet" and self._is_below(s.home))
        in_doubt = any(is_worker(home) and self._report_of(home) is None for home in shared)
        if in_doubt and self.clock() - self._started < 2 * _ABSENT_S:
            return super().lacking(assign) + 1
        return super().lacking(assign)

    def _held(self, plan: Assign) -> Sequence[Source]:
        return [source for source in plan.sources if source.share != "device"]

    def _is_below(self, home: str) -> bool:
        return gateway_of(home) == self.name

    def _share_in_kit(self, home: str) -> str:
        if home == self.name:
            return self._settings.share
        return str((self._report_of(home) or {}).get("share", "device"))

    def _report_of(self, home: str) -> dict[str, Any] | None:
        """Return a worker's latest whole report, also from before this gateway restarted."""
        stock = self._stocks.get(worker_of(home))
        if stock and "share" in stock.report:
            return stock.report
        with suppress(OSError, ValueError, TypeError, LookupError):
            return dict(json.loads(self._record(worker_of(home)).read_bytes())[1])
        return None

    def _has_spare_snapshots(self) -> bool:
        """Its workers may need them under any later plan."""
        return False

    def _wish(self, source: Source, app: bool) -> Wish:
        if is_worker(source.home) and self._is_below(source.home):
            return Wish(worker_of(source.home), source.size)
        return super()._wish(source, app=False)

    def _wishes(self) -> dict[str, Wish]:
        gathered = {d: wish for own in self._gathering.values() for d, wish in own.items()}
        return {**super()._wishes(), **gathered}

    def _take_survey(self, survey: Survey) -> None:
        super()._take_survey(survey)
        request = {**self._request, "have": [device_name(self.name, w) for w in self._settled]}
        self._send(EVERYONE, Survey(survey.id, json.dumps(request)))
        if self.clock() - self._surveyed_at > _ABSENT_S:
            for worker in set(self._workers) - self._stocks.keys():
                self._recall(worker, "it is down")

    def _begin_survey(self) -> None:
        self._stocks, self._gathering, self._settled = {}, {}, set()
        self._served.clear()
        self._surveyed_at = self.clock()
        super()._begin_survey()

    def _take_report(self, worker: str, report: dict[str, Any]) -> None:
        if worker in self._settled or (worker in self._gathering and "shards" not in report):
            return
        if report.get("full") and self._recall(worker, "its disk is full"):
            return
        known = self._stocks.get(worker)
        self._stocks[worker] = stock = Stock(report)
        if "shards" in report and not (known and known.digests == stock.digests):
            home = device_name(self.name, worker)
            shared = narrowest(self._share_in_kit(home), self._asked_share(home)) != "device"
            wishes = {digest: Wish(worker, size) for digest, size, _ in report["shards"] if shared}
            size = sum(wish.size for wish in {**self._planned, **wishes}.values())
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
        self._offer(device_name(self.name, worker), stock)
        with suppress(OSError):
            if self._gathering[worker]:
                write_bytes(
                    self._record(worker), json.dumps([self._asked(worker), stock.report]).encode()
                )
            else:
                self._record(worker).unlink(missing_ok=True)
        self._pass_on(worker)

    def _recall(self, worker: str, why: str) -> bool:
        """Stand in for a worker that cannot give its data, if the copy of that is still here."""
        with suppress(OSError, ValueError, TypeError, KeyError, CacheError):
            asked, report = json.loads(self._record(worker).read_bytes())
            if asked == self._asked(worker) and all(map(self.store.listing, Stock(report).digests)):
                self._take_report(worker, {**report, "recalled": why})
                return True
        return False

    def _asked(self, worker: str) -> list[Any]:
        return [
            self._request["reading"],
            self._request["devices"].get(device_name(self.name, worker)),
        ]

    def _record(self, worker: str) -> Path:
        return self.store.folder / "reports" / slug(device_name(self.name, worker))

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
                report = {
                    "error": f"its gateway cannot copy its data: {reason(errors[0])}",
                    "full": is_full(errors[0]),
                }
        self._tell(worker, report)
