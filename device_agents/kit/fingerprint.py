"""Tells whether two kits hold the same code of the user's."""

from __future__ import annotations

import hashlib
from pathlib import Path

from device_agents.kit.settings import WorkerSettings


def fingerprint(*folders: Path | None) -> str:
    """Return a digest of the Python files in those of `folders` that exist."""
    digest = hashlib.sha256()
    for folder in filter(None, folders):
        for path in sorted(folder.rglob("*.py")):
            digest.update(f"{path.relative_to(folder).as_posix()}\0".encode())
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


class OwnCode:
    """The user's code in a worker's kit."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._folders = settings.code, settings.app
        self._imported = ""

    def require(self, wanted: str, contents: str) -> None:
        """Python keeps what it has imported, so new files count only until the first import."""
        if (self._imported or fingerprint(*self._folders)) != wanted:
            raise PermissionError(
                "its code differs from that in the server's kit; install its new kit and restart it"
            )
        self._imported = wanted
