"""Shards on disk, each named by the SHA-256 of its content."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from device_agents.protocol.messages import Body, ShardFile
from device_agents.shards.mapping import map_file

PIECE_BYTES = 2 << 20

_DIGEST = re.compile(r"[0-9a-f]{64}")


class CacheError(Exception):
    """A shard cannot be stored."""


class StartAgain(CacheError):
    """The earlier pieces of the shard that is being fetched have vanished."""


class Cache:
    """Only a checked digest ever becomes a file name, so nothing is written outside `folder`.

    Anyone may delete its files at any time. `lost` has the shards that were found to be gone.
    """

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._max_bytes = max_bytes
        self.lost: set[str] = set()
        self._verified: dict[str, tuple[int, int] | None] = {}
        self._mapped: WeakValueDictionary[str, Any] = WeakValueDictionary()
        self._hash = hashlib.sha256()
        folder.mkdir(parents=True, exist_ok=True)

    def make_room(self, files: Iterable[ShardFile]) -> None:
        """Make sure that all of `files` fit, by deleting the oldest of the other shards."""
        sizes = {self._path(file.digest): file.size for file in files}
        if min(sizes.values(), default=1) < 1:
            raise CacheError("a shard has no content")
        room = self._max_bytes - sum(sizes.values())
        if room < 0:
            raise CacheError(
                f"its shards need {sum(sizes.values()) >> 20} MB and its cache may hold "
                f"{self._max_bytes >> 20} MB; set max-shards, or raise the cache's size"
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        others = [p for p in self._folder.iterdir() if _DIGEST.fullmatch(p.name) and p not in sizes]
        found = [(state, path) for path in others if (state := _state(path))]
        for (_, size), path in sorted(found, reverse=True):
            room -= size
            if room < 0:
                path.unlink(missing_ok=True)
                self._verified.pop(path.name, None)

    def holds(self, digests: Collection[str]) -> bool:
        """This is asked after every piece, so it starts with the shard that comes last."""
        if not all(map(self._verified.__contains__, reversed(list(digests)))):
            return False
        return not [digest for digest in digests if not self._intact(digest)]

    def verify(self, digest: str) -> bool:
        """Say whether the shard is here and sound. A file is read for this once in a process."""
        path = self._path(digest)
        if not self._intact(digest):
            found = hashlib.sha256()
            with suppress(FileNotFoundError), path.open("rb") as file:
                while piece := file.read(PIECE_BYTES):
                    found.update(piece)
                if found.hexdigest() == digest:
                    self._accept(digest)
        return digest in self._verified

    def write(self, file: ShardFile, offset: int, piece: Body) -> None:
        """Store the next piece of the one shard that is being fetched."""
        if not piece or offset + len(piece) > file.size:
            raise CacheError(f"shard {file.shard} is not of the announced size")
        partial = self._folder / "incoming"
        if offset == 0:
            self._hash = hashlib.sha256()
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("ab" if offset else "wb") as out:
                if out.tell() != offset:
                    raise FileNotFoundError
                out.write(piece)
            self._hash.update(piece)
            if offset + len(piece) == file.size:
                if self._hash.hexdigest() != file.digest:
                    raise CacheError(f"shard {file.shard} does not match its hash")
                partial.replace(self._path(file.digest))
                self._accept(file.digest)
        except FileNotFoundError:
            raise StartAgain(f"shard {file.shard} was deleted while it arrived") from None

    def piece(self, digest: str, offset: int) -> bytes:
        """Return part of a shard, or nothing if it is not here."""
        if self._intact(digest) and 0 <= offset < self._max_bytes:
            with suppress(FileNotFoundError), self._path(digest).open("rb") as file:
                file.seek(offset)
                return file.read(PIECE_BYTES)
        return b""

    def view(self, digest: str) -> memoryview:
        """Map a shard into memory, once for all plans. Only the pages that are read take any."""
        mapped = self._mapped.get(digest)
        if mapped is None:
            mapped = self._mapped[digest] = map_file(self._path(digest))
        return memoryview(mapped).cast("B").toreadonly()

    def _accept(self, digest: str) -> None:
        self._verified[digest] = _state(self._path(digest))
        self._mapped.pop(digest, None)

    def _intact(self, digest: str) -> bool:
        """Say whether a shard is as it was when it was verified."""
        if digest not in self._verified:
            return False
        state = _state(self._path(digest))
        if state and state == self._verified[digest]:
            return True
        del self._verified[digest]
        self.lost.add(digest)
        return False

    def _path(self, digest: str) -> Path:
        if not _DIGEST.fullmatch(digest):
            raise CacheError("a shard's name is not a SHA-256 digest")
        return self._folder / digest


def _state(path: Path) -> tuple[int, int] | None:
    """Return when a file was written and its size, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns, status.st_size
