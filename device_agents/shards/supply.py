"""Brings the shards of a child's plans into its cache, one piece at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from device_agents.protocol.messages import Fetch, Piece, ShardFile
from device_agents.protocol.ports import PARENT, Clock, Uplink
from device_agents.shards.cache import Cache, StartAgain

_RETRY_S = 3.0
_VERIFY_S = 0.5
"""Time spent at once on checking cached files, so that heartbeats go on."""


class Supply:
    """The child pulls, so a slow link gets no backlog, and a lost piece is simply asked again.

    A shard that the cache has lost is fetched again.
    Its methods may raise `CacheError` or `OSError`.
    """

    def __init__(self, cache: Cache, uplink: Uplink, clock: Clock) -> None:
        self._cache = cache
        self._uplink = uplink
        self._clock = clock
        self._files: dict[str, ShardFile] = {}
        self._wanted: deque[ShardFile] = deque()
        self._offset = 0
        self._asked_at: float | None = None

    def want(self, files: Iterable[ShardFile]) -> None:
        """Fetch `files` from now on. The shard that is on its way goes on if it is among them."""
        wanted = dict.fromkeys(files)
        if self._wanted and self._wanted[0] in wanted:
            wanted = {self._wanted[0]: None, **wanted}
        else:
            self._offset, self._asked_at = 0, None
        self.stop()
        self._cache.make_room(wanted)
        self._files = {file.digest: file for file in wanted}
        self._wanted.extend(wanted)
        self.tick()

    def stop(self) -> None:
        self._files = {}
        self._wanted.clear()

    def receive(self, piece: Piece) -> None:
        if self._wanted and (piece.digest, piece.offset) == (self._wanted[0].digest, self._offset):
            self._offset, self._asked_at = 0, None
            with suppress(StartAgain):
                self._cache.write(self._wanted[0], piece.offset, piece.body)
                self._offset = (piece.offset + len(piece.body)) % self._wanted[0].size
            self.tick()

    def tick(self) -> None:
        started, lost = self._clock(), self._cache.lost
        self._wanted.extend(self._files[digest] for digest in lost if digest in self._files)
        lost.clear()
        if self._asked_at is not None:
            if started - self._asked_at < _RETRY_S:
                return
            if self._uplink.busy(PARENT):
                self._asked_at = started
                return
        while self._wanted and self._cache.verify(self._wanted[0].digest):
            self._wanted.popleft()
            if self._clock() - started > _VERIFY_S:
                return
        if self._wanted:
            self._asked_at = self._clock()
            self._uplink.send(PARENT, Fetch(self._wanted[0].digest, self._offset))
