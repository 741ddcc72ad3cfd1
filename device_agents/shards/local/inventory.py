"""Scans a device's own `data` to answer a survey. A file that has not changed is not read again.

A run uses each file up to the length that it had when the run's survey first arrived. An index on
disk keeps those lengths, so a device that restarts gives the same answer to the same survey,
however its files have grown. The server keeps them too, for a device that has lost its index.
"""

from __future__ import annotations

import hashlib
import json
import logging
import operator
import shutil
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from device_agents.shards import is_full, reason
from device_agents.shards.listing import Entry, Listing, digest_of
from device_agents.shards.local import databases, looking, rows
from device_agents.shards.local.cutting import Cutter, OnRows
from device_agents.shards.local.findings import FORMAT_VERSION, Findings, Record
from device_agents.shards.local.snapshots import most_at_risk, take_snapshot
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, ReadOptions, some
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.store import Store
from device_agents.wording import plural

log = logging.getLogger(__name__)

MAX_FILE_LENGTHS = 500
"""The most file lengths of one site in a survey, which is sent again every few seconds."""

_TIME = 3
"""Where a file's change stamp has the time at which it was written."""

_SCAN_ATTEMPTS = 8
_RETRY_PAUSE_S = 0.1
_FILES_AT_RISK = 100
"""So many of the newest and oldest files are worth a snapshot while a gateway copies the rest."""


@dataclass(frozen=True)
class ScanResult:
    """What a scan found: the `report` for the server, and an app's original `files` by digest.

    Those files are served from where they are, without a copy in the store.
    """

    report: dict[str, Any]
    files: Mapping[str, FilePrefix] = field(default_factory=dict)

    @property
    def digests(self) -> list[str]:
        """The digest of each shard's listing."""
        return [digest for digest, _, _ in self.report.get("shards", ())]

    def answers_as(self, other: ScanResult) -> bool:
        """Return whether `other` only repeats this result, and so gives nothing new to copy."""
        amended = self.report.get("amendments") != other.report.get("amendments")
        return self.digests == other.digests and not amended


@dataclass(frozen=True)
class ScanRequest:
    """What a survey asks of a device. `reading` is None for a Flower app, which gets whole files.

    `survey` is the survey's id, and `shards` the number of shards to cut. If the data is shared,
    `spare_bytes` may be spent on snapshots of an app's new files, so that others can still
    replicate a file that has since been rotated or deleted.
    """

    survey: int
    reading: Mapping[str, Any] | None
    shards: int
    spare_bytes: int = 0
    lengths: Sequence[tuple[int, str]] = ()
    """Each file's size and digest in this device's earlier report, if the server has one."""
    serves_all_run: bool = False
    """Whether others copy from this device at any time, so that every file is at risk."""
    unavailable: Collection[str] = ()
    """The digests of files that have changed or gone before the gateway could copy them."""


