"""Device names. A gateway is `GATEWAY`, and one of its workers is `GATEWAY/WORKER`.

They travel and are stored as plain strings. Only this module knows how one is put together.
"""


def device_name(gateway: str, worker: str = "") -> str:
    """Without a worker, the device is the gateway itself."""
    return f"{gateway}/{worker}" if worker else gateway


def is_worker(device: str) -> bool:
    return "/" in device


def gateway_of(device: str) -> str:
    """Return the gateway of a device's site. That of a gateway is itself."""
    return device.partition("/")[0]


def worker_of(device: str) -> str:
    """Return a worker's name within its site, and "" for a gateway."""
    return device.partition("/")[2]
