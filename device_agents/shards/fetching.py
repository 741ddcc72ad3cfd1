"""Brings files into a store, in pieces, with memory that does not grow."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable, NamedTuple

from device_agents.protocol.messages import Fetch, Piece
from device_agents.protocol.ports import PARENT, Clock, Send
from device_agents.shards import CacheError, is_full
from device_agents.shards.listing import MAX_BYTES, Entry
from device_agents.shards.store import PIECE_BYTES, Store

_RETRY_S = 2.0
_LONGEST_RETRY_S = 60.0
_SLICE_S = 0.05
"""Time spent at once on the disk, so that heartbeats and rounds go on."""

_FILES_AT_ONCE = 32


class Wish(NamedTuple):
    """Whom to ask for the files of a listing, and whether they need their names. None asks nobody.

    The server's `shards` are listed by their plan, so their wish has no listing to fetch first.
    """

    peer: str | None
    size: int
    named: bool = False
    shards: tuple[Entry, ...] = ()


@dataclass
class _Download:
    owner: str
    peer: str
    target: Path
    limit: int
    offset: int = 0
    asked_at: float = 0.0
    content: Any = field(default_factory=hashlib.sha256)


class Fetcher:
    """The receiver pulls, so a slow link gets no backlog, and a lost piece is asked for again.

    So is a file that the store has lost. Call `advance` regularly, and soon again while it returns
    True. `busy` says whether a long message is on its way from or to the parent.
    """

    def __init__(
        self, store: Store, send: Send, clock: Clock, busy: Callable[[], bool] = lambda: False
    ) -> None:
        self.complete: set[str] = set()
        self.errors: dict[str, Exception] = {}
        self._store, self._send, self._clock, self._busy = store, send, clock, busy
        self._wishes: dict[str, Wish] = {}
        self._jobs: dict[str, Iterator[bool]] = {}
        self._downloads: dict[str, _Download] = {}
        self._have: dict[str, int] = {}
        self._fetched: dict[str, list[Path]] = {}
        self._retry_s = _RETRY_S

    @property
    def is_idle(self) -> bool:
        """Whether each wish is complete or has failed."""
        return not self._jobs

    def want(self, wishes: Mapping[str, Wish]) -> None:
        """Fetch these from now on, each under its listing's digest or, for shards, any name.

        What is here already is checked again, and what is on its way goes on.
        """
        going_on = {key for key in self._jobs if wishes.get(key) == self._wishes[key]}
        owners = {shard.digest: key for key, wish in wishes.items() for shard in wish.shards}
        for digest, download in list(self._downloads.items()):
            if digest in owners:
                download.owner = owners[digest]
            elif download.owner not in going_on:
                self._abandon(digest)
        self._jobs = {
            key: self._jobs[key] if key in going_on else self._get(key, wish)
            for key, wish in wishes.items()
        }
        self._wishes, self.errors = dict(wishes), {}
        self._have = {key: self._have[key] for key in going_on & self._have.keys()}
        self.complete.clear()

    def lacking(self, key: str) -> int:
        if key in self.complete:
            return 0
        arriving = sum(d.offset for d in self._downloads.values() if d.owner == key)
        size = self._wishes[key].size if key in self._wishes else 0
        return max(1, size - self._have.get(key, 0) - arriving)

    def advance(self) -> bool:
        """Ask again for what is late, and do a slice of work. Say whether more can be done now."""
        if self._store.has_lost:
            self._store.has_lost = False
            self._jobs.update((key, self._get(key, self._wishes[key])) for key in self.complete)
            self.complete.clear()
        started = self._clock()
        self._ask_again(started)
        for key, job in list(self._jobs.items()):
            try:
                while next(job):
                    if self._clock() - started > _SLICE_S:
                        return True
            except StopIteration:
                self.complete.add(key)
                self._fetched.pop(key, None)
                del self._jobs[key]
            except (CacheError, OSError) as error:
                self._fail(key, error)
        return False

    def receive(self, peer: str, piece: Piece) -> None:
        """A piece that is shorter than the others ends its file."""
        download = self._downloads.get(piece.digest)
        if not download or (download.peer, download.offset) != (peer, piece.offset):
            return
        self._retry_s = max(_RETRY_S, 0.9 * self._retry_s)
        partial = self._store.incoming(piece.digest)
        download.offset += len(piece.body)
        download.content.update(piece.body)
        ended = len(piece.body) < PIECE_BYTES or download.offset >= download.limit
        try:
            if ended and download.content.hexdigest() != piece.digest:
                raise CacheError("a file has changed since the run began; start the run again")
            self._store.open()
            with partial.open("ab" if piece.offset else "wb") as file:
                if file.tell() != piece.offset:  # The earlier pieces have been deleted.
                    self._start(download.owner, download.target, download.limit)
                    return
                file.write(piece.body)
            if not ended:
                self._ask(piece.digest)
                return
            self._store.accept(partial, download.target)
            self._have[download.owner] = self._have.get(download.owner, 0) + download.offset
            self._fetched.setdefault(download.owner, []).append(download.target)
            del self._downloads[piece.digest]
        except (CacheError, OSError) as error:
            self._fail(download.owner, error)

    def _get(self, key: str, wish: Wish) -> Iterator[bool]:
        """Get the files of one wish. It yields False while it waits, and True between steps."""
        if wish.shards:
            yield from self._bring(key, {self._store.shard(e.digest): e.size for e in wish.shards})
            return
        while not (listing := self._store.listing(key)):
            if key not in self._downloads:
                self._start(key, self._store.listing_file(key), MAX_BYTES)
            yield False
        yield from self._bring(key, {self._store.file(e.digest): e.size for e in listing.entries})
        if wish.named:
            for _ in self._store.lay_out(key, listing):
                yield True

    def _bring(self, key: str, missing: Mapping[Path, int]) -> Iterator[bool]:
        self._have[key], store = 0, self._store
        while missing:
            for path, size in missing.items():
                for _ in store.verify(path):
                    yield True
                while not store.is_sound(path) and self._is_full(self._wishes[key], size):
                    yield False
                if store.is_sound(path):
                    self._have[key] += size
                elif path.name not in self._downloads:
                    self._start(key, path, size)
                yield True
            while any(download.target in missing for download in self._downloads.values()):
                yield False
            missing = {path: size for path, size in missing.items() if not store.is_sound(path)}

    def _is_full(self, wish: Wish, size: int) -> bool:
        """A peer keeps in memory what it is asked for, and a whole site asks for shards at once.

        Devices' data gets room for a second piece, so that a file which is late stops no other.
        """
        left = [d.limit - d.offset for d in self._downloads.values() if d.peer == wish.peer]
        asked = sum(min(count, PIECE_BYTES) for count in (*left, size))
        room = PIECE_BYTES if wish.shards else 2 * PIECE_BYTES
        return asked > room or len(left) >= _FILES_AT_ONCE

    def _start(self, owner: str, target: Path, limit: int) -> None:
        if (peer := self._wishes[owner].peer) is None:
            raise CacheError("its own data has changed or gone since the run began")
        self._downloads[target.name] = _Download(owner, peer, target, limit)
        self._ask(target.name)

    def _ask(self, digest: str) -> None:
        download = self._downloads[digest]
        download.asked_at = self._clock()
        self._send(download.peer, Fetch(digest, download.offset))

    def _ask_again(self, now: float) -> None:
        """Asking again starts a piece anew. Only the parent's link says if one is still coming."""
        patience_s = self._retry_s
        for digest, download in self._downloads.items():
            if download.peer != PARENT:
                if now - download.asked_at > patience_s:
                    self._retry_s = min(2 * patience_s, _LONGEST_RETRY_S)
                    self._ask(digest)
            elif now - download.asked_at > _RETRY_S:
                download.asked_at = now
                if not self._busy():
                    self._ask(digest)

    def _fail(self, key: str, error: Exception) -> None:
        self.errors[key] = error
        self._jobs.pop(key, None)
        for digest, download in list(self._downloads.items()):
            if download.owner == key:
                self._abandon(digest)
        if is_full(error):
            with suppress(OSError):  # What has come so far is of no use, and would keep it full.
                for path in self._fetched.pop(key, ()):
                    path.unlink()

    def _abandon(self, digest: str) -> None:
        del self._downloads[digest]
        self._store.clear_incoming(digest)
