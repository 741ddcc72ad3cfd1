"""How large a fleet this machine can emulate. A container's limits count as the machine's."""

import os
import resource
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import psutil

from device_agents.compute.app_project import Command
from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.ports import HEARTBEAT_S
from device_agents.wording import plural
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet

_HEARTBEATS_PER_CORE_PER_S = 150
"""A heartbeat wakes a worker, a broker and a gateway, for about 1.5 ms in all."""

_MAX_DEVICES_PER_CORE = 600
"""Their heartbeats are then 4 s apart, and starting them takes about a minute."""

_CROWDED_DEVICES_PER_CORE, _NICENESS = 30, 10
"""Workers are niced only in a larger fleet, since other programs could starve niced ones."""

_THREADS_PER_PROCESS = 3
"""The threads that a device's process has while it starts."""


@dataclass(frozen=True)
class Workload:
    """What the workers are to run, and about how large its model is."""

    model_bytes: int
    modules: tuple[str, ...] = ()
    """Heavy imports, which are made once for all workers."""
    task: str | None = None
    code: Path | None = None
    app: Path | None = None
    client_scripts: tuple[Command, ...] = ()
    client_bytes: int = 0
    """What a script's client takes in its process, with the libraries that it imports there."""


@dataclass(frozen=True)
class Machine:
    """The cores, free memory and threads that an emulation may use."""

    cores: float
    free_bytes: float
    threads: float

    @classmethod
    def find(cls, cgroup: Path = Path("/sys/fs/cgroup")) -> Self:
        """Measure this machine, within the limits of the control group in `cgroup`."""

        def limit(name: str) -> list[float]:
            """Return the numbers in a file of the control group, or none if it sets no limit."""
            try:
                return [float(word) for word in (cgroup / name).read_text().split()]
            except (OSError, ValueError):  # There is no such file, or it says "max".
                return []

        affinity = getattr(os, "sched_getaffinity", None)
        cores: float = len(affinity(0)) if affinity else os.cpu_count() or 1
        if quota := limit("cpu.max"):
            cores = min(cores, quota[0] / quota[1])
        threads = [float("inf"), *limit("pids.max")]
        if os.getuid() and (own := resource.getrlimit(resource.RLIMIT_NPROC)[0]) > 0:
            threads.append(own)
        return cls(
            cores, min([psutil.virtual_memory().available, *limit("memory.max")]), min(threads)
        )

    def heartbeat_s(self, fleet: Fleet) -> float:
        """Return the time between the heartbeats of a site that leaves the cores mostly free."""
        workers = len(fleet.devices) - len(fleet.gateways)
        return max(HEARTBEAT_S, workers / (_HEARTBEATS_PER_CORE_PER_S * self.cores))

    def niceness(self, fleet: Fleet) -> int:
        """Return the `nice` increment of workers, which is 0 unless the cores are crowded.

        On crowded cores, a gateway would else wait for its turn among all the workers.
        """
        return _NICENESS if len(fleet.devices) > _CROWDED_DEVICES_PER_CORE * self.cores else 0

    def require_room(self, fleet: Fleet, workload: Workload) -> None:
        """Raise `InputError`, naming the scarcest resource, if the fleet does not fit."""
        processes = 3 if workload.app else 1  # An app runs in processes beside its worker's.
        base_bytes = (64 if "torch" in workload.modules else 16) * MEGABYTE
        device_bytes = (base_bytes + 4 * workload.model_bytes) * processes
        count = len(fleet.devices)
        needed_gb, free_gb = device_bytes * count / 2**30, self.free_bytes / 2**30
        device_threads = _THREADS_PER_PROCESS * processes
        memory = f"about {needed_gb:.1f} GB, and {free_gb:.1f} GB are free"
        threads = f"{device_threads * count} threads, and {self.threads:.0f} are allowed"
        cores = f"{count / _MAX_DEVICES_PER_CORE:.1f} cores, and this machine has {self.cores:g}"
        room, needs = min(
            (self.free_bytes / device_bytes, memory),
            (self.threads / device_threads, threads),
            (self.cores * _MAX_DEVICES_PER_CORE, cores),
        )
        if count > room:
            raise InputError(
                f"{fleet.source}: emulating {count} devices needs {needs}; lower count to about "
                f"{plural(int(room), 'device')} in all, or use `hgc-fl simulate {fleet.source}`"
            )
        if workload.client_scripts and fleet.training.move_partitions is False:
            left = self.free_bytes - count * device_bytes, self.threads - count * device_threads
            _require_room_for_clients(fleet, workload.client_bytes, *left)


def _require_room_for_clients(
    fleet: Fleet, each_bytes: int, free_bytes: float, threads: float
) -> None:
    """Raise `InputError` unless a lasting process for each script's client fits in what is left."""
    clients = fleet.with_data or fleet.shards
    memory = (
        f"about {clients * each_bytes / 2**30:.1f} GB, and {free_bytes / 2**30:.1f} GB are free"
    )
    room, needs = min(
        (free_bytes / each_bytes, memory),
        (threads / _THREADS_PER_PROCESS, f"more than the {threads:.0f} threads that are left"),
    )
    if clients > room:
        raise InputError(
            f"{fleet.source}: each client of a script has a process, and {clients} need {needs}; "
            f"lower shards to about {int(room)}, or set move-partitions = true if the clients keep "
            "nothing between calls"
        )


def require_room(fleet: Fleet, workload: Workload) -> None:
    """Raise `InputError` if this machine cannot emulate `fleet` running `workload`."""
    Machine.find().require_room(fleet, workload)
