"""The list of a shard's files. It holds their names, so it goes no further than they do."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from device_agents.shards import CacheError

FORMAT_VERSION = 1
MAX_BYTES = 256 << 20

_DIGEST = re.compile(r"[0-9a-f]{64}")


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checked(digest: str) -> str:
    """Only a digest that has passed here becomes a file's name."""
    if not _DIGEST.fullmatch(digest):
        raise CacheError("a file's name is not a SHA-256 digest")
    return digest


class Entry(NamedTuple):
    """A file. `layout` says how to read it as rows, if it is for gradient training."""

    path: str
    digest: str
    size: int
    layout: Any = None


@dataclass(frozen=True)
class Listing:
    """`name` is that of the device's `data`. The shards of one state of it share an `edition`."""

    home: str
    edition: str
    name: str
    entries: tuple[Entry, ...]

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    def to_bytes(self) -> bytes:
        return json.dumps({"version": FORMAT_VERSION, **vars(self)}).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Listing:
        try:
            found = json.loads(data)
            entries = tuple(Entry(*entry) for entry in found["entries"])
            paths = [PurePosixPath(found["name"]), *(PurePosixPath(e.path) for e in entries)]
            sound = all(checked(entry.digest) and entry.size >= 0 for entry in entries)
            inside = not any(path.is_absolute() or ".." in path.parts for path in paths)
            if found["version"] <= FORMAT_VERSION and sound and inside:
                return cls(str(found["home"]), str(found["edition"]), found["name"], entries)
        except (ValueError, KeyError, TypeError):
            pass
        raise CacheError("a list of files is damaged, or is from a newer release")
