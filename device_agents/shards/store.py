"""A device's cache, in which each file is named by the SHA-256 of its content.

    DIGEST                      a shard from the server
    local/listings/DIGEST       the list of the files of a shard of a device's data
    local/files/DIGEST          one of those files
    local/copies/DIGEST/NAME    a listing's files under their own names, for a Flower app
    local/incoming/             files that are not whole yet

Anyone may delete or damage these at any time. So a file counts as *verified* only once this
process has written or read all of it, and for as long as its size and time stay the same. Only a
checked digest ever becomes a name, so nothing is written outside the cache.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, Callable
from weakref import WeakValueDictionary

from device_agents.protocol.messages import Fetch, Piece
from device_agents.protocol.topics import slug
from device_agents.shards import CacheError
from device_agents.shards.listing import Listing, checked, digest_of
from device_agents.shards.mapping import map_file
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.stored import sync, sync_folder, write_bytes

PIECE_BYTES = 2 << 20

_DIGEST = re.compile("[0-9a-f]{64}")


class Store:
    """The cache in the folder `cache`, with devices' data in its subfolder `name`.

    That subfolder is made when the first data comes, and only its owner can look into it. An app's
    states lie there too, unless they have the folder `states`.
    """

    def __init__(
        self, cache: Path, name: str = "local", states: Path | None = None, durable: bool = True
    ) -> None:
        self.folder, self._durable = cache / name, durable
        self._states = states or self.folder / "states"
        self.lost_a_file = False
        """Set when a verified file is found to be changed or gone. The fetcher resets it."""
        self._cache, self._swept = cache, False
        self._listings: dict[str, Listing] = {}
        self._verified: dict[Path, tuple[int, int] | None] = {}
        self._mapped: WeakValueDictionary[str, Any] = WeakValueDictionary()

    def open(self) -> None:
        """Create the store's folders, if they do not exist."""
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        for name in ("files", "listings", "incoming"):
            (self.folder / name).mkdir(exist_ok=True)

    def shard(self, digest: str) -> Path:
        """Return the path of one of the server's shards."""
        return self._cache / checked(digest)

    def file(self, digest: str) -> Path:
        """Return the path of one file of a device's data."""
        return self.folder / "files" / checked(digest)

    def listing_file(self, digest: str) -> Path:
        return self.folder / "listings" / checked(digest)

    def incoming(self, name: str) -> Path:
        """Return the path for a file that is still being written."""
        return self.folder / "incoming" / name

    def accept(self, partial: Path, path: Path, durable: bool = True) -> None:
        """Move the finished file `partial` to `path`, and mark it verified.

        If it and the store are `durable`, it is flushed to disk too.
        """
        durable &= self._durable
        if durable:
            with partial.open("rb") as file:
                sync(file.fileno())
        partial.replace(path)
        path.chmod(0o444)
        if durable:
            sync_folder(path.parent)
        self._verified[path] = _mtime_and_size(path)
        self._mapped.pop(path.name, None)

    def is_verified(self, path: Path) -> bool:
        """Return whether a file was verified and has not changed since, without reading it."""
        known = self._verified.get(path)
        if known and known != _mtime_and_size(path):
            self._verified.pop(path, None)
            self.lost_a_file = True
            return False
        return bool(known)

    def verify(self, path: Path) -> Iterator[None]:
        """Check a file against its digest, yielding after each piece. Delete it if damaged."""
        if self.is_verified(path):
            return
        content = hashlib.sha256()
        with suppress(FileNotFoundError), path.open("rb") as file:
            while data := file.read(PIECE_BYTES):
                content.update(data)
                yield
            if content.hexdigest() == path.name:
                self._verified[path] = _mtime_and_size(path)
            else:
                path.unlink()

    def holds(self, path: Path) -> bool:
        """Return whether a file is here and intact, after reading all of it if need be."""
        for _ in self.verify(path):
            pass
        return self.is_verified(path)

    def piece(self, request: Fetch) -> Piece | None:
        """Return the bytes that `request` asks for, if their file is here and verified."""
        with suppress(CacheError, OSError):
            for place in (self.shard, self.file, self.listing_file):
                if self.is_verified(path := place(request.digest)):
                    return piece_of(FilePrefix.of(path), request)
        return None

    def view(self, digest: str) -> memoryview:
        """Return a shard's bytes, mapped once for all plans. Only pages in use take memory."""
        mapped = self._mapped.get(digest)
        if mapped is None:
            mapped = self._mapped[digest] = map_file(self.shard(digest))
        return memoryview(mapped).cast("B").toreadonly()

    def make_room(self, wanted: Collection[str], room: int) -> None:
        """Delete the server's shards that are not `wanted`, oldest first, down to `room` bytes."""
        kept = set(map(self.shard, wanted))
        others = (path for path in _files_named_by_digest(self._cache) if path not in kept)
        found = [(state, path) for path in others if (state := _mtime_and_size(path))]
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
        """Return the listing with this digest, if it is here and intact."""
        path = self.listing_file(digest)
        if not self.holds(path):
            return None
        if digest not in self._listings:
            self._listings[digest] = Listing.from_bytes(path.read_bytes())
        return self._listings[digest]

    def listings(self) -> dict[str, Listing]:
        """Return all intact listings, by digest."""
        found = {}
        for path in _files_named_by_digest(self.folder / "listings"):
            with suppress(CacheError):
                found[path.name] = self.listing(path.name)
        return {digest: listing for digest, listing in found.items() if listing}

    def copy_of(self, digest: str) -> Path:
        """Return where `lay_out` puts the replica of a device's file or folder."""
        listing = self.listing(digest)
        return self.folder / "copies" / checked(digest) / (listing.name if listing else "")

    def lay_out(self, digest: str, listing: Listing) -> Iterator[None]:
        """Give an app a listing's files and folders under their own names, yielding between steps.

        Those of an agent before release 0.4.0 have no times, and no empty folders.
        """
        root = self.copy_of(digest)
        for entry, time in zip_longest(listing.entries, listing.times):
            path = root / entry.path
            path.parent.mkdir(parents=True, exist_ok=True)
            if not self.is_verified(path) and not self._link(self.file(entry.digest), path, time):
                yield from self._copy(self.file(entry.digest), path, time)
            yield
        for name, time in sorted(listing.folders.items(), reverse=True):  # The inner ones first.
            (root / name).mkdir(parents=True, exist_ok=True)
            os.utime(root / name, ns=(time, time))
            yield

    def _link(self, stored: Path, path: Path, time: int | None) -> bool:
        """Make `path` a hard link to a stored file, written at `time`; return whether that worked.

        All links to a file have one time, and some file systems have no links.
        """
        status = stored.stat()
        if time is not None and time != status.st_mtime_ns:
            if status.st_nlink > 1:
                return False
            os.utime(stored, ns=(time, time))
            self._verified[stored] = _mtime_and_size(stored)
        if not (path.exists() and path.samefile(stored)):
            path.unlink(missing_ok=True)
            try:
                os.link(stored, path)
            except OSError:
                return False
        return True

    def _copy(self, stored: Path, path: Path, time: int | None) -> Iterator[None]:
        """Copy a stored file to `path`, as if written at `time`, yielding after each piece."""
        partial = self.incoming(f"copy-{digest_of(os.fsencode(path))}")
        with partial.open("wb") as copy:
            for block in FilePrefix.of(stored).blocks():
                copy.write(block)
                yield
        if time is not None:
            os.utime(partial, ns=(time, time))
        self.accept(partial, path, durable=False)

    def forget(self, unwanted: Callable[[str, Listing], bool]) -> None:
        """Delete the listings that `unwanted` selects, and the files that only they name."""
        listings = self.listings()
        gone = [digest for digest, listing in listings.items() if unwanted(digest, listing)]
        for digest in gone:
            self._delete(self.listing_file(digest))
            del listings[digest], self._listings[digest]
        if gone or not self._swept:  # Files may also be left from a listing that was damaged.
            self._swept, named = True, _digests_in(listings.values())
            for path in _files_named_by_digest(self.folder / "files"):
                if path.name not in named:
                    self._delete(path)
            for path in _files_named_by_digest(self.folder / "copies"):
                if path.name not in listings:
                    shutil.rmtree(path, ignore_errors=True)

    def forget_files(self, digests: Collection[str], home: str) -> None:
        """Delete the files with these digests, unless a device other than `home` lists them too."""
        named = _digests_in(x for x in self.listings().values() if x.home != home)
        for path in _files_named_by_digest(self.folder / "files"):
            if path.name in digests and path.name not in named:
                self._delete(path)

    def clear_incoming(self, pattern: str) -> None:
        """Delete the unfinished files whose names match a glob pattern."""
        with suppress(OSError):
            for path in (self.folder / "incoming").glob(pattern):
                path.unlink()

    def states(self, home: str) -> Path:
        """Return the folder for an app's state of the partition whose data is that of `home`."""
        return self._states / slug(home)

    def forget_states(self, allowed: Collection[str]) -> None:
        """Delete the app states and saved reports of all devices but the `allowed` ones."""
        names = set(map(slug, allowed))
        for path in self._states.glob("*"):
            if path.name not in names:
                shutil.rmtree(path, ignore_errors=True)
        for path in (self.folder / "reports").glob("*"):
            if path.name not in names:
                path.unlink(missing_ok=True)

    def _delete(self, path: Path) -> None:
        self._verified.pop(path, None)
        path.unlink(missing_ok=True)


def piece_of(file: FilePrefix, request: Fetch) -> Piece | None:
    """Return the piece of `file` that `request` asks for, or None for an offset outside it.

    If the file is gone, the piece is empty, which ends the download.
    """
    if not 0 <= request.offset <= file.size:
        return None
    try:
        with file.open() as opened:
            opened.seek(request.offset)
            return Piece(request.digest, request.offset, opened.read(PIECE_BYTES))
    except (OSError, Rotated):
        return Piece(request.digest, request.offset, b"")


def _digests_in(listings: Iterable[Listing]) -> set[str]:
    """Return the digests of all files in some listings."""
    return {entry.digest for listing in listings for entry in listing.entries}


def _mtime_and_size(path: Path) -> tuple[int, int] | None:
    """Return when a file was written and its size, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns, status.st_size


def _files_named_by_digest(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if _DIGEST.fullmatch(path.name)]