class DataScan:
    """One scan of a device's `data`, which cuts it into shards in `store` and describes them.

    Call `run` on a thread of its own. Meanwhile `progress` says what the scan is doing.
    """

    def __init__(self, home: str, data: Path, store: Store, request: ScanRequest) -> None:
        self.progress = "looking at its data"
        self._home, self._data, self._store, self._request = home, data, store, request
        self._reading = (
            None if request.reading is None else ReadOptions.among(dict(request.reading))
        )
        self._index = store.folder / ("own-rows.json" if self._reading else "own-files.json")

    def run(self) -> ScanResult:
        """Scan the data. A failure is returned as an "error" in the report, and is not raised.

        Only this device's own log may quote the data.
        """
        try:
            self._store.open()
            return self._scan()
        except Exception as error:
            self._store.clear_incoming("own-*")
            log.warning("%s", error, exc_info=not isinstance(error, (DataError, OSError)))
            return ScanResult({"error": self._public_error(error), "full": is_full(error)})

    def _public_error(self, error: Exception) -> str:
        """Return a text for `error` that quotes no data, and so may be sent to the server."""
        if isinstance(error, DataError):
            return error.public
        if isinstance(error, Rotated):
            return (
                f"{self._data}: its files are replaced faster than they can be read; rotate them "
                "less often, or name a folder of finished files as `data`"
            )
        if not isinstance(error, OSError):
            return f"{self._data}: reading it failed ({type(error).__name__}); see the device's log"
        place = Path(error.filename or self._data)
        if is_full(error) or self._store.folder in (place, *place.parents):
            return f"it cannot write its cache: {reason(error)}"
        return (
            f"{place}: {error.strerror}; check the path in `data`, and that the user hgc-fl may "
            "read it"
        )

    def _scan(self) -> ScanResult:
        """Return this survey's earlier answer if it can be restored, or else scan the files anew.

        A new scan is retried a few times if a file goes meanwhile, since it may only have been
        renamed. What has been read is not read again. The last attempt leaves such files out.
        """
        survey, earlier = Findings.load(self._index)
        with suppress(Rotated):  # If it has lost both the rows and their file, it starts afresh.
            if survey == self._request.survey:
                pins = [(name, r["size"], r["digest"]) for name, r in earlier.files.items()]
                return self._build_result(self._amended(self._restored(pins, earlier)))
            if lengths := self._request.lengths:
                unnamed = [(None, *length) for length in lengths]
                return self._build_result(self._restored(unnamed, Findings({})))
        for _ in range(_SCAN_ATTEMPTS - 1):
            with suppress(Rotated, FileNotFoundError):
                found = self._scan_current_files(earlier)
                if not found.deleted:
                    return self._build_result(found)
            time.sleep(_RETRY_PAUSE_S)
        return self._build_result(self._scan_current_files(earlier))

    def _scan_current_files(self, earlier: Findings) -> Findings:
        """Look at the files that are there now, and read those that `earlier` does not cover.

        The records of single files are added to `earlier` as they are made.
        """
        contents, known = looking.contents_of(self._data), earlier.files
        found = Findings({}, [], contents.folders, contents.special, contents.deleted)
        files = contents.files
        if self._reading:
            files, found.unread = looking.training_files(files)
        if not files:
            what = ".npz file or table" if self._reading else "file"
            others = (f", only {some(found.unread, 3)}") if found.unread else ""
            raise DataError(f"{self._data}: it has no {what}{others}; correct `data`")
        cutter, stamps = self._cutter(files) if self._reading else None, {}
        for name, file in files.items():
            with _unless_deleted(name, file, found.deleted):
                stamps[name] = self._change_stamp(file)
        if cutter and cutter.is_series:
            if stamps == {n: r["mark"] for n, r in known.items()} and self._has_series(earlier):
                return replace(found, files=known, series=earlier.series)
            self._read_series({name: files[name] for name in stamps}, cutter, found)
            found.files = {n: {**record, "mark": stamps[n]} for n, record in found.files.items()}
            return found
        if earlier.series:
            known.clear()
            earlier.series = None
        new = {
            name: stamp[_TIME]
            for name, stamp in stamps.items()
            if not self._is_up_to_date(known.get(name), stamp, cutter)
        }
        room = self._room_for_snapshots(known[name] for name in stamps.keys() - new.keys())
        for number, name in enumerate(most_at_risk(new), 1):
            self.progress = f"reading file {number} of {len(new)}"
            file, at_risk = files[name], number <= _FILES_AT_RISK
            with _unless_deleted(name, file, found.deleted):
                if cutter:
                    record = self._read_table(file, cutter)
                else:
                    snapshot = (at_risk or self._request.serves_all_run) and 0 < file.size <= room
                    room -= snapshot * file.size
                    record = self._read_whole(file, snapshot, durable=at_risk)
                known[name] = {**record, "mark": stamps[name]}
        deleted = set(found.deleted)
        found.files = {name: known[name] for name in stamps if name not in deleted}
        return found

    def _amended(self, earlier: Findings) -> Findings:
        """Return an earlier answer with the request's `unavailable` files made good.

        One that has changed gets a snapshot. All that have been deleted are left out.
        """
        if not (unavailable := self._request.unavailable):
            return earlier
        found = replace(earlier, files={}, amendments=earlier.amendments + 1)
        for name, record in earlier.files.items():
            file = FilePrefix(self._data / name, record["size"], record["inode"])
            with _unless_deleted(name, file, found.deleted):
                if record["digest"] in unavailable:
                    record = {**self._read_whole(FilePrefix.of(file.path), True), "mark": None}
                elif not self._store.file(record["digest"]).exists():
                    file.open().close()
                found.files[name] = record
        return found

    def _restored(self, pins: Sequence[tuple[str | None, int, str]], earlier: Findings) -> Findings:
        """Return the findings on the files as they were `earlier` in this survey.

        `pins` has each file's name, if known, its size then, and the start of its digest. Rows that
        the cache has lost are cut again. Raises `Rotated` if their file is gone too.
        """
        if self._has_series(earlier):
            return earlier
        found, lost = replace(earlier, files={}, series=None), {}
        for name, size, digest in pins:
            if name is not None and not earlier.series and self._is_stored(earlier.files[name]):
                found.files[name] = earlier.files[name]
            else:
                now_named, file = looking.find_by_content(self._data, size, digest, name)
                name = f"{len(found.files)}/{now_named}" if name is None else name
                found.files[name], lost[name] = {}, file
        if lost:
            present = looking.training_files(looking.contents_of(self._data).files)[0]
            cutter = self._cutter({**present, **lost})
            if cutter.is_series:
                self._read_series(lost, cutter, found)
            else:
                found.files.update(
                    (name, {**self._read_table(file, cutter), "mark": None})
                    for name, file in lost.items()
                )
        return found

    def _change_stamp(self, file: FilePrefix) -> list[Any]:
        """Return a value that differs once a file, or the way to read it, has changed."""
        status, request = file.path.stat(), self._request
        if status.st_ino != file.inode:
            raise Rotated(file.path)
        times = [status.st_mtime_ns, status.st_ctime_ns]
        return [file.inode, file.size, status.st_size, *times, request.reading, request.shards]

    def _is_up_to_date(
        self, record: Record | None, stamp: list[Any], cutter: Cutter | None
    ) -> bool:
        """Return whether a file's `record` in the index can be used without reading the file."""
        if not record or record["mark"] != stamp:
            return False
        if record.get("database") and self._request.spare_bytes:  # Its journal may have grown.
            return False
        template_columns = cutter and cutter.columns
        return record.get("like", template_columns) == template_columns and self._is_stored(record)

    def _is_stored(self, record: Record) -> bool:
        """Return whether the store still has a record's rows. For an app it is always true.

        An app's files need not be stored, but a snapshot is verified here, so that it can be
        served.
        """
        held = [self._store.holds(self._store.file(entry[1])) for entry in record["entries"]]
        return all(held) or not self._reading

    def _room_for_snapshots(self, kept: Iterable[Record]) -> int:
        """Return how many bytes of new snapshots fit beside those of the `kept` records."""
        taken = sum(r["size"] for r in kept if self._store.file(r["digest"]).exists())
        free = shutil.disk_usage(self._store.folder).free
        return min(self._request.spare_bytes - taken, free // 2)

    def _read_whole(self, file: FilePrefix, snapshot: bool, durable: bool = True) -> Record:
        """Hash one of an app's files, take its `snapshot` if asked, and return its record.

        A database that is shared always gets a snapshot.
        """
        is_database, is_shared = databases.is_database(file.path), self._request.spare_bytes > 0
        if is_shared and file.path == self._data and Path(f"{file.path}.wal").exists():
            raise DataError(
                f"{file.path}: a part of it is in {file.path.name}.wal, which a replica would "
                "lack; name the folder that holds both as `data`"
            )
        written_at = file.path.stat().st_mtime_ns
        if snapshot or (is_database and is_shared):
            entry = take_snapshot(file, self._store, durable)
        else:
            entry = Entry("", self._digest(file), file.size)
        if file.path.stat().st_ino != file.inode:  # Its inode may have gone to another file.
            raise Rotated(file.path)
        return {**_record_of(file, entry), "time": written_at, "database": is_database}

    def _digest(self, file: FilePrefix) -> str:
        """Return a file's SHA-256, and show in `progress` how far that has come."""
        step, content = self.progress, hashlib.sha256()
        for number, block in enumerate(file.blocks()):
            content.update(block)
            self.progress = f"{step} ({number} MB)"
        return content.hexdigest()

    def _cutter(self, files: Mapping[str, FilePrefix]) -> Cutter:
        assert self._reading
        return Cutter(files, self._reading, self._request.shards, self._store)

    def _counter(self) -> OnRows:
        """Return a function that shows a number of rows after the present `progress`."""
        step = self.progress

        def show(count: int) -> None:
            self.progress = f"{step} ({plural(count, 'row')})"

        return show

    def _read_table(self, file: FilePrefix, cutter: Cutter) -> Record:
        """Cut the rows of a table or an archive into shards, and return the file's record."""
        on_rows, whole = self._counter(), Entry("", self._digest(file), file.size)
        return {**_record_of(file, whole), **cutter.cut(file, whole.digest, on_rows)}

    def _read_series(
        self, files: Mapping[str, FilePrefix], cutter: Cutter, found: Findings
    ) -> None:
        """Read all `files` as one series, and put that and their records into `found`."""
        with cutter.series() as series:
            for number, (name, file) in enumerate(files.items(), 1):
                self.progress = f"reading file {number} of {len(files)}"
                with _unless_deleted(name, file, found.deleted):
                    on_rows, whole = self._counter(), Entry("", self._digest(file), file.size)
                    own = cutter.add(series, file, whole.digest, on_rows)
                    found.files[name] = {**_record_of(file, whole), **own, "mark": None}
            self.progress = "cutting its rows into shards"
            if any("passed over" not in record for record in found.files.values()):
                found.series = cutter.cut_series(series, self._home, self._counter())

    def _has_series(self, found: Findings) -> bool:
        """Return whether the store still has all rows of a series that was found."""
        entries = (
            (entry for own in found.series["entries"] for entry in own) if found.series else ()
        )
        return bool(found.series) and self._is_stored({"entries": list(entries)})

    def _build_result(self, found: Findings) -> ScanResult:
        """Store a listing for each shard, save the index, and return the report for the server."""
        records = found.files
        if not records:
            raise Rotated(self._data)
        used = {name: record for name, record in records.items() if "passed over" not in record}
        if not used and (errors := [r["error"] for r in records.values() if "error" in r]):
            raise DataError(errors[0])
        if found.series:
            named = [tuple(Entry(*entry) for entry in own) for own in found.series["entries"]]
        else:
            named = [
                tuple(Entry(name, *record["entries"][shard][1:]) for name, record in used.items())
                for shard in range(self._request.shards)
            ]
        listings = self._listings(named, found)
        shards = [[self._store.add(x), x.size, sum(map(rows.rows_in, x.entries))] for x in listings]
        mark = digest_of(json.dumps(named).encode())
        report, files = {"version": FORMAT_VERSION, "edition": mark, "shards": shards}, {}
        is_copied_whole = self._request.spare_bytes > 0 and not self._reading
        report.update(
            notes=found.notes(self._data.name, is_copied_whole), amendments=found.amendments
        )
        if self._reading:
            report.update(
                found.series["report"] if found.series else {"summary": self._summary(used)}
            )
            if len(used) <= MAX_FILE_LENGTHS:
                report["lengths"] = [[r["size"], r["digest"][:8]] for r in used.values()]
        else:
            for name, record in records.items():
                files[record["digest"]] = FilePrefix(
                    self._data / name, record["size"], record["inode"]
                )
        found.save(self._index, self._request.survey)
        return ScanResult(report, files)

    def _listings(self, named: list[tuple[Entry, ...]], found: Findings) -> list[Listing]:
        """Return a listing for each shard, whose entries are in `named`."""
        home, name = self._home, self._data.name
        if self._reading:  # Rows need no names, and so a listing is the same after a rotation.
            entries = [tuple(entry._replace(path="") for entry in own) for own in named]
            edition = digest_of(json.dumps(entries).encode())
            return [Listing(home, edition, name, own) for own in entries]
        times = tuple(record["time"] for record in found.files.values())
        edition = digest_of(json.dumps([named, times, found.folders]).encode())
        return [Listing(home, edition, name, own, times, found.folders) for own in named]

    def _summary(self, records: Mapping[str, Record]) -> dict[str, Any] | None:
        """Return the summary of all files' rows as JSON, or None if there are no rows."""
        if not records or not self._reading:
            return None
        each = (Summary.from_json(record["summary"]) for record in records.values())
        summary = replace(reduce(operator.add, each), origin=self._home)
        summary = summary.without_regression_targets(self._reading)
        summary.require_repeated_values(self._reading)
        return summary.to_json()


def _record_of(file: FilePrefix, whole: Entry) -> Record:
    """Return the record of a file that is used whole, as a Flower app's are."""
    return {"inode": file.inode, "size": whole.size, "digest": whole.digest, "entries": [whole]}


@contextmanager
def _unless_deleted(name: str, file: FilePrefix, deleted: list[str]) -> Iterator[None]:
    """End the block quietly, and add `name` to `deleted`, if a folder's file has gone."""
    try:
        yield
    except (Rotated, FileNotFoundError):
        if not name or file.path.exists():
            raise
        deleted.append(name)
