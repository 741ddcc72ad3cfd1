"""The server's view of data that lives on the devices: what there is, and who can still get it.

The server sees only the devices' reports, unless their data has share = "fleet". It then keeps a
replica, so that other sites can still fetch that data while its own site is down. A shard's *home*
is the device whose `data` it is part of.
"""

import json
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from device_agents.protocol.messages import Incoming, Inventory, Piece, Ping, Source, Survey
from device_agents.protocol.names import device_name, gateway_of, is_worker, list_devices
from device_agents.protocol.ports import EVERYONE
from device_agents.shards import reason
from device_agents.shards.fetching import Fetcher, FetchSpec
from device_agents.shards.listing import checked
from device_agents.shards.local import narrowest
from device_agents.shards.local.findings import FIRST_SERIES, FIRST_WHOLE_REPLICAS
from device_agents.shards.local.inventory import MAX_FILE_LENGTHS
from device_agents.shards.readers import ReadOptions
from device_agents.shards.store import Store
from device_agents.wording import plural
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.sources import homes_of, reach_of, sources_of
from hgc_fl.records.events import Observer, Waiting
from hgc_fl.server.channel import Channel

Report = dict[str, Any]
"""A device's answer to a survey, as JSON. `local/inventory.py` in the agents writes it."""

_ASK_EVERY_S = 0.5
_REMIND_EVERY_S = 3.0
"""How often the survey is repeated once all have answered, for a device that restarts."""

_QUIET_S = 6.0
"""With enough data to start, the survey ends after this long without news from any device."""

_STUCK_S = 600.0
"""The run fails if a device reports the same progress for this long."""

_REPLICA_FOLDER = "copies"
_INCOMPLETE_REPLICAS = (
    "an agent of an earlier release leaves empty folders, times and a database's journal out of "
    "replicas; if the app reads those, update it with `hgc-fl deploy`"
)

_FIRST_READ_OPTIONS = (
    *("label", "label_type", "features", "decimal", "standardize", "pixels", "image_size"),
    *("missing", "missing_as"),
)
_TRAINS_ON_TEST_PARTS = (
    "an agent of an earlier release trains on an archive's x_test too; if the data has one, update "
    "it with `hgc-fl deploy`"
)
DIGEST_PREFIX = "data of "
"""With a device's name, the key of its data's digest among a checkpoint's settings."""


def delete_replicas(folder: Path) -> None:
    """Delete all replicas of devices' data that earlier runs kept in `folder`."""
    shutil.rmtree(folder / _REPLICA_FOLDER, ignore_errors=True)


