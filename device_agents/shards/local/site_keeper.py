"""A gateway's keeper, which also replicates its workers' data. `keeper.py` has the rules."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from device_agents.kit.settings import MEGABYTE, GatewaySettings
from device_agents.protocol.messages import Assign, Fetch, Incoming, Inventory, Source, Survey
from device_agents.protocol.names import device_name, gateway_of, is_worker, worker_of
from device_agents.protocol.ports import EVERYONE, PARENT, Clock, RoundTripTo, Send
from device_agents.protocol.topics import slug
from device_agents.shards import CacheError, Changed, is_full, reason
from device_agents.shards.fetching import FetchSpec
from device_agents.shards.local import narrowest
from device_agents.shards.local.findings import FIRST_WHOLE_REPLICAS
from device_agents.shards.local.inventory import ScanResult
from device_agents.shards.local.keeper import Keeper, Offload
from device_agents.stored import write_bytes

_ABSENT_S = 4.0
"""After this long without a worker's answer, its replica from an earlier run is offered."""


class SiteKeeper(Keeper):
    """Manages a gateway's data, and relays surveys, reports and files for its workers.

    `send` reaches the parent, and also each worker by its name.
    """

    _share_needed_by_parent = "fleet"

    def __init__(
        self,
        settings: GatewaySettings,
        send: Send,
        clock: Clock,
        offload: Offload,
        busy: Callable[[], bool] = lambda: False,
        round_trip_s: RoundTripTo = lambda _: 0.0,
    ) -> None:
        super().__init__(settings, send, clock, offload, busy, round_trip_s)
        self._workers = settings.workers
        self._results: dict[str, ScanResult] = {}
        """Each worker's latest answer to this survey."""
        self._replicating: dict[str, dict[str, FetchSpec]] = {}
        """The files to replicate from each worker that has reported its data."""
        self._replicated: set[str] = set()
        """The workers whose data has been replicated as far as its `share` allows."""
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
        for worker in self._replicating.keys() - self._replicated:
            if self._fetcher.complete.issuperset(self._replicating[worker]):
                self._finish_replicating(worker)
        return more

    def lacking(self, assign: Assign) -> int:
        """Return how many bytes this gateway must still fetch before it can work under a plan.

        Just after a restart it is at least 1 while a worker's `share` is unknown, which gives the
        worker a moment to say how far its app's state may go.
        """
        shared = (
            s.home for s in assign.sources if s.share == "fleet" and self._is_at_or_below(s.home)
        )
        in_doubt = any(is_worker(home) and self._report_of(home) is None for home in shared)
        if in_doubt and self.clock() - self._started < 2 * _ABSENT_S:
            return super().lacking(assign) + 1
        return super().lacking(assign)

    def _sources_to_hold(self, plan: Assign) -> Sequence[Source]:
        """Return the plan's sources that may leave their device. A gateway holds them all."""
        return [source for source in plan.sources if source.share != "device"]

    def _is_at_or_below(self, home: str) -> bool:
        return gateway_of(home) == self.name

    def _share_in_kit(self, home: str) -> str:
        if home == self.name:
            return self._settings.share
        return str((self._report_of(home) or {}).get("share", "device"))

    def _report_of(self, home: str) -> dict[str, Any] | None:
        """Return a worker's latest full report, also from before this gateway restarted."""
        result = self._results.get(worker_of(home))
        if result and "share" in result.report:
            return result.report
        with suppress(OSError, ValueError, TypeError, LookupError):
            return dict(json.loads(self._saved_report_path(worker_of(home)).read_bytes())[1])
        return None

    def _has_spare_snapshots(self) -> bool:
        """Return False: the workers may need a gateway's snapshots under any later plan."""
        return False

    def _fetch_spec(self, source: Source, app: bool) -> FetchSpec:
        """Return where to get a source: from its home if that is one of this site's workers.

        Other sources come as they do for a worker, but need no names, since a gateway runs no app.
        """
        if is_worker(source.home) and self._is_at_or_below(source.home):
            return FetchSpec(worker_of(source.home), source.size)
        return super()._fetch_spec(source, app=False)

    def _fetch_specs(self) -> dict[str, FetchSpec]:
        gathered = {d: spec for own in self._replicating.values() for d, spec in own.items()}
        return {**super()._fetch_specs(), **gathered}

    def _take_survey(self, survey: Survey) -> None:
        """Answer a survey, pass it to the workers, and use saved reports for absent ones."""
        super()._take_survey(survey)
        request = {**self._request, "have": [device_name(self.name, w) for w in self._replicated]}
        request["unavailable"] = {
            device_name(self.name, worker): files
            for worker in self._replicating
            if (files := self._unavailable(worker))
        }
        self._send(EVERYONE, Survey(survey.id, json.dumps(request)))
        if self.clock() - self._surveyed_at > _ABSENT_S:
            for worker in set(self._workers) - self._results.keys():
                self._use_saved_report(worker, "it is down")

    def _unavailable(self, worker: str) -> list[str]:
        """Return the files that changed before they were copied from a worker that can amend."""
        can_amend = self._results[worker].report.get("version", 0) >= FIRST_WHOLE_REPLICAS
        if worker in self._replicated or not can_amend:
            return []
        errors = map(self._fetcher.errors.get, self._replicating.get(worker, ()))
        return [error.digest for error in errors if isinstance(error, Changed)]

    def _begin_survey(self) -> None:
        self._results, self._replicating, self._replicated = {}, {}, set()
        self._served.clear()
        self._surveyed_at = self.clock()
        super()._begin_survey()

    def _take_report(self, worker: str, report: dict[str, Any]) -> None:
        """Keep a worker's report, start replicating what it shares, and tell the server."""
        if "error" in report and worker in self._replicating and self._unavailable(worker):
            del self._replicating[worker]  # It has failed to amend its report.
        if worker in self._replicated or (worker in self._replicating and "shards" not in report):
            return
        if report.get("full") and self._use_saved_report(worker, "its disk is full"):
            return
        known = self._results.get(worker)
        self._results[worker] = result = ScanResult(report)
        if "shards" in report and not (known and known.answers_as(result)):
            home = device_name(self.name, worker)
            shared = narrowest(self._share_in_kit(home), self._share_in_survey(home)) != "device"
            specs = {
                digest: FetchSpec(worker, size) for digest, size, _ in report["shards"] if shared
            }
            size = sum(spec.size for spec in {**self._planned, **specs}.values())
            if size > self._settings.cache_mb * MEGABYTE:
                text = (
                    f"its gateway needs {size >> 20} MB for replicas; raise gateway-cache-mb in "
                    "[network], and deploy again"
                )
                self._results[worker] = ScanResult({"error": text})
            else:
                self._replicating[worker] = specs
                self._update_fetcher()
        self._forward_report(worker)

    def _finish_replicating(self, worker: str) -> None:
        """Offer a worker's replicated data to the server, and save and forward its report."""
        self._replicated.add(worker)
        result = self._results[worker]
        self._offer_to_parent(device_name(self.name, worker), result)
        with suppress(OSError):
            if self._replicating[worker]:
                write_bytes(
                    self._saved_report_path(worker),
                    json.dumps([self._survey_question(worker), result.report]).encode(),
                )
            else:
                self._saved_report_path(worker).unlink(missing_ok=True)
        self._forward_report(worker)

    def _use_saved_report(self, worker: str, why: str) -> bool:
        """Answer for a worker from its saved report, and return whether that was possible.

        It is if the survey asks the same as then, and the replica is still here. `why` tells the
        user why the worker cannot answer itself.
        """
        with suppress(OSError, ValueError, TypeError, KeyError, CacheError):
            asked, report = json.loads(self._saved_report_path(worker).read_bytes())
            if asked == self._survey_question(worker) and all(
                map(self.store.listing, ScanResult(report).digests)
            ):
                self._take_report(worker, {**report, "recalled": why})
                return True
        return False

    def _survey_question(self, worker: str) -> list[Any]:
        """Return what the survey asks of a worker: the read options, its shards and its `share`."""
        return [
            self._request["reading"],
            self._request["devices"].get(device_name(self.name, worker)),
        ]

    def _saved_report_path(self, worker: str) -> Path:
        return self.store.folder / "reports" / slug(device_name(self.name, worker))

    def _answer(self) -> None:
        super()._answer()
        for worker in self._results:
            self._forward_report(worker)

    def _forward_report(self, worker: str) -> None:
        """Send the server a worker's report, or until that is replicated the progress or error."""
        report, specs = self._results[worker].report, self._replicating.get(worker)
        if specs is not None and worker not in self._replicated:
            size = sum(spec.size for spec in specs.values())
            done = max(0, size - sum(map(self._fetcher.lacking, specs)))
            report = {"progress": f"copying to its gateway ({done >> 20} of {size >> 20} MB)"}
            errors = [self._fetcher.errors[d] for d in specs if d in self._fetcher.errors]
            if errors and not self._unavailable(worker):
                report = {
                    "error": f"its gateway cannot copy its data: {reason(errors[0])}",
                    "full": is_full(errors[0]),
                }
        self._send_report(worker, report)
