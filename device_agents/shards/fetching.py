"""Downloads files into a `Store` in pieces, with memory that does not grow with their size."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable, NamedTuple

from device_agents.protocol.messages import Fetch, Piece
from device_agents.protocol.ports import MAX_BYTES_PER_S, PARENT, Clock, RoundTripTo, Send
from device_agents.shards import CacheError, Changed, is_full
from device_agents.shards.listing import MAX_BYTES, Entry
from device_agents.shards.store import PIECE_BYTES, Store

_RETRY_S = 2.0
_LONGEST_RETRY_S = 60.0
_TIME_SLICE_S = 0.05
"""The longest time spent on the disk at once, so that heartbeats and rounds go on."""

_FILES_PER_PIECE = 16
"""Small files are asked for this many at a time, in place of one piece."""

_MAX_PIECES_AHEAD = 8
"""A far peer is asked for this many more pieces at most, since it keeps them in memory."""


class FetchSpec(NamedTuple):
    """A set of files to fetch: from which `peer`, and their total `size` in bytes.

    With None as `peer`, the files must be in the store already. With `named`, they are also linked
    under their own names, for a Flower app. `shards` lists the server's shards in a plan; without
    it, the files are those of a listing, which is fetched first.
    """

    peer: str | None
    size: int
    named: bool = False
    shards: tuple[Entry, ...] = ()


@dataclass
class _Download:
    """One file that is being received.

    `owner` is the key of its `FetchSpec`, `limit` the most bytes that it may have, and `content`
    the hash of the `offset` bytes so far. The bytes up to `requested` have been asked for.
    """

    owner: str
    peer: str
    target: Path
    limit: int
    offset: int = 0
    requested: int = 0
    asked_at: float = 0.0
    repeated: int = -1
    """The offset from which it was last asked for again."""
    content: Any = field(default_factory=hashlib.sha256)


class Fetcher:
    """Fetches sets of files from peers, and checks each file against its digest.

    The receiver pulls, so a slow link gets no backlog. A lost piece is requested again, and so is a
    file that the store has lost. Call `advance` regularly, and soon again while it returns True.
    `busy` says whether a long message is on its way from or to the parent. The longer a peer's
    `round_trip_s`, the more pieces are asked for at once. `complete` has the keys of the sets that
    are here, and `errors` those that have failed.
    """

    def __init__(
        self,
        store: Store,
        send: Send,
        clock: Clock,
        busy: Callable[[], bool] = lambda: False,
        round_trip_s: RoundTripTo = lambda _: 0.0,
    ) -> None:
        self.complete: set[str] = set()
        self.errors: dict[str, Exception] = {}
        self._store, self._send, self._clock, self._busy = store, send, clock, busy
        self._round_trip_s = round_trip_s
        self._specs: dict[str, FetchSpec] = {}
        self._jobs: dict[str, Iterator[bool]] = {}
        self._downloads: dict[str, _Download] = {}
        self._bytes_here: dict[str, int] = {}
        self._fetched: dict[str, list[Path]] = {}
        self._retry_s = _RETRY_S

    @property
    def is_idle(self) -> bool:
        """Whether each wanted set of files is complete or has failed."""
        return not self._jobs

    def want(self, specs: Mapping[str, FetchSpec]) -> None:
        """Replace the sets of files to fetch. A key is a listing's digest, or for shards any name.

        Files that are here already are checked again, and downloads that are still wanted go on.
        """
        going_on = {key for key in self._jobs if specs.get(key) == self._specs[key]}
        owners = {shard.digest: key for key, spec in specs.items() for shard in spec.shards}
        for digest, download in list(self._downloads.items()):
            if digest in owners:
                download.owner = owners[digest]
            elif download.owner not in going_on:
                self._abandon(digest)
        self._jobs = {
            key: self._jobs[key] if key in going_on else self._fetch_job(key, spec)
            for key, spec in specs.items()
        }
        self._specs, self.errors = dict(specs), {}
        self._bytes_here = {
            key: self._bytes_here[key] for key in going_on & self._bytes_here.keys()
        }
        self.complete.clear()

    def lacking(self, key: str) -> int:
        """Return how many bytes of the set `key` are still to come. It is 0 only once complete."""
        if key in self.complete:
            return 0
        arriving = sum(d.offset for d in self._downloads.values() if d.owner == key)
        size = self._specs[key].size if key in self._specs else 0
        return max(1, size - self._bytes_here.get(key, 0) - arriving)

    def advance(self) -> bool:
        """Repeat late requests, work for a time slice, and return whether more can be done now."""
        if self._store.lost_a_file:
            self._store.lost_a_file = False
            self._jobs.update(
                (key, self._fetch_job(key, self._specs[key])) for key in self.complete
            )
            self.complete.clear()
        started = self._clock()
        self._retry_late_requests(started)
        self._request_ahead()
        for key, job in list(self._jobs.items()):
            try:
                while next(job):
                    if self._clock() - started > _TIME_SLICE_S:
                        return True
            except StopIteration:
                self.complete.add(key)
                self._fetched.pop(key, None)
                del self._jobs[key]
            except (CacheError, OSError) as error:
                self._fail(key, error)
        return False

    def receive(self, peer: str, piece: Piece) -> None:
        """Write a piece to its file, and request the next one or, after the last, store the file.

        A piece that is shorter than `PIECE_BYTES` is the last. One that was not expected is
        ignored, but a later one shows that the expected one was lost.
        """
        download = self._downloads.get(piece.digest)
        if not download or download.peer != peer:
            return
        if piece.offset != download.offset:
            if download.repeated != download.offset < piece.offset:
                self._request_again(download)
            return
        self._retry_s = max(_RETRY_S, 0.9 * self._retry_s)
        partial = self._store.incoming(piece.digest)
        download.offset += len(piece.body)
        download.content.update(piece.body)
        ended = len(piece.body) < PIECE_BYTES or download.offset >= download.limit
        try:
            if ended and download.content.hexdigest() != piece.digest:
                raise Changed(piece.digest)
            self._store.open()
            with partial.open("ab" if piece.offset else "wb") as file:
                if file.tell() != piece.offset:  # The earlier pieces have been deleted.
                    self._start_download(download.owner, download.target, download.limit)
                    return
                file.write(piece.body)
            if not ended:
                download.asked_at = self._clock()
                if download.requested <= download.offset:
                    self._request_piece(download)
                self._request_ahead()
                return
            self._store.accept(partial, download.target)
            self._bytes_here[download.owner] = (
                self._bytes_here.get(download.owner, 0) + download.offset
            )
            self._fetched.setdefault(download.owner, []).append(download.target)
            del self._downloads[piece.digest]
        except (CacheError, OSError) as error:
            self._fail(download.owner, error)

    def _fetch_job(self, key: str, spec: FetchSpec) -> Iterator[bool]:
        """Fetch one set of files. It yields False while it waits, and True between steps."""
        if spec.shards:
            yield from self._fetch_files(
                key, {self._store.shard(e.digest): e.size for e in spec.shards}
            )
            return
        while not (listing := self._store.listing(key)):
            if key not in self._downloads:
                self._start_download(key, self._store.listing_file(key), MAX_BYTES)
            yield False
        yield from self._fetch_files(
            key, {self._store.file(e.digest): e.size for e in listing.entries}
        )
        if spec.named:
            for _ in self._store.lay_out(key, listing):
                yield True

    def _fetch_files(self, key: str, missing: Mapping[Path, int]) -> Iterator[bool]:
        """Verify or download each file in `missing`, which has their sizes, until all are here."""
        self._bytes_here[key], store = 0, self._store
        while missing:
            for path, size in missing.items():
                for _ in store.verify(path):
                    yield True
                while not store.is_verified(path) and self._is_window_full(self._specs[key], size):
                    yield False
                if store.is_verified(path):
                    self._bytes_here[key] += size
                elif path.name not in self._downloads:
                    self._start_download(key, path, size)
                    self._request_ahead()
                yield True
            while any(download.target in missing for download in self._downloads.values()):
                yield False
            missing = {path: size for path, size in missing.items() if not store.is_verified(path)}

    def _pieces_ahead(self, peer: str | None) -> int:
        """Return how many more pieces it takes to keep the link to `peer` busy for a round trip."""
        travelling = 0.0 if peer is None else MAX_BYTES_PER_S * self._round_trip_s(peer)
        return min(int(travelling / PIECE_BYTES), _MAX_PIECES_AHEAD)

    def _is_window_full(self, spec: FetchSpec, size: int) -> bool:
        """Return whether a request for a file's next `size` bytes must wait for earlier ones.

        A peer keeps in memory what it is asked for, and a whole site asks for shards at once.
        Devices' data gets room for a second piece, so that one late file does not stop the others.
        """
        downloads = [d for d in self._downloads.values() if d.peer == spec.peer]
        asked = sum(min(d.requested, d.limit) - d.offset for d in downloads)
        ahead = self._pieces_ahead(spec.peer)
        room = PIECE_BYTES * (ahead + (1 if spec.shards else 2))
        is_crowded = len(downloads) >= _FILES_PER_PIECE * (ahead + 2)
        return is_crowded or asked + min(size, PIECE_BYTES) > room

    def _start_download(self, owner: str, target: Path, limit: int) -> None:
        if (peer := self._specs[owner].peer) is None:
            raise CacheError("its own data has changed or gone since the run began")
        download = self._downloads[target.name] = _Download(owner, peer, target, limit)
        self._request_piece(download)

    def _request_piece(self, download: _Download) -> None:
        """Ask for a file's next piece, after those that have been asked for already."""
        offset, download.asked_at = download.requested, self._clock()
        download.requested += PIECE_BYTES
        self._send(download.peer, Fetch(download.target.name, offset))

    def _request_again(self, download: _Download) -> None:
        """Forget a file's open requests, and ask for its next piece."""
        download.requested = download.repeated = download.offset
        self._request_piece(download)

    def _request_ahead(self) -> None:
        """Ask far peers for further pieces of the files under way, as far as there is room.

        A listing's size is not known, so it comes piece by piece.
        """
        for digest, download in self._downloads.items():
            is_listing = digest == download.owner
            if is_listing or not self._pieces_ahead(download.peer):
                continue
            while (left := download.limit - download.requested) > 0:
                if self._is_window_full(self._specs[download.owner], left):
                    break
                self._request_piece(download)

    def _retry_late_requests(self, now: float) -> None:
        """Request again each piece that is overdue, and then those after it.

        That restarts the piece, so the parent is asked only while its link is not busy. Other links
        cannot tell whether a piece is still coming, so their timeout doubles instead. A piece may
        also have to wait for those that were asked for ahead of it.
        """
        patience_s = self._retry_s
        for download in self._downloads.values():
            waited_s = (now - download.asked_at) / (1 + self._pieces_ahead(download.peer))
            if waited_s <= (_RETRY_S if download.peer == PARENT else patience_s):
                continue
            download.asked_at = now
            if download.peer != PARENT:
                self._retry_s = min(2 * patience_s, _LONGEST_RETRY_S)
            elif self._busy():
                continue
            self._request_again(download)

    def _fail(self, key: str, error: Exception) -> None:
        """Give up the set `key` and record its error. On a full disk, delete its files."""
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
        """Stop one download, and delete its partial file."""
        del self._downloads[digest]
        self._store.clear_incoming(digest)
