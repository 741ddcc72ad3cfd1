"""Device names. A gateway is `GATEWAY`, and one of its workers is `GATEWAY/WORKER`.

They travel and are stored as plain strings. Only this module knows how one is put together.
"""

from __future__ import annotations

from collections.abc import Iterable


def device_name(gateway: str, worker: str = "") -> str:
    """Return the name of a gateway's worker, or without a `worker` that of the gateway itself."""
    return f"{gateway}/{worker}" if worker else gateway


def is_worker(device: str) -> bool:
    return "/" in device


def gateway_of(device: str) -> str:
    """Return the gateway of a device's site. That of a gateway is itself."""
    return device.partition("/")[0]


def worker_of(device: str) -> str:
    """Return a worker's name within its site, and "" for a gateway."""
    return device.partition("/")[2]


def list_devices(devices: Iterable[str], limit: int = 8) -> str:
    """Name up to `limit` devices, for a message. A gateway that is named stands for its workers."""
    named = set(devices)
    names = sorted(d for d in named if not is_worker(d) or gateway_of(d) not in named)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
