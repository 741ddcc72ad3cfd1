"""A device's folder of listings, of files by their content, and of copies under their names."""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Callable

from device_agents.protocol.topics import slug
from device_agents.shards.cache import CacheError
from device_agents.shards.local.listing import Listing, checked, digest_of


def write(path: Path, data: bytes) -> None:
    """Write a file that is never seen in part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}")
    partial.write_bytes(data)
    partial.replace(path)


class Store:
    """The folder is made when the first data comes, and only its owner can look into it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[str, Listing] = {}

    def open(self) -> None:
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        for name in ("files", "listings", "incoming"):
            (self.folder / name).mkdir(exist_ok=True)

    def file(self, digest: str) -> Path:
        return self.folder / "files" / checked(digest)

    def incoming(self, name: str) -> Path:
        return self.folder / "incoming" / name

    def listing_file(self, digest: str) -> Path:
        return self.folder / "listings" / checked(digest)

    def add(self, listing: Listing) -> str:
        """Keep a listing, and return its digest."""
        data = listing.to_bytes()
        write(self.listing_file(digest_of(data)), data)
        return digest_of(data)

    def listing(self, digest: str) -> Listing | None:
        """Return a listing, if it is here and sound."""
        path = self.listing_file(digest)
        if not path.exists():
            return None
        if digest not in self._listings and digest_of(data := path.read_bytes()) == digest:
            self._listings[digest] = Listing.from_bytes(data)
        return self._listings.get(digest)

    def listings(self) -> dict[str, Listing]:
        found = {}
        for path in (self.folder / "listings").glob("[!.]*"):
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
            shutil.rmtree(self.folder / "copies" / digest, ignore_errors=True)
            self.listing_file(digest).unlink(missing_ok=True)
            del listings[digest], self._listings[digest]
        if gone:
            named = {entry.digest for listing in listings.values() for entry in listing.entries}
            for folder in ("files", "incoming"):
                for path in (self.folder / folder).glob("[0-9a-f]" * 64):
                    if path.name not in named:
                        path.unlink(missing_ok=True)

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
