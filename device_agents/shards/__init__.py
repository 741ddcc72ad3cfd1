"""The data on a device: how it gets there, where it is kept, and how it is read."""

import errno


class CacheError(Exception):
    """Data cannot be fetched or stored."""


class Changed(CacheError):
    """A peer no longer has the file with this `digest` as it was."""

    def __init__(self, digest: str) -> None:
        super().__init__("a file has changed since the run began; start the run again")
        self.digest = digest


def is_full(error: Exception) -> bool:
    """Return whether an error means that a disk or a quota is full."""
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def reason(error: Exception) -> str:
    """Return the text that tells the user why something could not be stored."""
    return "its disk is full; free some space on it" if is_full(error) else str(error)
