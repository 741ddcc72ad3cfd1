"""The list of the files that make up one shard of a device's data.

A listing holds the files' names, so it is shared no further than the files are.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from device_agents.shards import CacheError

FORMAT_VERSION = 2
"""Version 2 has empty folders, or a series. Any other listing is written as 1, for older agents."""

MAX_BYTES = 256 << 20

_DIGEST = re.compile(r"[0-9a-f]{64}")


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checked(digest: str) -> str:
    """Return `digest` if it is a SHA-256 digest, and so safe as a file name, or raise."""
    if not _DIGEST.fullmatch(digest):
        raise CacheError("a file's name is not a SHA-256 digest, so the file was refused")
    return digest


class Entry(NamedTuple):
    """One file of a shard. `layout` says how to read it as rows, if it is for gradient training."""

    path: str
    digest: str
    size: int
    layout: Any = None


@dataclass(frozen=True)
class Listing:
    """The files of one shard of the data on the device `home`.

    `name` is the file or folder name of that device's `data`. All shards that were cut from one
    state of the data have the same `edition`. For an app, `times` has when each of the `entries`
    was written, and `folders` the same for every folder, in nanoseconds.
    """

    home: str
    edition: str
    name: str
    entries: tuple[Entry, ...]
    times: tuple[int, ...] = ()
    folders: Mapping[str, int] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    def to_bytes(self) -> bytes:
        filled = {
            path.rpartition("/")[0] for path in (*self.folders, *(e.path for e in self.entries))
        }
        is_series = any("samples" in (entry.layout or ()) for entry in self.entries)
        version = FORMAT_VERSION if is_series or not filled.issuperset(self.folders) else 1
        fields = {k: v for k, v in vars(self).items() if v or k not in ("times", "folders")}
        return json.dumps({"version": version, **fields}).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Listing:
        """Parse a listing. Raise `CacheError` if it is damaged, too new, or has an unsafe path."""
        try:
            found = json.loads(data)
            entries = tuple(Entry(*entry) for entry in found["entries"])
            times = tuple(map(int, found.get("times", ())))
            folders = {path: int(time) for path, time in dict(found.get("folders", {})).items()}
            paths = map(PurePosixPath, (found["name"], *folders, *(e.path for e in entries)))
            well_formed = all(checked(entry.digest) and entry.size >= 0 for entry in entries)
            inside = not any(path.is_absolute() or ".." in path.parts for path in paths)
            if found["version"] <= FORMAT_VERSION and well_formed and inside:
                home, edition = str(found["home"]), str(found["edition"])
                return cls(home, edition, found["name"], entries, times, folders)
        except (ValueError, KeyError, TypeError):
            pass
        raise CacheError(
            "a list of files is damaged, or is from a newer release; update the kits with "
            "`hgc-fl deploy`"
        )