class DeviceData:
    """Surveys the devices for their data, and tracks which shards a round can still use.

    `reading` says how gradient training reads the data, and is None for a Flower app. Replicas are
    kept in `folder` for the next run, or without a folder only for this run.
    """

    def __init__(
        self, fleet: Fleet, channel: Channel, reading: ReadOptions | None, folder: Path | None
    ) -> None:
        if not channel.carries_data:
            raise InputError(
                f"{fleet.source}: `data` does not work through SuperNodes; "
                "provision without --supernodes, and use `hgc-fl serve` or hgc_fl.superlink:app"
            )
        self.fleet, self.homes, self.reach = fleet, homes_of(fleet), reach_of(fleet)
        self.reports: dict[str, Report] = {}
        """The report of each device whose data can be planned with, in the fleet file's order."""
        self.check: Callable[[Report], None] = lambda _: None
        """Raises `InputError` if the data in a report that comes late does not suit the run."""
        self._channel, self._reading = channel, reading
        self._sources = {source.device: source for source in sources_of(fleet)}
        if folder is None:
            self._scratch = TemporaryDirectory(prefix="hgc-fl-")
            folder = Path(self._scratch.name)
        self.store = Store(folder, _REPLICA_FOLDER)
        self.store.clear_incoming("*")
        self.store.forget(lambda _, listing: listing.home not in self._shared_with(""))
        self._fetcher = Fetcher(
            self.store, channel.send, time.monotonic, round_trip_s=channel.round_trip_s
        )
        self._copying: dict[str, Report] = {}
        """The reports of devices whose data the server is still replicating."""
        self._progress: dict[str, tuple[str, float]] = {}
        """What each device last said that it is doing, and since when."""
        self._refused: set[str] = set()
        self._disk_full: dict[str, str] = {}
        """The error of each device whose data is left out because a disk is full."""
        self._survey_id = 1 + secrets.randbits(52)
        self._asked_at, self._heard_at, self._surveyed = 0.0, 0.0, False

    def survey(self, observer: Observer, wait_s: float) -> None:
        """Wait until all devices' data is reported and replicated, or until time is up.

        `wait_s` bounds the wait for the first answer. Raises `RunError` if the data that is known
        by then covers less than `min-coverage`.
        """
        started = shown = time.monotonic()
        training = self.fleet.training
        while pending := self._sources.keys() - self.reports.keys() - self._disk_full.keys():
            for gateway, message in self._channel.receive():
                self.receive(gateway, message)
            self.tick()
            now, enough = (
                time.monotonic(),
                self.meets_min_coverage(self.unreachable_shards(frozenset()), {}),
            )
            bound_s = _QUIET_S if enough else max(training.patience_s, _QUIET_S)
            since, bound_s = (self._heard_at, bound_s) if self._heard_at > 0 else (started, wait_s)
            if now - since > bound_s:
                break
            if now - shown > 2 and (pending := pending - self.reports.keys()):
                shown = now
                observer(Waiting(self._waiting_text(pending, now - since, bound_s)))
        self._surveyed, left_out = True, self.unreachable_shards(frozenset())
        if not self.meets_min_coverage(left_out, {}):
            raise self.coverage_error(left_out, {})

    def receive(self, gateway: str, message: Incoming) -> None:
        """Take a device's report of its data, or a piece of a shard that is being replicated.

        Other messages are ignored. Raise `InputError` if a report shows that the data is unusable.
        """
        if isinstance(message, Piece):
            self._fetcher.receive(gateway, message)
        elif isinstance(message, Inventory) and message.id == self._survey_id:
            home = device_name(gateway, message.device)
            if home in self._sources.keys() - self.reports.keys() - self._refused:
                self._take_report(home, json.loads(message.report))

    def tick(self) -> list[str]:
        """Go on surveying and replicating; return the devices whose data just became usable."""
        now, answered = time.monotonic(), [*self.reports, *self._copying, *self._refused]
        everyone = len(answered) == len(self._sources)
        if now - self._asked_at > (_REMIND_EVERY_S if everyone else _ASK_EVERY_S):
            self._asked_at = now
            self._send_survey(answered)
            if not self._surveyed:  # No run pings yet, and copying needs the round trips.
                self._channel.send(EVERYONE, Ping(now))
        self._fetcher.advance()
        arrived = [
            home
            for home, report in list(self._copying.items())
            if self._is_replicated(home, report)
        ]
        for home in arrived:
            self.reports[home] = self._copying.pop(home)
        if arrived:
            self.reports = {d: self.reports[d] for d in self._sources if d in self.reports}
            current = {shard[0] for report in self.reports.values() for shard in report["shards"]}
            self.store.forget(lambda digest, x: x.home in self.reports and digest not in current)
        return arrived

    def sources_for(self, shards: Collection[int]) -> tuple[Source, ...]:
        """Return how devices can find each of `shards`, for a plan's message.

        That is its digest, its size, the device whose data it is, and how far it may be shared.
        """
        found = []
        for shard in sorted(shards):
            source = self._sources[self.homes[shard]]
            report = self.reports[source.device]
            digest, size, _ = report["shards"][source.shards.index(shard)]
            config = json.dumps(source.node_config)
            found.append(Source(shard, digest, size, source.device, source.share, config))
        return tuple(found)

    def homes_allowed_at(self, gateway: str) -> tuple[str, ...]:
        """Return the devices whose data the site of `gateway` may keep in its caches."""
        return tuple(self._shared_with(gateway))

    def unreachable_shards(self, absent: frozenset[str]) -> frozenset[int]:
        """Return the shards that no worker can get while the devices in `absent` are away."""
        workers = [d for d in self.fleet.devices if is_worker(d) and d not in absent]
        present = [worker for worker in workers if gateway_of(worker) not in absent]
        able = {"", *present, *map(gateway_of, present)}
        pairs = enumerate(zip(self.homes, self.reach, strict=True))
        return frozenset(
            k for k, (home, scope) in pairs if home not in self.reports or scope not in able
        )

    def coverage(self, left_out: Collection[int], examples: Mapping[int, float]) -> float:
        """Return the fraction of all examples that remains without the shards in `left_out`.

        `examples` has the shards' sizes that an app has reported. A shard of unknown size counts as
        one of the mean size.
        """
        known = {**examples, **self.rows()}
        mean = sum(known.values()) / max(len(known), 1)
        sizes = [known.get(shard, mean) if mean else 1.0 for shard in range(len(self.homes))]
        return 1 - sum(sizes[shard] for shard in left_out) / sum(sizes)

    def meets_min_coverage(self, left_out: Collection[int], examples: Mapping[int, float]) -> bool:
        """Return whether a round without the shards in `left_out` still meets `min-coverage`.

        `examples` has the shards' sizes that an app has reported.
        """
        least = self.fleet.training.min_coverage
        partial = least < 1 and len(left_out) < len(self.homes)
        return not left_out or (partial and self.coverage(left_out, examples) >= least - 1e-9)

    def coverage_error(self, left_out: Collection[int], examples: Mapping[int, float]) -> RunError:
        """Return the error that says whose data is missing, if `min-coverage` is not met.

        `left_out` are the shards that no worker can get, and `examples` has the shards' sizes that
        an app has reported.
        """
        homes = sorted({self.homes[shard] for shard in left_out})
        full = [f"{home}: {self._disk_full[home]}" for home in homes if home in self._disk_full]
        fix = "; ".join(full[:3]) or (
            "bring a device with that data back (`hgc-fl doctor` checks the devices)"
        )
        left, least = self.coverage(left_out, examples), self.fleet.training.min_coverage
        lower = (
            f", or set min-coverage to {int(100 * left) / 100:g} or less" if left >= 0.01 else ""
        )
        return RunError(
            f"the data of {', '.join(homes[:50])} is on no device that is up; that leaves "
            f"{left:.0%} of the examples, and min-coverage is {least:g}; {fix}{lower}"
        )

    def rows(self) -> dict[int, int]:
        """Return the number of samples in each known shard. It is empty for a Flower app."""
        return {
            shard: rows
            for home, report in self.reports.items()
            for shard, (_, _, rows) in zip(
                self._sources[home].shards, report["shards"], strict=True
            )
            if self._reading
        }

    def test_parts(self) -> dict[int, Report]:
        """Return what is reported of each device's test part, by the shard that holds it."""
        return {
            self._sources[home].shards[0]: report["test"]
            for home, report in self.reports.items()
            if report.get("test")
        }

    def data_digests(self) -> dict[str, str]:
        """Return a short digest of each device's data, so `--resume` can tell if it changed."""
        return {
            DIGEST_PREFIX + device: self.reports.get(device, {}).get("edition", "")[:12]
            for device in self._sources
        }

    def notes(self) -> list[str]:
        """Return what the user should know of the data before the first round."""
        notes, homes_by_note = [], dict[str, list[str]]()
        for home, source in self._sources.items():
            if home in self._disk_full:
                notes.append(f"the data of {home} is left out: {self._disk_full[home]}")
                continue
            if not (report := self.reports.get(home)):
                notes.append(f"{home} has not answered, so its data is left out until it does")
                continue
            size, rows = (sum(shard[i] for shard in report["shards"]) for i in (1, 2))
            amount = plural(rows, "sample") if self._reading else f"{size / 1e6:.1f} MB"
            if test := report.get("test"):
                amount += f" for training and {test['examples']:,} for testing"
            notes.append(f"{home} has {amount}, with share = {source.share!r}")
            if why := report.get("recalled"):
                why = "it is down" if why is True else why  # Release 0.2.0 knows no other reason.
                notes[-1] += f"; {why}, so its gateway's last replica is used"
            own = list(report.get("notes", ()))
            is_copied = not self._reading and source.share != "device"
            if is_copied and report.get("version", 0) < FIRST_WHOLE_REPLICAS:
                own.append(_INCOMPLETE_REPLICAS)
            is_archive = report.get("summary") and not report["summary"].get("columns")
            if is_archive and report.get("version", 0) < FIRST_SERIES:
                own.append(_TRAINS_ON_TEST_PARTS)
            for note in own:
                homes_by_note.setdefault(note, []).append(home)
        return notes + [f"{', '.join(homes)}: {note}" for note, homes in homes_by_note.items()]

    def _send_survey(self, answered: list[str]) -> None:
        """Send the survey to every gateway. The devices in `answered` need not answer again.

        The survey repeats the file lengths that each site has reported, in case a power cut has
        deleted a device's own record of them.
        """
        devices = {d: {"shards": len(s.shards), "share": s.share} for d, s in self._sources.items()}
        request = {"reading": self._read_options(), "devices": devices, "have": answered}
        lengths: dict[str, dict[str, Any]] = {gateway: {} for gateway in self.fleet.workers}
        for home, report in (self.reports | self._copying).items():
            site, own = lengths[gateway_of(home)], report.get("lengths", [])
            if sum(map(len, site.values())) + len(own) <= MAX_FILE_LENGTHS:
                site[home] = own
        for gateway, site in lengths.items():
            self._channel.send(
                gateway, Survey(self._survey_id, json.dumps(request | {"lengths": site}))
            )

    def _read_options(self) -> dict[str, Any] | None:
        """Return the read options as the survey carries them, or None for a Flower app.

        Later options are sent only if they are in use, so that the reports which a gateway saved
        under an earlier release still match the survey.
        """
        if not self._reading:
            return None
        keys, usual = asdict(self._reading), asdict(ReadOptions())
        if not self._uses_missing_options():
            del keys["missing"], keys["missing_as"]
        return {k: v for k, v in keys.items() if k in _FIRST_READ_OPTIONS or v != usual[k]}

    def _uses_missing_options(self) -> bool:
        """Return whether the fleet file sets `missing` or `missing-as`."""
        reading = self._reading
        return bool(reading and (reading.missing != "refuse" or reading.missing_as))

    def _shared_with(self, gateway: str) -> list[str]:
        """Return the devices whose data a site may hold. The `gateway` "" is the server."""
        return [d for d, source in self._sources.items() if source.scope in ("", gateway)]

    def _take_report(self, home: str, report: Report) -> None:
        """Check the device `home`'s report of its data, and start any replicating to the server.

        Raises `InputError` if the data cannot be used. A report of progress is only noted.
        """
        self._heard_at, share = time.monotonic(), self._sources[home].share
        if "progress" in report:
            self._note_progress(home, report["progress"])
            return
        if home in self._copying:
            return
        self._refused.add(home)
        if report.get("full") and not self._surveyed:
            self._disk_full[home] = report["error"]
            return
        if "error" in report:
            raise InputError(f"{home}: {report['error']}")
        reading = self._reading
        needs_series = reading and (reading.is_series or reading.standardize_label)
        if needs_series and report.get("version", 0) < FIRST_SERIES:
            raise InputError(
                f"{home}: its agent is too old for the tasks linear and mlp, and for `window`, "
                '`test-fraction` and missing = "previous"; update it with `hgc-fl deploy`'
            )
        if self._uses_missing_options() and "version" not in report:
            raise InputError(
                f"{home}: its agent is too old for the keys `missing` and `missing-as`; update it "
                "with `hgc-fl deploy`"
            )
        if narrowest(share, report["share"]) != share:
            raise InputError(
                f"{home}: its kit has share = {report['share']!r}, and refuses the {share!r} of "
                f"{self.fleet.source}; set share = {report['share']!r} in that file, or run "
                "`hgc-fl provision` and `hgc-fl deploy` again"
            )
        self.check(report)
        self._refused.remove(home)
        self._copying[home] = report
        self._fetcher.want(
            {
                d: w
                for h, r in self._copying.items()
                for d, w in self._replicas_to_fetch(h, r).items()
            }
        )

    def _replicas_to_fetch(self, home: str, report: Report) -> dict[str, FetchSpec]:
        """Return the shards of the device `home` that the server must replicate, by digest.

        There are none unless the data has share = "fleet" and there is another site to give it to.
        """
        wanted = self._sources[home].share == "fleet" and len(self.fleet.gateways) > 1
        gateway = gateway_of(home)
        return {
            checked(digest): FetchSpec(gateway, size)
            for digest, size, _ in report["shards"]
            if wanted
        }

    def _is_replicated(self, home: str, report: Report) -> bool:
        """Return whether the server has all the replicas that it needs of the device `home`'s data.

        Raises `RunError` if fetching them has failed or is stuck.
        """
        wishes = self._replicas_to_fetch(home, report)
        for digest in wishes:
            if error := self._fetcher.errors.get(digest):
                raise RunError(
                    f"the data of {home} cannot be copied to the server: {reason(error)}"
                )
        if lacking := sum(map(self._fetcher.lacking, wishes)):
            self._heard_at = time.monotonic()
            self._note_progress(home, f"copying to the server ({lacking >> 20} MB to go)")
        return not lacking

    def _note_progress(self, home: str, text: str) -> None:
        """Record what the device `home` is doing; raise `RunError` if it is stuck for too long."""
        before, since = self._progress.get(home, ("", 0.0))
        if text != before:
            self._progress[home] = text, time.monotonic()
        elif time.monotonic() - since > _STUCK_S:
            raise RunError(
                f"gave up after {_STUCK_S:.0f} s in which {home} made no progress with {text}; "
                "check its log and its link"
            )

    def _waiting_text(self, pending: set[str], waited_s: float, bound_s: float) -> str:
        """Return the status line that says whose data the survey is waiting for.

        `pending` are those devices. It has waited `waited_s`, and gives up at `bound_s`.
        """
        if busy := [
            f"{d} is {self._progress[d][0]}" for d in sorted(pending) if d in self._progress
        ]:
            return "; ".join(busy[:3]) + (f"; and {len(busy) - 3} more" if busy[3:] else "")
        bound = f"{waited_s:.0f} of at most {bound_s:.0f} s"
        return f"waiting for the data of {list_devices(pending)} ({bound})"
