"""Brings listings and their files into a store, in pieces, with memory that does not grow."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from device_agents.protocol.messages import Fetch, Piece
from device_agents.protocol.ports import Clock, Send
from device_agents.shards.cache import PIECE_BYTES, CacheError
from device_agents.shards.local.listing import MAX_BYTES, Entry, Listing
from device_agents.shards.local.store import Store

_RETRY_S = 2.0
_LONGEST_RETRY_S = 60.0
_SLICE_S = 0.05
"""Time spent at once on the disk, so that heartbeats and rounds go on."""

_FILES_AT_ONCE = 32


class Wish(NamedTuple):
    """Whom to ask for a listing, and whether its files need their names. None asks nobody."""

    peer: str | None
    size: int
    named: bool = False


@dataclass
class _Transfer:
    owner: str
    peer: str
    target: Path
    limit: int
    offset: int = 0
    due: float = 0.0
    content: Any = field(default_factory=hashlib.sha256)


class Fetcher:
    """The receiver pulls, so a slow link gets no backlog, and a lost piece is asked for again.

    Call `advance` regularly, and soon again while it returns True.
    """

    def __init__(self, store: Store, send: Send, clock: Clock) -> None:
        self.complete: set[str] = set()
        self.errors: dict[str, str] = {}
        self._store, self._send, self._clock = store, send, clock
        self._wishes: dict[str, Wish] = {}
        self._jobs: dict[str, Iterator[bool]] = {}
        self._transfers: dict[str, _Transfer] = {}
        self._have: dict[str, int] = {}
        self._verified: dict[str, tuple[int, int]] = {}
        self._retry_s = _RETRY_S

    def want(self, wishes: Mapping[str, Wish]) -> None:
        """Fetch these listings from now on. What is here already is checked again."""
        going_on = {d for d in self._jobs if wishes.get(d) == self._wishes[d]}
        self._transfers = {d: t for d, t in self._transfers.items() if t.owner in going_on}
        self._jobs = {
            d: self._jobs[d] if d in going_on else self._get(d, w) for d, w in wishes.items()
        }
        self._wishes, self.errors = dict(wishes), {}
        self.complete.clear()
        if wishes:
            self._store.open()

    def lacking(self, digest: str) -> int:
        if digest in self.complete:
            return 0
        arriving = sum(t.offset for t in self._transfers.values() if t.owner == digest)
        size = self._wishes[digest].size if digest in self._wishes else 0
        return max(1, size - self._have.get(digest, 0) - arriving)

    def advance(self) -> bool:
        """Ask again for what is late, and do a slice of work. Say whether more can be done now."""
        started = self._clock()
        if late := [d for d, transfer in self._transfers.items() if transfer.due < started]:
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)  # It may be a slow link.
            for digest in late:
                self._ask(digest)
        for digest, job in list(self._jobs.items()):
            try:
                while next(job):
                    if self._clock() - started > _SLICE_S:
                        return True
            except StopIteration:
                self.complete.add(digest)
                del self._jobs[digest]
            except (CacheError, OSError) as error:
                self._fail(digest, error)
        return False

    def receive(self, peer: str, piece: Piece) -> None:
        """A piece that is shorter than the others ends its file."""
        transfer = self._transfers.get(piece.digest)
        if not transfer or (transfer.peer, transfer.offset) != (peer, piece.offset):
            return
        self._retry_s = max(_RETRY_S, 0.9 * self._retry_s)
        partial = self._store.incoming(piece.digest)
        transfer.offset += len(piece.body)
        transfer.content.update(piece.body)
        try:
            ended = len(piece.body) < PIECE_BYTES or transfer.offset >= transfer.limit
            if ended and transfer.content.hexdigest() != piece.digest:
                raise CacheError("a file has changed since the run began; start the run again")
            with partial.open("r+b" if piece.offset else "wb") as file:
                file.seek(piece.offset)
                file.write(piece.body)
            if not ended:
                self._ask(piece.digest)
                return
            partial.chmod(0o444)
            partial.replace(transfer.target)
            self._verified[piece.digest] = _state(transfer.target)
            self._have[transfer.owner] = self._have.get(transfer.owner, 0) + transfer.offset
            del self._transfers[piece.digest]
        except (CacheError, OSError) as error:
            self._fail(transfer.owner, error)

    def _get(self, digest: str, wish: Wish) -> Iterator[bool]:
        """Get one listing and its files. It yields False while it waits, and True between steps."""
        self._have[digest] = 0
        while not (listing := self._store.listing(digest)):
            if digest not in self._transfers:
                self._start(digest, digest, self._store.listing_file(digest), MAX_BYTES)
            yield False
        self._have[digest] = 0
        missing = {entry.digest: entry for entry in listing.entries}
        while missing:
            for entry in missing.values():
                yield from self._bring(digest, entry)
            while missing.keys() & self._transfers.keys():
                yield False
            missing = {d: e for d, e in missing.items() if not self._is_verified(d)}
        yield from self._name(digest, listing) if wish.named else ()

    def _bring(self, owner: str, entry: Entry) -> Iterator[bool]:
        path = self._store.file(entry.digest)
        if path.exists() and not self._is_verified(entry.digest):
            content = hashlib.sha256()
            with path.open("rb") as file:
                while data := file.read(PIECE_BYTES):
                    content.update(data)
                    yield True
            if content.hexdigest() == entry.digest:
                self._verified[entry.digest] = _state(path)
            else:
                path.unlink()
        while not self._is_verified(entry.digest) and self._is_full():
            yield False
        if self._is_verified(entry.digest):
            self._have[owner] += entry.size
        elif entry.digest not in self._transfers:
            self._start(owner, entry.digest, path, entry.size)
        yield True

    def _name(self, digest: str, listing: Listing) -> Iterator[bool]:
        return (True for _ in self._store.lay_out(digest, listing))

    def _is_full(self) -> bool:
        asked = sum(min(t.limit - t.offset, PIECE_BYTES) for t in self._transfers.values())
        return asked >= 2 * PIECE_BYTES or len(self._transfers) >= _FILES_AT_ONCE

    def _is_verified(self, digest: str) -> bool:
        path = self._store.file(digest)
        return digest in self._verified and path.exists() and self._verified[digest] == _state(path)

    def _start(self, owner: str, digest: str, target: Path, limit: int) -> None:
        if (peer := self._wishes[owner].peer) is None:
            raise CacheError("its own data has changed or gone since the run began")
        self._transfers[digest] = _Transfer(owner, peer, target, limit)
        self._ask(digest)

    def _ask(self, digest: str) -> None:
        transfer = self._transfers[digest]
        transfer.due = self._clock() + self._retry_s
        self._send(transfer.peer, Fetch(digest, transfer.offset))

    def _fail(self, digest: str, error: Exception) -> None:
        self.errors[digest] = str(error)
        self._jobs.pop(digest, None)
        self._transfers = {d: t for d, t in self._transfers.items() if t.owner != digest}


def piece_of(path: Path | None, request: Fetch) -> Piece | None:
    """Return what `request` asks for from the file at `path`, if there is one."""
    if path is None or not 0 <= request.offset < 1 << 62:
        return None
    try:
        with path.open("rb") as file:
            file.seek(request.offset)
            return Piece(request.digest, request.offset, file.read(PIECE_BYTES))
    except OSError:
        return None


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size
