"""Keeps two commands out of one folder. The lock ends with its process, however that ends."""

import fcntl
import os
from pathlib import Path

from hgc_fl.errors import InputError


def lock(folder: Path, advice: str) -> int:
    """Lock `folder`, and return a descriptor that holds the lock until it is closed.

    If another command has the lock, raise an `InputError` that ends with `advice`.
    """
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder} is in use by a running hgc-fl; {advice}") from None
    return descriptor
