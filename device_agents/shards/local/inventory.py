"""Takes stock of a device's own `data`. A file that has not changed is not read again."""

from __future__ import annotations

import hashlib
import json
import logging
import operator
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from device_agents.shards.listing import Entry, Listing, digest_of
from device_agents.shards.local import rows
from device_agents.shards.preparing.samples import Samples, is_readable
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, Reading
from device_agents.shards.store import PIECE_BYTES, Store
from device_agents.stored import write_bytes

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

_VALUES = re.compile(r"(?<=the value) (['\"]).*\1(?= is )|(?<=read )\S+ as \S+(?=;)")


@dataclass(frozen=True)
class Stock:
    """`report` is for the server. `paths` has the files that are served from where they lie."""

    report: dict[str, Any]
    paths: Mapping[str, Path] = field(default_factory=dict)

    @property
    def digests(self) -> list[str]:
        return [digest for digest, _, _ in self.report.get("shards", ())]


class Stocktaking:
    """`reading` is None for a Flower app, whose files are copied as they are, as one shard."""

    def __init__(
        self, home: str, data: Path, store: Store, reading: Mapping[str, Any] | None, shards: int
    ) -> None:
        self.progress = "looking at its data"
        self._home, self._data, self._store = home, data, store
        self._reading, self._shards = reading, shards
        self._index = store.folder / ("own-files.json" if reading is None else "own-rows.json")

    def run(self) -> Stock:
        """What is wrong with the data is in the report, without the values that it is about."""
        try:
            self._store.open()
            return self._take()
        except OSError as error:
            fix = "correct `data`, and let the user hgc-fl read it"
            text = f"{error.filename or self._data}: {error.strerror}; {fix}"
        except DataError as error:
            text = str(error)
        log.warning("%s", text)
        return Stock({"error": _without_values(text)})

    def _take(self) -> Stock:
        before, found = self._read_index(), {}
        files = self._files()
        for number, (name, path) in enumerate(files.items(), 1):
            self.progress = f"reading file {number} of {len(files)}"
            status, known = path.stat(), before.get(name)
            mark = [
                status.st_size,
                status.st_mtime_ns,
                status.st_ctime_ns,
                self._reading,
                self._shards,
            ]
            unchanged = known and known["mark"] == mark and self._is_stored(known)
            found[name] = known if unchanged else {"mark": mark, **self._read(path)}
        write_bytes(self._index, json.dumps({"version": FORMAT_VERSION, "files": found}).encode())
        entries = [
            tuple(Entry(name, *file["entries"][shard][1:]) for name, file in found.items())
            for shard in range(self._shards)
        ]
        edition = digest_of(json.dumps(entries).encode())
        listings = [Listing(self._home, edition, self._data.name, own) for own in entries]
        if self._reading is None:
            shard = [self._store.add(listings[0]), listings[0].size, 0]
            paths = {entry.digest: files[entry.path] for entry in entries[0]}
            return Stock({"edition": edition, "shards": [shard]}, paths)
        summary = reduce(operator.add, (Summary.from_json(f["summary"]) for f in found.values()))
        sizes = [sum(map(rows.rows_in, own)) for own in entries]
        if not all(sizes):
            raise DataError(
                f"{self._data}: there are too few rows for {len(sizes)} shards; lower shards"
            )
        notes = dict.fromkeys(note for file in found.values() for note in file["notes"])
        return Stock(
            {
                "edition": edition,
                "shards": [[self._store.add(x), x.size, n] for x, n in zip(listings, sizes)],
                "summary": replace(summary, origin=self._home).to_json(),
                "notes": [_without_values(note) for note in notes][:8],
            }
        )

    def _files(self) -> dict[str, Path]:
        """Return the files by their paths within `data`. That of a single file is empty."""

        def fail(error: OSError) -> None:
            raise error

        if not self._data.is_dir():
            return {"": self._data}
        walk = os.walk(self._data, onerror=fail, followlinks=True)
        paths = sorted(Path(folder, name) for folder, _, names in walk for name in names)
        found = {path.relative_to(self._data).as_posix(): path for path in paths if path.is_file()}
        if self._reading is not None:
            shown = (name for name in found if not re.search(r"(^|/)(\.|~\$|(?i:readme))", name))
            found = {name: found[name] for name in shown if is_readable(found[name])}
        if not found:
            what = "file" if self._reading is None else ".npz file or table"
            raise DataError(f"{self._data}: there is no {what} in this folder; correct `data`")
        return found

    def _read(self, path: Path) -> dict[str, Any]:
        step = self.progress
        if self._reading is None:
            content, size = hashlib.sha256(), 0
            with path.open("rb") as file:
                while data := file.read(PIECE_BYTES):
                    content.update(data)
                    size += len(data)
                    self.progress = f"{step} ({size >> 20} MB)"
            return {"entries": [Entry("", content.hexdigest(), size)]}

        def seen(count: int) -> None:
            self.progress = f"{step} ({count:,} rows)"

        samples = Samples(path, Reading.among(dict(self._reading)))
        entries = rows.cut(samples, self._shards, self._store, seen)
        return {"entries": entries, "summary": samples.summary.to_json(), "notes": samples.notes()}

    def _is_stored(self, known: Mapping[str, Any]) -> bool:
        paths = [self._store.file(entry[1]) for entry in known["entries"]]
        return self._reading is None or all(map(self._store.holds, paths))

    def _read_index(self) -> Any:
        with suppress(OSError, ValueError, KeyError):
            document = json.loads(self._index.read_bytes())
            if document["version"] == FORMAT_VERSION:
                return document["files"]
        return {}


def _without_values(text: str) -> str:
    """The device's own log has the whole text."""
    return _VALUES.sub(lambda found: "" if found[1] else "its decimal mark by a guess", text)
