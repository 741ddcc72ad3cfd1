"""Which partitions keep their process between messages. Ending one is always safe."""

from __future__ import annotations

import os
import time
from typing import Any

from device_agents.compute.processes.memory import total_and_free_bytes
from device_agents.compute.processes.process import PARTITION, ForkServer, Process

SHARERS = "HGC_WORKERS_ON_BOARD"
"""The variable that says how many workers share this machine's memory, as in an emulation."""

IDLE_S = 900.0
"""A process that has had no message for this long ends itself, as they all do after a run."""

_MOST_PROCESSES = 32
_MOST_BYTES = 1 << 30
_BASE_BYTES = 8 << 20
"""About what a fork costs before the app has loaded anything."""


class Pool:
    """Keeps a spare process with the app imported, so that a new partition starts at once.

    The idle processes may hold a quarter of the memory, and at most `_MOST_BYTES`. The one that
    was used last is always kept, so a board with one large partition does not load it again.
    """

    def __init__(self, setup: dict[str, Any]) -> None:
        self._setup = setup
        self._fork_server = self._new_fork_server()
        self._spare: Process | None = None
        self._processes: dict[int, Process] = {}
        """In the order of their use."""
        self._rounds: dict[int, int] = {}
        self._most = _MOST_PROCESSES
        self._largest_bytes = 0
        self._preloaded: set[str] = set()

    def spare(self) -> Process:
        if not (self._spare and _fresh(self._spare) and self._fork_server.alive):
            self._drop_spare()
            if not self._fork_server.alive:
                self.close()
                self._fork_server = self._new_fork_server()
            self._spare = Process(self._fork_server, self._setup)
        return self._spare

    def process_of(self, partition: int, round_: int) -> Process:
        process = self._processes.pop(partition, None)
        if not (process and _fresh(process)):
            if process:
                process.close()
            self._make_room(round_)
            process = self.spare()
            process.await_app()
            self._spare = None
        self._processes[partition], self._rounds[partition] = process, round_
        return process

    def after_message(self, process: Process, imported: list[str]) -> None:
        """Have the next processes begin with the libraries that this one had to import."""
        self._largest_bytes = max(self._largest_bytes, process.memory_bytes)
        if new := [name for name in imported if name not in self._preloaded]:
            self._preloaded.update(new)
            self._fork_server.preload(new)
            self._drop_spare()
        if not self._spare:
            self.spare()

    def shrink(self) -> bool:
        """After memory has run out, keep half as many from now on. Say whether any were ended."""
        kept = [process for process in self._processes.values() if process.open]
        for process in kept:
            process.close()
        if kept:
            self._most = (len(kept) + 1) // 2
        return bool(kept)

    def close(self) -> None:
        self._drop_spare()
        while self._processes:
            self._processes.popitem()[1].close()
        self._fork_server.close()

    def _new_fork_server(self) -> ForkServer:
        server = ForkServer()
        server.load_libraries(self._setup["folder"])
        server.preload([PARTITION], always=True)
        return server

    def _drop_spare(self) -> None:
        if self._spare:
            self._spare.close()
        self._spare = None

    def _make_room(self, round_: int) -> None:
        """End those that recent rounds did not use, and then the latest.

        Partitions come in a cycle, so the one that has just run is needed last.
        """
        kept = self._processes = {k: p for k, p in self._processes.items() if p.open}
        total, free = total_and_free_bytes()
        budget = min(total // 4 // int(os.environ.get(SHARERS, 1)), _MOST_BYTES)
        needed = 2 * self._largest_bytes + total // 10
        stale = [k for k in kept if not 0 <= round_ - self._rounds[k] <= 1]
        for partition in [*stale, *(k for k in reversed(list(kept)) if k not in stale)]:
            held = sum(_BASE_BYTES + process.memory_bytes for process in kept.values())
            if len(kept) < self._most and held <= budget and free >= needed:
                break
            free += kept[partition].memory_bytes
            kept.pop(partition).close()


def _fresh(process: Process) -> bool:
    return process.usable and time.monotonic() - process.used_at < 0.9 * IDLE_S
