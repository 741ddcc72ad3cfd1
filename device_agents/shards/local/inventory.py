"""Takes stock of a device's own `data`. A file that has not changed is not read again.

A run's data is a length of each file, fixed when its survey first arrives. An index keeps that, so
a device that restarts gives the same answer to the same survey, however its files have grown.
The server keeps the lengths too, for a device that has lost its index.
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
from device_agents.shards.readers import DataError, NoRows, Reading, Unreadable, some
from device_agents.shards.readers.excerpt import Excerpt, Rotated
from device_agents.shards.readers.table import Table, is_table
from device_agents.shards.store import Store
from device_agents.stored import write_text

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Of the index, which only saves time, and of what a report's summary takes into account."""

Record = Dict[str, Any]
"""What the index has of one file: its `size` and `digest`, and its `entries` for each shard."""

MOST_LENGTHS = 500
"""Of the files of one site, in a survey that is sent again every few seconds."""

_ATTEMPTS = 8
_PAUSE_S = 0.1
_MOST_NOTES = 30
_MOST_LEADS = 10
_MOST_SNAPSHOTS = 100


@dataclass(frozen=True)
class Stock:
    """`report` is for the server. `files` has those that are served from where they lie."""

    report: dict[str, Any]
    files: Mapping[str, Excerpt] = field(default_factory=dict)

    @property
    def digests(self) -> list[str]:
        return [digest for digest, _, _ in self.report.get("shards", ())]


@dataclass(frozen=True)
class Order:
    """What a survey asks of a device. `reading` is None for a Flower app, which gets whole files.

    `spare_bytes` may be spent on snapshots of an app's new files. Others can then still copy a log
    that has since been rotated away.
    """

    survey: int
    reading: Mapping[str, Any] | None
    shards: int
    spare_bytes: int = 0
    lengths: Sequence[tuple[int, str]] = ()
    """Those of the device's earlier report in this survey, if the server has had one."""


