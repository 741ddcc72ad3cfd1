"""Tells whether two kits hold the same code of the user's."""

from __future__ import annotations

import hashlib
from pathlib import Path


def fingerprint(*folders: Path | None) -> str:
    """Return a digest of the Python files in those of `folders` that exist."""
    digest = hashlib.sha256()
    for folder in filter(None, folders):
        for path in sorted(folder.rglob("*.py")):
            digest.update(f"{path.relative_to(folder).as_posix()}\0".encode())
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
