"""Shards on disk, each named by the SHA-256 of its content."""

from __future__ import annotations

import hashlib
import mmap
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from device_agents.protocol.messages import Body, ShardFile

PIECE_BYTES = 2 << 20

_DIGEST = re.compile(r"[0-9a-f]{64}")


class CacheError(Exception):
    """A shard cannot be stored."""


class Cache:
    """Only a checked digest ever becomes a file name, so nothing is written outside `folder`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._max_bytes = max_bytes
        self._verified: set[str] = set()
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
        others = [p for p in self._folder.iterdir() if _DIGEST.fullmatch(p.name) and p not in sizes]
        for path in sorted(others, key=lambda path: -path.stat().st_mtime):
            room -= path.stat().st_size
            if room < 0:
                path.unlink()
                self._verified.discard(path.name)

    def holds(self, digests: Collection[str]) -> bool:
        return self._verified.issuperset(digests)

    def verify(self, digest: str) -> bool:
        """Say whether the shard is here and sound. A file is read for this once in a process."""
        path = self._path(digest)
        if digest not in self._verified and path.exists():
            found = hashlib.sha256()
            with path.open("rb") as file:
                while piece := file.read(PIECE_BYTES):
                    found.update(piece)
            if found.hexdigest() == digest:
                self._verified.add(digest)
        return digest in self._verified

    def write(self, file: ShardFile, offset: int, piece: Body) -> None:
        """Store the next piece of the one shard that is being fetched."""
        if not piece or offset + len(piece) > file.size:
            raise CacheError(f"shard {file.shard} is not of the announced size")
        partial = self._folder / "incoming"
        if offset == 0:
            self._hash = hashlib.sha256()
        with partial.open("ab" if offset else "wb") as out:
            out.write(piece)
        self._hash.update(piece)
        if offset + len(piece) == file.size:
            if self._hash.hexdigest() != file.digest:
                raise CacheError(f"shard {file.shard} does not match its hash")
            partial.replace(self._path(file.digest))
            self._verified.add(file.digest)

    def piece(self, digest: str, offset: int) -> bytes:
        """Return part of a shard, or nothing if it is not here."""
        if digest not in self._verified or not 0 <= offset < self._max_bytes:
            return b""
        with self._path(digest).open("rb") as file:
            file.seek(offset)
            return file.read(PIECE_BYTES)

    def view(self, digest: str) -> memoryview:
        """Map a shard into memory. Only the pages that are read take any."""
        with self._path(digest).open("rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def _path(self, digest: str) -> Path:
        if not _DIGEST.fullmatch(digest):
            raise CacheError("a shard's name is not a SHA-256 digest")
        return self._folder / digest
