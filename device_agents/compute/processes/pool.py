"""Decides which partitions keep their process between messages. Ending one is always safe."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.libraries import with_unchanged_environment
from device_agents.compute.processes.memory import total_and_free_bytes
from device_agents.compute.processes.process import (
    PARTITION,
    SETTLED_S,
    ForkServer,
    Process,
    SharingMismatch,
    UnsafeImport,
)
from device_agents.compute.processes.sharing import Sharing

WORKERS_ON_BOARD_VARIABLE = "HGC_WORKERS_ON_BOARD"
"""The variable that says how many workers share this machine's memory, as in an emulation."""

IDLE_S = 900.0
"""A process that has had no message for this long ends itself, as they all do after a run."""

_MAX_PROCESSES = 32
_MAX_IDLE_BYTES = 1 << 30
_BASE_BYTES = 8 << 20
"""About what a fork costs before the app has loaded anything."""


class Pool:
    """A worker's processes for one app: one for each recent partition, and a spare.

    The spare has imported the app, so that a new partition starts at once. The idle processes may
    hold a quarter of the memory, and at most `_MAX_IDLE_BYTES`. The one that was used last is
    always kept, so a board with one large partition does not load it again.
    """

    def __init__(self, setup: dict[str, Any]) -> None:
        """Start the fork server. `setup` is what each process needs in order to load the app."""
        self._setup = setup
        self.sharing = Sharing(AppProject.on_worker(Path(setup["folder"]), setup["scripts"]))
        self.keeps_all = False
        """Set for clients that live in their processes, which must then not be ended."""
        self.warming_up = False
        """Whether the last message has had to wait for imports that later ones will share."""
        self._has_served = self._preloading = self._calls_are_long = False
        self._fork_server = self._new_fork_server()
        self._downloading: Process | None = None
        self._spare: Process | None = None
        self._processes: dict[int, Process] = {}
        """Each partition's process, from the least recently used on."""
        self._rounds: dict[int, int] = {}
        self._max_processes = _MAX_PROCESSES
        self._largest_bytes = 0

    def await_spare(self, for_work: bool = True) -> Process:
        """Return the process that is kept ready for a new partition, once it has imported the app.

        If the fork server shared the wrong libraries, it is replaced first. With `for_work`, the
        wait can be interrupted. Raise `ProcessEnded` if the app does not load.
        """
        while True:
            spare = self._ensure_spare()
            try:
                spare.await_app(for_work)
                return spare
            except SharingMismatch as other:
                self.sharing.correct(other.libraries)
            except UnsafeImport as unsafe:
                self.sharing.exclude(*unsafe.args)
            self._fork_server.close()

    def process_of(self, partition: int, round_: int) -> Process:
        """Return the process for a partition's next message: its own, or one that was kept ready.

        `round_` is the message's round, by which other partitions' processes are judged to be
        stale.
        """
        self._detach_stale_downloads()
        self.warming_up = False
        process = self._processes.pop(partition, None)
        if not (process and (process.usable if self.keeps_all else _is_reusable(process))):
            if process:
                process.close()
            if not self.keeps_all:
                self._make_room(round_)
            process, self._spare = self.await_spare(), None
            self.warming_up, self._preloading = self._preloading, False
            if self._has_served and not self._calls_are_long:
                self._ensure_spare()
        self._processes[partition], self._rounds[partition] = process, round_
        return process

    def living(self, partition: int) -> Process | None:
        """Return the process that a partition has, if it can take a message."""
        process = self._processes.get(partition)
        return process if process and process.usable else None

    def prepare_next(self) -> None:
        """Start a process for the next new partition, if none is ready, while a long message runs.

        Starting it earlier would compete with the start of that message.
        """
        if self._has_served and not self._spare and self._fork_server.alive:
            self._ensure_spare()

    def after_message(self, process: Process, report: dict[str, Any]) -> None:
        """Note a message's time and memory, and start a process for the next new partition.

        The process's `report` has the shareable libraries that it had to import. The fork server
        imports them too, so that later processes begin with them.
        """
        self._has_served, self._calls_are_long = True, process.latest_s > 2 * SETTLED_S
        self._largest_bytes = max(self._largest_bytes, process.memory_bytes)
        self.sharing.count(report["import_s"], process.latest_s)
        if new := self.sharing.extend(report["imported"]):
            self._fork_server.preload(new)
            self.warming_up = self._preloading = True
            self._drop_spare()
        if not self._spare:
            self._ensure_spare()

    def end_partition_processes(self) -> None:
        """End every partition's process, but not the one that is kept ready for a new partition."""
        while self._processes:
            self._processes.popitem()[1].close()

    def shrink(self) -> bool:
        """End the partitions' processes, as memory has run out, and keep half as many from now on.

        Return whether any were ended.
        """
        kept = [process for process in self._processes.values() if process.open]
        for process in kept:
            process.close()
        if kept:
            self._max_processes = (len(kept) + 1) // 2
        return bool(kept)

    def close(self) -> None:
        """End all processes, and the fork server."""
        self._drop_spare()
        self.end_partition_processes()
        if self._downloading:
            self._downloading.close()
        self._fork_server.close()

    def _new_fork_server(self) -> ForkServer:
        """Start a fork server, and have it import our partition code and the shared libraries."""
        server = ForkServer()
        server.preload({**with_unchanged_environment([PARTITION]), **self.sharing.libraries})
        return server

    def _ensure_spare(self) -> Process:
        """Return the process for the next new partition. Start it if need be, but do not wait."""
        if not (self._spare and _is_reusable(self._spare) and self._fork_server.alive):
            self._drop_spare()
            if not self._fork_server.alive:
                self.close()
                self._fork_server = self._new_fork_server()
            shareable = sorted(self.sharing.packages)
            self._spare = Process(self._fork_server, {**self._setup, "shareable": shareable})
        return self._spare

    def _detach_stale_downloads(self) -> None:
        """Take from their partitions the processes that still download for a cancelled message.

        One at a time may finish its download in the background, and the others are ended.
        """
        if self._downloading and not self._downloading.still_downloading:
            self._downloading.close()
            self._downloading = None
        for partition in [k for k, process in self._processes.items() if process.downloading]:
            if self._downloading:
                self._processes.pop(partition).close()
            else:
                self._downloading = self._processes.pop(partition)

    def _drop_spare(self) -> None:
        """End the process that is kept ready for a new partition, if there is one."""
        if self._spare:
            self._spare.close()
        self._spare = None

    def _make_room(self, round_: int) -> None:
        """End idle processes until the limits on their number and memory leave room for another.

        Those that the round `round_` and the one before did not use go first, and then the most
        recently used: partitions come in a cycle, so the one that has just run is needed last.
        """
        kept = self._processes = {k: p for k, p in self._processes.items() if p.open}
        total, free = total_and_free_bytes()
        budget = min(
            total // 4 // int(os.environ.get(WORKERS_ON_BOARD_VARIABLE, 1)), _MAX_IDLE_BYTES
        )
        needed = 2 * self._largest_bytes + total // 10
        stale = [k for k in kept if not 0 <= round_ - self._rounds[k] <= 1]
        for partition in [*stale, *(k for k in reversed(list(kept)) if k not in stale)]:
            held = sum(_BASE_BYTES + process.memory_bytes for process in kept.values())
            if len(kept) < self._max_processes and held <= budget and free >= needed:
                break
            free += kept[partition].memory_bytes
            kept.pop(partition).close()


def _is_reusable(process: Process) -> bool:
    """Return whether a process can take a message, and is not about to end itself for idleness."""
    return process.usable and time.monotonic() - process.used_at < 0.9 * IDLE_S
