"""What a scan of a device's `data` has found, and the index in which that is kept on disk."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Dict

from device_agents.shards.readers import some
from device_agents.stored import write_text
from device_agents.wording import plural

FORMAT_VERSION = 3
"""The version of the index, which only saves time, and of what a report covers."""

FIRST_SERIES = 3
"""From this version, a device knows windows and test parts."""

FIRST_WHOLE_REPLICAS = 3
"""From this version, a replica has empty folders, times and a database's journal, and a device
amends its report when a file can no longer be copied."""

Record = Dict[str, Any]
"""What the index has of one file: its `size` and `digest`, and its `entries` for each shard."""

_MAX_NOTES = 30


@dataclass
class Findings:
    """The records of the `files` that a survey uses, by name.

    `unread` are the files that gradient training does not read. `folders`, `special` and `deleted`
    are as in `Contents`. `amendments` counts how often the gateway has asked for one.
    """

    files: dict[str, Record]
    unread: list[str] = field(default_factory=list)
    folders: dict[str, int] = field(default_factory=dict)
    special: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    amendments: int = 0
    series: dict[str, Any] | None = None
    """If the files are one series: the `entries` of each shard, and its part of the `report`."""

    @classmethod
    def load(cls, index: Path) -> tuple[int | None, Findings]:
        """Return the saved survey's id and findings. A damaged or older index has neither."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            document: dict[str, Any] = json.loads(index.read_bytes())
            if document["version"] == FORMAT_VERSION:
                return document["survey"], cls(**document["found"])
        return None, cls({})

    def save(self, index: Path, survey: int) -> None:
        """Write the index, if that is possible."""
        document = {"version": FORMAT_VERSION, "survey": survey, "found": vars(self)}
        with suppress(OSError):
            write_text(index, json.dumps(document))

    def notes(self, data_name: str, is_copied_whole: bool) -> list[str]:
        """Return notes for the user on files that were not used, and on how others were read.

        An app's file names are data too, so they are only counted.
        """
        notes = []
        if self.deleted:
            deleted = plural(len(self.deleted), "file")
            notes.append(f"left out {deleted} that went while the data was read or copied")
        if self.special and is_copied_whole:
            notes.append(
                f"replicas lack {plural(len(self.special), 'entry', 'entries')} of its data, since "
                "pipes, broken links and links in a circle are not copied"
            )
        if self.unread:
            notes.append(
                f"did not read {some(self.unread, 8)}; only tables and .npz files are read, and "
                "each only once"
            )
        passed: dict[str, list[str]] = {}
        for name, record in self.files.items():
            if "passed over" in record:
                passed.setdefault(record["passed over"], []).append(name or data_name)
        notes += [f"skipped {some(names, 8)} ({why})" for why, names in passed.items()]
        notes += dict.fromkeys(note for r in self.files.values() for note in r.get("notes", ()))
        notes += self.series["notes"] if self.series else []
        if len(notes) > _MAX_NOTES:
            notes[_MAX_NOTES:] = [f"its log has {plural(len(notes) - _MAX_NOTES, 'more note')}"]
        return notes