class Stocktaking:
    def __init__(self, home: str, data: Path, store: Store, order: Order) -> None:
        self.progress = "looking at its data"
        self._home, self._data, self._store, self._order = home, data, store, order
        self._reading = None if order.reading is None else Reading.among(dict(order.reading))
        self._index = store.folder / ("own-rows.json" if self._reading else "own-files.json")
        self._lead: Table | None = None

    def run(self) -> Stock:
        """What is wrong is in the report. Only this device's own log may quote the data."""
        try:
            self._store.open()
            return self._take()
        except Exception as error:
            self._store.clear_incoming("own-*")
            log.warning("%s", error, exc_info=not isinstance(error, (DataError, OSError)))
            return Stock({"error": self._public(error), "full": is_full(error)})

    def _public(self, error: Exception) -> str:
        if isinstance(error, DataError):
            return error.public
        if isinstance(error, Rotated):
            return f"{self._data}: its files are replaced faster than they can be read"
        if not isinstance(error, OSError):
            return f"{self._data}: reading it failed ({type(error).__name__}); see the device's log"
        place = Path(error.filename or self._data)
        if is_full(error) or self._store.folder in (place, *place.parents):
            return f"it cannot write its cache: {reason(error)}"
        return f"{place}: {error.strerror}; correct `data`, and let the user hgc-fl read it"

    def _take(self) -> Stock:
        index = self._read_index()
        before: dict[str, Record] = index.get("files", {})
        with suppress(Rotated):  # If it has lost both the rows and their file, it starts afresh.
            if index.get("survey") == self._order.survey:
                pins = [(name, r["size"], r["digest"]) for name, r in before.items()]
                return self._stock(self._again(pins, before), index["unread"])
            if lengths := self._order.lengths:
                return self._stock(self._again([(None, *length) for length in lengths], {}), [])
        for _ in range(_ATTEMPTS - 1):
            with suppress(Rotated, FileNotFoundError):
                return self._stock(*self._afresh(before))
            time.sleep(_PAUSE_S)
        return self._stock(*self._afresh(before))

    def _afresh(self, before: Mapping[str, Record]) -> tuple[dict[str, Record], list[str]]:
        """Return a record of each file that is read, and the names of the others."""
        files = looking.excerpts_of(self._data)
        unread: list[str] = []
        if self._reading:
            files, unread = looking.with_rows(files)
        if not files:
            what = ".npz file or table" if self._reading else "file"
            found = f", but {some(unread, 3)}" if unread else ""
            raise DataError(f"{self._data}: it has no {what}{found}; correct `data`")
        self._choose_lead(files)
        marks = {name: self._mark(file) for name, file in files.items()}
        new = [name for name in files if not self._is_known(before.get(name), marks[name])]
        records = {} if self._reading else self._snapshots(files, new, marks)
        for number, name in enumerate(new, 1):
            self.progress = f"reading file {number} of {len(new)}"
            record = records.get(name) or self._read(files[name])
            records[name] = {**record, "mark": marks[name]}
        return {name: records.get(name) or before[name] for name in files}, unread

    def _again(
        self, pins: Sequence[tuple[str | None, int, str]], before: Mapping[str, Record]
    ) -> dict[str, Record]:
        """Return the records of files as they were. Rows that the cache has lost are cut anew."""
        records, lost = {}, {}
        for name, size, mark in pins:
            if name is not None and self._is_stored(before[name]):
                records[name] = before[name]
            else:
                found, file = looking.find_again(self._data, size, mark, name)
                name = f"{len(records)}/{found}" if name is None else name
                records[name], lost[name] = {}, file
        if lost:
            self._choose_lead({**looking.with_rows(looking.excerpts_of(self._data))[0], **lost})
        for name, file in lost.items():
            records[name] = {**self._read(file), "mark": None}
        return records

    def _mark(self, file: Excerpt) -> list[Any]:
        """Return what differs once a file, or the way to read it, has changed."""
        status, order = file.path.stat(), self._order
        if status.st_ino != file.inode:
            raise Rotated(file.path)
        times = [status.st_mtime_ns, status.st_ctime_ns]
        return [file.inode, file.size, status.st_size, *times, order.reading, order.shards]

    def _is_known(self, record: Record | None, mark: list[Any]) -> bool:
        if not record or record["mark"] != mark:
            return False
        lead = self._lead and self._lead.columns
        return record.get("like", lead) == lead and self._is_stored(record)

    def _is_stored(self, record: Record) -> bool:
        """An app's files need not be, but any snapshot is checked here, so that it is served."""
        held = [self._store.holds(self._store.file(entry[1])) for entry in record["entries"]]
        return all(held) or not self._reading

    def _choose_lead(self, files: Mapping[str, Excerpt]) -> None:
        """The largest table with a header shows how to read those that say too little."""
        self._lead = None
        tables = [file for file in files.values() if is_table(file.path)]
        if self._reading and len(tables) > 1:
            for file in sorted(tables, key=lambda file: -file.size)[:_MOST_LEADS]:
                with suppress(DataError):
                    table = Table(file, self._reading, living=True)
                    if table.has_header:
                        self._lead = table
                        return
                    self._lead = self._lead or table

    def _snapshots(
        self, files: Mapping[str, Excerpt], new: Sequence[str], marks: Mapping[str, list[Any]]
    ) -> dict[str, Record]:
        """Copy the files that were written last into the store, as far as there is room."""
        room = min(self._order.spare_bytes, shutil.disk_usage(self._store.folder).free // 2)
        records = {}
        for name in sorted(new, key=lambda name: marks[name][3], reverse=True)[:_MOST_SNAPSHOTS]:
            if 0 < files[name].size <= room:
                room -= files[name].size
                partial, content = self._store.incoming("own-snapshot"), hashlib.sha256()
                with partial.open("wb") as copy:
                    for block in files[name].blocks():
                        content.update(block)
                        copy.write(block)
                self._store.accept(partial, self._store.file(content.hexdigest()))
                records[name] = _whole(files[name], content.hexdigest())
        return records

    def _read(self, file: Excerpt) -> Record:
        step, content = self.progress, hashlib.sha256()
        for number, block in enumerate(file.blocks()):
            content.update(block)
            self.progress = f"{step} ({number} MB)"
        record = _whole(file, content.hexdigest())
        if not self._reading:
            return record

        def seen(count: int) -> None:
            self.progress = f"{step} ({count:,} rows)"

        try:
            samples = Samples(file, self._reading, living=True, like=self._lead)
            entries = rows.cut(samples, self._order.shards, self._store, seen)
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
        if self._lead and samples.table and samples.table.follows:
            record["like"] = self._lead.columns
        return record

    def _stock(self, records: Mapping[str, Record], unread: list[str]) -> Stock:
        used = {name: record for name, record in records.items() if record["entries"]}
        if not used and (errors := [r["error"] for r in records.values() if "error" in r]):
            raise DataError(errors[0])
        named = [
            tuple(Entry(name, *record["entries"][shard][1:]) for name, record in used.items())
            for shard in range(self._order.shards)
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
            if len(used) <= MOST_LENGTHS:
                report["lengths"] = [[r["size"], r["digest"][:8]] for r in used.values()]
        else:
            for name, record in records.items():
                files[record["digest"]] = Excerpt(
                    self._data / name, record["size"], record["inode"]
                )
        index = {"version": FORMAT_VERSION, "survey": self._order.survey, "unread": unread}
        with suppress(OSError):
            write_text(self._index, json.dumps({**index, "files": records}))
        return Stock(report, files)

    def _summary(self, records: Mapping[str, Record]) -> dict[str, Any] | None:
        if not records or not self._reading:
            return None
        each = (Summary.from_json(record["summary"]) for record in records.values())
        summary = replace(reduce(operator.add, each), origin=self._home)
        summary = summary.with_few_names(self._reading)
        summary.require_classes(self._reading)
        return summary.to_json()

    def _notes(self, records: Mapping[str, Record], unread: list[str]) -> list[str]:
        notes = []
        if unread:
            notes.append(f"did not read {some(unread, 8)}; it reads each table and .npz once")
        passed: dict[str, list[str]] = {}
        for name, record in records.items():
            if "passed over" in record:
                passed.setdefault(record["passed over"], []).append(name or self._data.name)
        notes += [f"passed over {some(names, 8)} ({why})" for why, names in passed.items()]
        notes += dict.fromkeys(note for r in records.values() for note in r.get("notes", ()))
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more notes are in its log"]
        return notes

    def _read_index(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            document: dict[str, Any] = json.loads(self._index.read_bytes())
            if document["version"] == FORMAT_VERSION:
                return document
        return {}


def _whole(file: Excerpt, digest: str) -> Record:
    entries = [Entry("", digest, file.size)]
    return {"inode": file.inode, "size": file.size, "digest": digest, "entries": entries}
