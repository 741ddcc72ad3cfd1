"""Files that a child fetches from its parent for a short while, outside any plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from device_agents.protocol.messages import Fetch, Incoming, Piece
from device_agents.protocol.ports import PARENT, Clock, RoundTripTo, Send
from device_agents.shards import CacheError, reason
from device_agents.shards.fetching import Fetcher, FetchSpec
from device_agents.shards.listing import Entry
from device_agents.shards.store import Store


class Parcels:
    """Fetches the wanted files into `folder`, serves them to children, and deletes all others.

    They are not flushed to the disk. The other arguments are a `Fetcher`'s.
    """

    def __init__(
        self, folder: Path, send: Send, clock: Clock, busy: Callable[[], bool], trip_s: RoundTripTo
    ) -> None:
        self._store, self._send = Store(folder, durable=False), send
        self._fetcher = Fetcher(self._store, send, clock, busy, trip_s)
        self._wanted: Mapping[str, int] = {}
        self._delete_others()

    def want(self, sizes: Mapping[str, int]) -> None:
        """Fetch the files that have these digests and sizes, in place of any others."""
        if sizes != self._wanted:
            self._wanted = sizes
            self._fetcher.want(
                {d: FetchSpec(PARENT, n, shards=(Entry("", d, n),)) for d, n in sizes.items()}
            )
            self._delete_others()
        self.advance()

    def advance(self) -> None:
        """Go on fetching, and ask again for what is late."""
        if self._wanted:
            self._fetcher.advance()

    def receive(self, peer: str, message: Incoming) -> bool:
        """Take a piece of a wanted file, or a child's request for one. Return whether it was."""
        if not (isinstance(message, (Fetch, Piece)) and message.digest in self._wanted):
            return False
        if isinstance(message, Piece):
            self._fetcher.receive(peer, message)
            self.advance()
        elif peer != PARENT and (piece := self._store.piece(message)):
            self._send(peer, piece)
        return True

    def lacking(self, digest: str) -> int:
        """Return how many bytes of a file are still to come."""
        return self._fetcher.lacking(digest)

    def error(self, digest: str) -> str:
        """Return why a file cannot be had, or ""."""
        error = self._fetcher.errors.get(digest)
        return reason(error) if error else ""

    def view(self, digest: str) -> memoryview:
        return self._store.view(digest)

    def _delete_others(self) -> None:
        with suppress(OSError, CacheError):
            self._store.make_room(self._wanted, 0)
            if not self._wanted:
                self._store.clear_incoming("*")
