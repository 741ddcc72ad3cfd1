"""A process's memory and open connections. Without /proc, what is read of them is a guess."""

from __future__ import annotations

import os
import resource
from contextlib import suppress
from pathlib import Path

_PAGE = resource.getpagesize()
_KEPT_BLOCK_BYTES = 4 << 20


def anonymous_bytes() -> int:
    """Return this process's resident memory that no file backs."""
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:  # noqa: PTH123
            _, resident, of_files, *_ = file.read(200).split()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (int(resident) - int(of_files)) * _PAGE


def keep_small_blocks() -> None:
    """Have the allocator keep a few megabytes that are freed, and not return them at once.

    In a new process it would return a training step's tensors, and fault them in again in the next
    step. glibc stops that once it has seen a block of this size freed.
    """
    bytes(_KEPT_BLOCK_BYTES)


def total_and_free_bytes() -> tuple[int, int]:
    """Return the board's total and free memory, or less if this process's cgroups limit it."""
    total = free = os.sysconf("SC_PHYS_PAGES") * _PAGE
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_bytes().split(b"MemAvailable:")[1].split()[0])
        own = Path(Path("/proc/self/cgroup").read_text("utf-8").split("0::/")[1].strip())
        for group in (Path("/sys/fs/cgroup", name) for name in (own, *own.parents)):
            with suppress(OSError, ValueError):  # Without a limit, the file holds "max".
                limit = int((group / "memory.max").read_bytes())
                used = int((group / "memory.stat").read_bytes().split()[1])
                total, free = min(total, limit), min(free, limit - used)
    return total, free


def has_connection(pid: int) -> bool:
    """Return whether a process has a TCP socket open, as it has during a download."""
    with suppress(OSError):
        files = {path.resolve().name for path in Path(f"/proc/{pid}/fd").iterdir()}
        for table in ("tcp", "tcp6"):
            rows = Path(f"/proc/{pid}/net/{table}").read_text("ascii").splitlines()[1:]
            if any(f"socket:[{row.split()[9]}]" in files for row in rows):
                return True
    return False
