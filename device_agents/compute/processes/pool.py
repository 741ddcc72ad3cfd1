"""Which partitions keep their process between messages. Ending one is always safe."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.libraries import Libraries, as_they_are, guess
from device_agents.compute.processes.memory import total_and_free_bytes
from device_agents.compute.processes.process import (
    PARTITION,
    SETTLED_S,
    ForkServer,
    Process,
    Unshared,
)

SHARERS = "HGC_WORKERS_ON_BOARD"
"""The variable that says how many workers share this machine's memory, as in an emulation."""

IDLE_S = 900.0
"""A process that has had no message for this long ends itself, as they all do after a run."""

_MOST_CORRECTIONS = 2
"""An app whose environment differs from one import to the next shares no library."""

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
        self._shared = guess(AppProject.on_worker(Path(setup["folder"]), setup["client_script"]))
        self._corrections = 0
        self.keeps_all = False
        """Set for clients that live in their processes, which must then not be ended."""
        self.warming_up = False
        """Whether the last message has had to wait for imports that later ones will share."""
        self._served = self._preloading = self._calls_are_long = False
        self._fork_server = self._new_fork_server()
        self._downloading: Process | None = None
        self._spare: Process | None = None
        self._processes: dict[int, Process] = {}
        """In the order of their use."""
        self._rounds: dict[int, int] = {}
        self._most = _MOST_PROCESSES
        self._largest_bytes = 0

    def ready_spare(self, for_work: bool = True) -> Process:
        """Return the spare process, once it has imported the app as a new Python would."""
        while True:
            spare = self._make_spare()
            try:
                spare.await_app(for_work)
                return spare
            except Unshared as other:
                self._corrections += 1
                self._shared = other.libraries if self._corrections < _MOST_CORRECTIONS else {}
                self._fork_server.close()

    def process_of(self, partition: int, round_: int) -> Process:
        self._settle_downloads()
        self.warming_up = False
        process = self._processes.pop(partition, None)
        if not (process and (process.usable if self.keeps_all else _fresh(process))):
            if process:
                process.close()
            if not self.keeps_all:
                self._make_room(round_)
            process, self._spare = self.ready_spare(), None
            self.warming_up, self._preloading = self._preloading, False
            if self._served and not self._calls_are_long:
                self._make_spare()
        self._processes[partition], self._rounds[partition] = process, round_
        return process

    def prepare_next(self) -> None:
        """Fork the next process while a long call runs, rather than while it is starting."""
        if self._served and not self._spare and self._fork_server.alive:
            self._make_spare()

    def after_message(self, process: Process, imported: Libraries) -> None:
        """Have the next processes begin with what this one had to import, and may share."""
        self._served, self._calls_are_long = True, process.latest_s > 2 * SETTLED_S
        self._largest_bytes = max(self._largest_bytes, process.memory_bytes)
        new = {name: variables for name, variables in imported.items() if name not in self._shared}
        if new and self._corrections < _MOST_CORRECTIONS:
            self._shared.update(new)
            self._fork_server.preload(new)
            self.warming_up = self._preloading = True
            self._drop_spare()
        if not self._spare:
            self._make_spare()

    def end_kept(self) -> None:
        while self._processes:
            self._processes.popitem()[1].close()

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
        self.end_kept()
        if self._downloading:
            self._downloading.close()
        self._fork_server.close()

    def _new_fork_server(self) -> ForkServer:
        server = ForkServer()
        server.preload({**as_they_are([PARTITION]), **self._shared})
        return server

    def _make_spare(self) -> Process:
        if not (self._spare and _fresh(self._spare) and self._fork_server.alive):
            self._drop_spare()
            if not self._fork_server.alive:
                self.close()
                self._fork_server = self._new_fork_server()
            self._spare = Process(self._fork_server, self._setup)
        return self._spare

    def _settle_downloads(self) -> None:
        """Let one stale download at a time go on, out of the way of new work."""
        if self._downloading and not self._downloading.still_downloading:
            self._downloading.close()
            self._downloading = None
        for partition in [k for k, process in self._processes.items() if process.downloading]:
            if self._downloading:
                self._processes.pop(partition).close()
            else:
                self._downloading = self._processes.pop(partition)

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
