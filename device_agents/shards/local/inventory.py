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
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, Dict

from device_agents.shards import is_full, reason
from device_agents.shards.listing import Entry, Listing, digest_of
from device_agents.shards.local import looking, rows
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, NoRows, ReadOptions, Unreadable, some
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.readers.table import Table, is_table
from device_agents.shards.store import Store
from device_agents.stored import write_text
from device_agents.wording import plural

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""The version of the index, which only saves time, and of what a report's summary covers."""

Record = Dict[str, Any]
"""What the index has of one file: its `size` and `digest`, and its `entries` for each shard."""

MAX_FILE_LENGTHS = 500
"""The most file lengths of one site in a survey, which is sent again every few seconds."""

_SCAN_ATTEMPTS = 8
_RETRY_PAUSE_S = 0.1
_MAX_NOTES = 30
_MAX_TEMPLATE_CANDIDATES = 10
_MAX_SNAPSHOTS = 100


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


@dataclass(frozen=True)
class ScanRequest:
    """What a survey asks of a device. `reading` is None for a Flower app, which gets whole files.

    `survey` is the survey's id, and `shards` the number of shards to cut. `spare_bytes` may be
    spent on snapshots of an app's new files, so that others can still replicate a log that has
    since been rotated away.
    """

    survey: int
    reading: Mapping[str, Any] | None
    shards: int
    spare_bytes: int = 0
    lengths: Sequence[tuple[int, str]] = ()
    """Each file's size and digest in this device's earlier report, if the server has one."""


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
        self._template: Table | None = None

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

        A new scan is retried a few times if a log is rotated while it is read.
        """
        index = self._read_index()
        before: dict[str, Record] = index.get("files", {})
        with suppress(Rotated):  # If it has lost both the rows and their file, it starts afresh.
            if index.get("survey") == self._request.survey:
                pins = [(name, r["size"], r["digest"]) for name, r in before.items()]
                return self._build_result(self._restore_records(pins, before), index["unread"])
            if lengths := self._request.lengths:
                return self._build_result(
                    self._restore_records([(None, *length) for length in lengths], {}), []
                )
        for _ in range(_SCAN_ATTEMPTS - 1):
            with suppress(Rotated, FileNotFoundError):
                return self._build_result(*self._scan_current_files(before))
            time.sleep(_RETRY_PAUSE_S)
        return self._build_result(*self._scan_current_files(before))

    def _scan_current_files(
        self, before: Mapping[str, Record]
    ) -> tuple[dict[str, Record], list[str]]:
        """Return a record of each file that is used, and the names of the files that are not.

        A file that has not changed keeps its record in `before`.
        """
        files = looking.prefixes_of(self._data)
        unread: list[str] = []
        if self._reading:
            files, unread = looking.training_files(files)
        if not files:
            what = ".npz file or table" if self._reading else "file"
            found = (f", only {some(unread, 3)}") if unread else ""
            raise DataError(f"{self._data}: it has no {what}{found}; correct `data`")
        self._choose_template(files)
        stamps = {name: self._change_stamp(file) for name, file in files.items()}
        new = [name for name in files if not self._is_up_to_date(before.get(name), stamps[name])]
        records = {} if self._reading else self._take_snapshots(files, new, stamps)
        for number, name in enumerate(new, 1):
            self.progress = f"reading file {number} of {len(new)}"
            record = records.get(name) or self._read_file(files[name])
            records[name] = {**record, "mark": stamps[name]}
        return {name: records.get(name) or before[name] for name in files}, unread

    def _restore_records(
        self, pins: Sequence[tuple[str | None, int, str]], before: Mapping[str, Record]
    ) -> dict[str, Record]:
        """Return the records of the files as they were earlier in this survey.

        `pins` has each file's name, if known, its size then, and the start of its digest. Rows that
        the cache has lost are cut again. Raises `Rotated` if their file is gone too.
        """
        records, lost = {}, {}
        for name, size, digest in pins:
            if name is not None and self._is_stored(before[name]):
                records[name] = before[name]
            else:
                found, file = looking.find_by_content(self._data, size, digest, name)
                name = f"{len(records)}/{found}" if name is None else name
                records[name], lost[name] = {}, file
        if lost:
            self._choose_template(
                {**looking.training_files(looking.prefixes_of(self._data))[0], **lost}
            )
        for name, file in lost.items():
            records[name] = {**self._read_file(file), "mark": None}
        return records

    def _change_stamp(self, file: FilePrefix) -> list[Any]:
        """Return a value that differs once a file, or the way to read it, has changed."""
        status, request = file.path.stat(), self._request
        if status.st_ino != file.inode:
            raise Rotated(file.path)
        times = [status.st_mtime_ns, status.st_ctime_ns]
        return [file.inode, file.size, status.st_size, *times, request.reading, request.shards]

    def _is_up_to_date(self, record: Record | None, stamp: list[Any]) -> bool:
        """Return whether a file's `record` in the index can be used without reading the file."""
        if not record or record["mark"] != stamp:
            return False
        template_columns = self._template and self._template.columns
        return record.get("like", template_columns) == template_columns and self._is_stored(record)

    def _is_stored(self, record: Record) -> bool:
        """Return whether the store still has a record's rows. For an app it is always true.

        An app's files need not be stored, but a snapshot is verified here, so that it can be
        served.
        """
        held = [self._store.holds(self._store.file(entry[1])) for entry in record["entries"]]
        return all(held) or not self._reading

    def _choose_template(self, files: Mapping[str, FilePrefix]) -> None:
        """Choose the table that shows how to read files with few rows or no header.

        That is the largest table with a header, or else the largest one that can be read.
        """
        self._template = None
        tables = [file for file in files.values() if is_table(file.path)]
        if self._reading and len(tables) > 1:
            for file in sorted(tables, key=lambda file: -file.size)[:_MAX_TEMPLATE_CANDIDATES]:
                with suppress(DataError):
                    table = Table(file, self._reading, is_live_log=True)
                    if table.has_header:
                        self._template = table
                        return
                    self._template = self._template or table

    def _take_snapshots(
        self, files: Mapping[str, FilePrefix], new: Sequence[str], stamps: Mapping[str, list[Any]]
    ) -> dict[str, Record]:
        """Copy an app's newest files into the store while there is room; return their records."""
        room = min(self._request.spare_bytes, shutil.disk_usage(self._store.folder).free // 2)
        records = {}
        for name in sorted(new, key=lambda name: stamps[name][3], reverse=True)[:_MAX_SNAPSHOTS]:
            if 0 < files[name].size <= room:
                room -= files[name].size
                partial, content = self._store.incoming("own-snapshot"), hashlib.sha256()
                with partial.open("wb") as copy:
                    for block in files[name].blocks():
                        content.update(block)
                        copy.write(block)
                self._store.accept(partial, self._store.file(content.hexdigest()))
                records[name] = _whole_file_record(files[name], content.hexdigest())
        return records

    def _read_file(self, file: FilePrefix) -> Record:
        """Hash one file, cut its rows into shards for gradient training, and return its record.

        A file without usable rows gets no entries, and the reason under "passed over".
        """
        step, content = self.progress, hashlib.sha256()
        for number, block in enumerate(file.blocks()):
            content.update(block)
            self.progress = f"{step} ({number} MB)"
        record = _whole_file_record(file, content.hexdigest())
        if not self._reading:
            return record

        def seen(count: int) -> None:
            self.progress = f"{step} ({plural(count, 'row')})"

        try:
            samples = Samples(file, self._reading, is_live_log=True, like=self._template)
            entries = rows.cut(samples, self._request.shards, self._store, seen)
        except NoRows as error:
            log.warning("%s", error)
            why = error.public.replace(f"{file.path}: ", "").partition(";")[0]
            record.update({"entries": [], "like": None, "passed over": why})
            if isinstance(error, Unreadable):
                record["error"] = error.public
            return record
        if file.digest() != record["digest"]:  # It has been emptied and filled again meanwhile.
            raise Rotated(file.path)
        with suppress(OSError), file.open() as source:
            os.fsync(source.fileno())  # The rows can then be cut again after a power cut.
        for note in samples.notes():
            log.info("%s: %s", file.path, note)
        notes = [note.public for note in samples.notes()]
        record.update(entries=entries, summary=samples.summary.to_json(), notes=notes)
        if self._template and samples.table and samples.table.follows:
            record["like"] = self._template.columns
        return record

    def _build_result(self, records: Mapping[str, Record], unread: list[str]) -> ScanResult:
        """Store a listing for each shard, save the index, and return the report for the server."""
        used = {name: record for name, record in records.items() if record["entries"]}
        if not used and (errors := [r["error"] for r in records.values() if "error" in r]):
            raise DataError(errors[0])
        named = [
            tuple(Entry(name, *record["entries"][shard][1:]) for name, record in used.items())
            for shard in range(self._request.shards)
        ]
        # Rows need no names, and without them a listing is the same after a rotation.
        entries = (
            [tuple(e._replace(path="") for e in own) for own in named] if self._reading else named
        )
        edition = digest_of(json.dumps(entries).encode())
        listings = [Listing(self._home, edition, self._data.name, own) for own in entries]
        shards = [[self._store.add(x), x.size, sum(map(rows.rows_in, x.entries))] for x in listings]
        mark = digest_of(json.dumps(named).encode())
        report, files = {"version": FORMAT_VERSION, "edition": mark, "shards": shards}, {}
        if self._reading:
            report.update(summary=self._summary(used), notes=self._notes(records, unread))
            if len(used) <= MAX_FILE_LENGTHS:
                report["lengths"] = [[r["size"], r["digest"][:8]] for r in used.values()]
        else:
            for name, record in records.items():
                files[record["digest"]] = FilePrefix(
                    self._data / name, record["size"], record["inode"]
                )
        index = {"version": FORMAT_VERSION, "survey": self._request.survey, "unread": unread}
        with suppress(OSError):
            write_text(self._index, json.dumps({**index, "files": records}))
        return ScanResult(report, files)

    def _summary(self, records: Mapping[str, Record]) -> dict[str, Any] | None:
        """Return the summary of all files' rows as JSON, or None if there are no rows."""
        if not records or not self._reading:
            return None
        each = (Summary.from_json(record["summary"]) for record in records.values())
        summary = replace(reduce(operator.add, each), origin=self._home)
        summary = summary.without_regression_targets(self._reading)
        summary.require_repeated_values(self._reading)
        return summary.to_json()

    def _notes(self, records: Mapping[str, Record], unread: list[str]) -> list[str]:
        """Return notes for the user on files that were not used, and on how others were read."""
        notes = []
        if unread:
            notes.append(
                f"did not read {some(unread, 8)}; only tables and .npz files are read, and each "
                "only once"
            )
        passed: dict[str, list[str]] = {}
        for name, record in records.items():
            if "passed over" in record:
                passed.setdefault(record["passed over"], []).append(name or self._data.name)
        notes += [f"skipped {some(names, 8)} ({why})" for why, names in passed.items()]
        notes += dict.fromkeys(note for r in records.values() for note in r.get("notes", ()))
        if len(notes) > _MAX_NOTES:
            notes[_MAX_NOTES:] = [f"its log has {plural(len(notes) - _MAX_NOTES, 'more note')}"]
        return notes

    def _read_index(self) -> dict[str, Any]:
        """Return the saved index, or {} if it is missing, damaged or of another version."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            document: dict[str, Any] = json.loads(self._index.read_bytes())
            if document["version"] == FORMAT_VERSION:
                return document
        return {}


def _whole_file_record(file: FilePrefix, digest: str) -> Record:
    """Return the record of a file that is used whole, as a Flower app's are."""
    entries = [Entry("", digest, file.size)]
    return {"inode": file.inode, "size": file.size, "digest": digest, "entries": entries}
