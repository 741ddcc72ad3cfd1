"""Reads a device's tables and archives for gradient training, and cuts their rows into shards."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Callable

from device_agents.shards.local import rows
from device_agents.shards.local.findings import Record
from device_agents.shards.local.series_rows import cut_series
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.readers import DataError, NoRows, ReadOptions, Unreadable
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.readers.table import Table, is_table
from device_agents.shards.series.table import Series
from device_agents.shards.store import Store

log = logging.getLogger(__name__)

OnRows = Callable[[int], None]

_MAX_TEMPLATE_CANDIDATES = 10


class Cutter:
    """Cuts some `files` into `shards` in the store: each by itself, or all as one series.

    `columns` are the inputs of the table that shows how to read files with few rows or no header.
    """

    def __init__(
        self, files: Mapping[str, FilePrefix], reading: ReadOptions, shards: int, store: Store
    ) -> None:
        self._reading, self._shards, self._store = reading, shards, store
        self._template = _template_among([f for f in files.values() if is_table(f.path)], reading)
        self.columns = self._template and self._template.columns
        self.is_series = reading.is_series or any(map(_has_test_part, files.values()))

    def cut(self, file: FilePrefix, digest: str, on_rows: OnRows) -> Record:
        """Cut one file, and return what its record says of its rows."""

        def read(samples: Samples) -> Record:
            entries = rows.cut(samples, self._shards, self._store, on_rows)
            return {"entries": entries, "summary": samples.summary.to_json()}

        return self._read(file, digest, read)

    def series(self) -> Series:
        """Return an empty series, for `add` and then `cut_series`."""
        return Series(self._reading, self._store.incoming(""))

    def add(self, series: Series, file: FilePrefix, digest: str, on_rows: OnRows) -> Record:
        """Add one file to a series, and return what its record says of its rows."""

        def read(samples: Samples) -> Record:
            series.add(samples, on_rows)
            return {"entries": []}

        return self._read(file, digest, read)

    def cut_series(self, series: Series, home: str, on_rows: OnRows) -> dict[str, Any]:
        """Cut the series of the device `home`, and return it as `Findings.series` has it."""
        entries = cut_series(series, self._reading, self._shards, self._store, on_rows)
        report: dict[str, Any] = {"summary": None, "step_s": series.step_s}
        if series.training:
            summary = replace(series.training, origin=home)
            summary.require_repeated_values(self._reading)
            report["summary"] = summary.to_json()
        if series.test:
            report["test"] = {"examples": series.test.rows, "last_value": series.last_value}
        return {"entries": entries, "report": report, "notes": series.notes}

    def _read(self, file: FilePrefix, digest: str, read: Callable[[Samples], Record]) -> Record:
        """Have `read` go through a file, whose `digest` is known, and add notes to what it returns.

        A file without usable rows gets no entries, and the reason under "passed over".
        """
        try:
            samples = Samples(file, self._reading, is_live_log=True, like=self._template)
            record = read(samples)
        except NoRows as error:
            log.warning("%s", error)
            why = error.public.replace(f"{file.path}: ", "").partition(";")[0]
            record = {"entries": [], "like": None, "passed over": why}
            return {**record, "error": error.public} if isinstance(error, Unreadable) else record
        if file.digest() != digest:  # It has been emptied and filled again meanwhile.
            raise Rotated(file.path)
        with suppress(OSError), file.open() as source:
            os.fsync(source.fileno())  # The rows can then be cut again after a power cut.
        for note in samples.notes():
            log.info("%s: %s", file.path, note)
        record["notes"] = [note.public for note in samples.notes()]
        if samples.table and samples.table.follows:
            record["like"] = self.columns
        return record


def _template_among(tables: list[FilePrefix], reading: ReadOptions) -> Table | None:
    """Return the largest of several tables with a header, or else the largest that can be read."""
    found, by_size = None, sorted(tables, key=lambda file: -file.size) if tables[1:] else []
    for file in by_size[:_MAX_TEMPLATE_CANDIDATES]:
        with suppress(DataError):
            table = Table(file, reading, is_live_log=True)
            if table.has_header:
                return table
            found = found or table
    return found


def _has_test_part(file: FilePrefix) -> bool:
    with suppress(DataError, Rotated):
        return file.path.suffix.lower() == ".npz" and "test" in Archive(file).parts
    return False
