"""How large a fleet this machine can emulate. A container's limits count as the machine's."""

import os
import resource
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import psutil

from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.ports import HEARTBEAT_S
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet

_BEATS_A_CORE = 150
"""In a second. A heartbeat wakes a worker, a broker and a gateway, for about 1.5 ms in all."""

_DEVICES_A_CORE = 600
"""Their heartbeats are then 4 s apart, and starting them takes about a minute."""

_CROWD, _NICENESS = 30, 10
"""Fewer devices than this on a core keep their priority, lest other programs starve them."""

_THREADS = 3
"""Of one process of a device, while it starts."""


@dataclass(frozen=True)
class WorkerLoad:
    """What the workers are to run, and about how large its model is."""

    model_bytes: int
    modules: tuple[str, ...] = ()
    """Heavy imports, which are made once for all workers."""
    task: str | None = None
    code: Path | None = None
    app: Path | None = None
    client_script: tuple[str, ...] = ()


@dataclass(frozen=True)
class Machine:
    cores: float
    free_bytes: float
    threads: float

    @classmethod
    def find(cls, cgroup: Path = Path("/sys/fs/cgroup")) -> Self:
        def limit(name: str) -> list[float]:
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
        return max(HEARTBEAT_S, workers / (_BEATS_A_CORE * self.cores))

    def niceness(self, fleet: Fleet) -> int:
        """Return how far workers give way. Their gateway would else wait its turn among them."""
        return _NICENESS if len(fleet.devices) > _CROWD * self.cores else 0

    def require_room(self, fleet: Fleet, workload: WorkerLoad) -> None:
        """Name the scarcest resource, unless there is enough of all."""
        processes = 3 if workload.app else 1  # An app runs in some beside its worker's.
        each = (64 if "torch" in workload.modules else 16) * MEGABYTE + 4 * workload.model_bytes
        each, count = each * processes, len(fleet.devices)
        memory = (
            f"about {each * count / 2**30:.1f} GB, and {self.free_bytes / 2**30:.1f} GB are free"
        )
        threads = f"{_THREADS * processes * count} threads, and {self.threads:.0f} are allowed"
        cores = f"{count / _DEVICES_A_CORE:.1f} cores, and there are {self.cores:g}"
        room, needs = min(
            (self.free_bytes / each, memory),
            (self.threads / (_THREADS * processes), threads),
            (self.cores * _DEVICES_A_CORE, cores),
        )
        if count > room:
            raise InputError(
                f"{fleet.source}: emulating {count} devices needs {needs}; lower count to about "
                f"{int(room)} devices in all, or use `hgc-fl simulate {fleet.source}`"
            )


def require_room(fleet: Fleet, workload: WorkerLoad) -> None:
    Machine.find().require_room(fleet, workload)
