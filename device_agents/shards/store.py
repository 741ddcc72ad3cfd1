"""A device's cache, in which each file is named by the SHA-256 of its content.

    DIGEST                      a shard from the server
    local/listings/DIGEST       the list of the files of a shard that was born on a device
    local/files/DIGEST          one of those files
    local/copies/DIGEST/NAME    a listing's files under their own names, for a Flower app
    local/incoming/             files that are not whole yet

Anyone may delete or damage these at any time. So a file counts as *sound* only once this process
has written or read all of it, and for as long as its size and time stay the same. Only a checked
digest ever becomes a name, so nothing is written outside the cache.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable
from weakref import WeakValueDictionary

from device_agents.protocol.messages import Fetch, Piece
from device_agents.protocol.topics import slug
from device_agents.shards import CacheError
from device_agents.shards.listing import Listing, checked, digest_of
from device_agents.shards.mapping import map_file
from device_agents.shards.readers.excerpt import Excerpt, Rotated
from device_agents.stored import sync, sync_folder, write_bytes

PIECE_BYTES = 2 << 20

_DIGEST = re.compile("[0-9a-f]{64}")


class Store:
    """`folder` is made when the first data comes, and only its owner can look into it."""

    def __init__(self, cache: Path, name: str = "local") -> None:
        self.folder = cache / name
        self.has_lost = False
        """Set when a file that was sound is found to be so no longer."""
        self._cache, self._swept = cache, False
        self._listings: dict[str, Listing] = {}
        self._sound: dict[Path, tuple[int, int] | None] = {}
        self._mapped: WeakValueDictionary[str, Any] = WeakValueDictionary()

    def open(self) -> None:
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        for name in ("files", "listings", "incoming"):
            (self.folder / name).mkdir(exist_ok=True)

    def shard(self, digest: str) -> Path:
        return self._cache / checked(digest)

    def file(self, digest: str) -> Path:
        return self.folder / "files" / checked(digest)

    def listing_file(self, digest: str) -> Path:
        return self.folder / "listings" / checked(digest)

    def incoming(self, name: str) -> Path:
        return self.folder / "incoming" / name

    def accept(self, partial: Path, path: Path) -> None:
        """Give a whole file its name, once a power cut can no longer take its content."""
        with partial.open("rb") as file:
            sync(file.fileno())
        partial.replace(path)
        path.chmod(0o444)
        sync_folder(path.parent)
        self._sound[path] = _state(path)
        self._mapped.pop(path.name, None)

    def is_sound(self, path: Path) -> bool:
        known = self._sound.get(path)
        if known and known != _state(path):
            self._sound.pop(path, None)
            self.has_lost = True
            return False
        return bool(known)

    def verify(self, path: Path) -> Iterator[None]:
        """Find out whether a file is sound, a piece at a time. One that is damaged is deleted."""
        if self.is_sound(path):
            return
        content = hashlib.sha256()
        with suppress(FileNotFoundError), path.open("rb") as file:
            while data := file.read(PIECE_BYTES):
                content.update(data)
                yield
            if content.hexdigest() == path.name:
                self._sound[path] = _state(path)
            else:
                path.unlink()

    def holds(self, path: Path) -> bool:
        """Say whether a file is sound, after reading all of it if need be."""
        for _ in self.verify(path):
            pass
        return self.is_sound(path)

    def piece(self, request: Fetch) -> Piece | None:
        """Return what `request` asks for, if that is here and sound."""
        with suppress(CacheError, OSError):
            for place in (self.shard, self.file, self.listing_file):
                if self.is_sound(path := place(request.digest)):
                    return piece_of(Excerpt.of(path), request)
        return None

    def view(self, digest: str) -> memoryview:
        """Map a shard into memory, once for all plans. Only the pages that are read take any."""
        mapped = self._mapped.get(digest)
        if mapped is None:
            mapped = self._mapped[digest] = map_file(self.shard(digest))
        return memoryview(mapped).cast("B").toreadonly()

    def make_room(self, wanted: Collection[str], room: int) -> None:
        """Delete the oldest of the server's shards that are not wanted, until they fit `room`."""
        kept = set(map(self.shard, wanted))
        others = (path for path in _by_digest(self._cache) if path not in kept)
        found = [(state, path) for path in others if (state := _state(path))]
        for (_, size), path in sorted(found, reverse=True):
            room -= size
            if room < 0:
                self._delete(path)

    def add(self, listing: Listing) -> str:
        """Keep a listing, and return its digest."""
        data = listing.to_bytes()
        digest = digest_of(data)
        if not self.listing(digest):
            write_bytes(self.listing_file(digest), data)
        return digest

    def listing(self, digest: str) -> Listing | None:
        """Return a listing, if it is here and sound."""
        path = self.listing_file(digest)
        if not self.holds(path):
            return None
        if digest not in self._listings:
            self._listings[digest] = Listing.from_bytes(path.read_bytes())
        return self._listings[digest]

    def listings(self) -> dict[str, Listing]:
        found = {}
        for path in _by_digest(self.folder / "listings"):
            with suppress(CacheError):
                found[path.name] = self.listing(path.name)
        return {digest: listing for digest, listing in found.items() if listing}

    def copy_of(self, digest: str) -> Path:
        """Return where `lay_out` puts the copy of a device's file or folder."""
        listing = self.listing(digest)
        return self.folder / "copies" / checked(digest) / (listing.name if listing else "")

    def lay_out(self, digest: str, listing: Listing) -> Iterator[None]:
        """Give the files their names, a step at a time. Links take no further room."""
        root = self.copy_of(digest)
        for entry in listing.entries:
            path, stored = root / entry.path, self.file(entry.digest)
            if not (path.exists() and path.samefile(stored)):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
                try:
                    os.link(stored, path)
                except PermissionError:  # Some file systems have no links.
                    shutil.copyfile(stored, path)
            yield

    def forget(self, unwanted: Callable[[str, Listing], bool]) -> None:
        """Delete some listings, with all that only they name."""
        listings = self.listings()
        gone = [digest for digest, listing in listings.items() if unwanted(digest, listing)]
        for digest in gone:
            self._delete(self.listing_file(digest))
            del listings[digest], self._listings[digest]
        if gone or not self._swept:  # Files may also be left from a listing that was damaged.
            self._swept, named = True, _named_by(listings.values())
            for path in _by_digest(self.folder / "files"):
                if path.name not in named:
                    self._delete(path)
            for path in _by_digest(self.folder / "copies"):
                if path.name not in listings:
                    shutil.rmtree(path, ignore_errors=True)

    def forget_files(self, digests: Collection[str], home: str) -> None:
        """Delete some files, unless they are also part of another device's data than `home`'s."""
        named = _named_by(x for x in self.listings().values() if x.home != home)
        for path in _by_digest(self.folder / "files"):
            if path.name in digests and path.name not in named:
                self._delete(path)

    def clear_incoming(self, pattern: str) -> None:
        with suppress(OSError):
            for path in (self.folder / "incoming").glob(pattern):
                path.unlink()

    def states(self, home: str) -> Path:
        """Return the folder for what an app remembers of the partition that was born on `home`."""
        return self.folder / "states" / slug(home)

    def forget_states(self, allowed: Collection[str]) -> None:
        """Delete all else that is kept about the devices that are not `allowed`."""
        names = set(map(slug, allowed))
        for path in (self.folder / "states").glob("*"):
            if path.name not in names:
                shutil.rmtree(path, ignore_errors=True)
        for path in (self.folder / "reports").glob("*"):
            if path.name not in names:
                path.unlink(missing_ok=True)

    def _delete(self, path: Path) -> None:
        self._sound.pop(path, None)
        path.unlink(missing_ok=True)


def piece_of(file: Excerpt, request: Fetch) -> Piece | None:
    """Return what `request` asks for. Of a file that is gone that is nothing, which ends it."""
    if not 0 <= request.offset <= file.size:
        return None
    try:
        with file.open() as opened:
            opened.seek(request.offset)
            return Piece(request.digest, request.offset, opened.read(PIECE_BYTES))
    except (OSError, Rotated):
        return Piece(request.digest, request.offset, b"")


def _named_by(listings: Iterable[Listing]) -> set[str]:
    return {entry.digest for listing in listings for entry in listing.entries}


def _state(path: Path) -> tuple[int, int] | None:
    """Return when a file was written and its size, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns, status.st_size


def _by_digest(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if _DIGEST.fullmatch(path.name)]
