"""Digests of the user's code, by which a worker knows that its kit matches the server's."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from device_agents.kit.manifest import USER_FOLDERS, Manifest, path_of, some
from device_agents.kit.settings import WorkerSettings


def fingerprint(*folders: Path | None) -> str:
    """Return a digest of the Python files in those of `folders` that exist."""
    digest = hashlib.sha256()
    for folder in filter(None, folders):
        for path in sorted(folder.rglob("*.py")):
            digest.update(os.fsencode(path.relative_to(folder)) + b"\0")
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def contents(kit: Path) -> str:
    """Return a digest of all the user's files in a kit, or "" if it has no manifest."""
    manifest = Manifest.read(kit)
    return manifest.within(USER_FOLDERS).on_disk(kit).digest() if manifest else ""


class OwnCode:
    """Verifies that the user's code in a worker's kit is the same as in the server's."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._folders = settings.code, settings.app
        self._kit = settings.origin and settings.origin.folder
        self._imported = ""
        self._read: tuple[object, Manifest] | None = None

    def require(self, wanted: str, wanted_contents: str) -> None:
        """Raise `PermissionError` unless this kit has the user's files that the server's has.

        `wanted` is the server's `fingerprint`, and `wanted_contents` its `contents`, if it gave
        any. Python keeps what it has imported, so after the first call other files need a restart.
        """
        manifest = Manifest.read(self._kit) if self._kit and wanted_contents else None
        if self._kit and manifest:
            listed = manifest.within(USER_FOLDERS)
            found = self._on_disk(listed, self._kit)
            same, edited = found.digest() == wanted_contents, listed.differences(found)
        else:
            same, edited = fingerprint(*self._folders) == wanted, []
        if not same or self._imported not in ("", wanted):
            where = f" ({some(edited)} changed on this device)" if edited else ""
            raise PermissionError(
                f"its code differs from that in the server's kit{where}; run `hgc-fl deploy`, "
                "or install its new kit and restart it"
            )
        self._imported = wanted

    def _on_disk(self, listed: Manifest, kit: Path) -> Manifest:
        """Return the present digests of the `listed` files.

        Every plan asks, so the files are read again only if one of them has been touched.
        """
        state = [(name, _change_marker(path_of(kit, name))) for name in listed.files]
        if self._read is None or self._read[0] != state:
            self._read = state, listed.on_disk(kit)
        return self._read[1]


def _change_marker(path: Path) -> tuple[int, int, int] | None:
    """Return a value that changes whenever the file does, or None if it is missing."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
