"""What all stored files share, on devices and on the server: one writer, one check of versions."""

from __future__ import annotations

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

durable = True
"""Whether files have to last through a power cut. Those of an emulated device do not."""


@contextmanager
def replacing(path: Path, mode: int | None = None) -> Iterator[IO[bytes]]:
    """Write a file that is, even after a crash or a power cut, all old or all new.

    Its folder is made if need be. With a `mode`, the content is never seen under another one.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # The name is fixed, so that what a crash leaves is reused, and short, so that it always fits.
    partial = path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")
    with _open_alone(partial, 0o666 if mode is None else mode) as file:
        try:
            if mode is not None:
                os.fchmod(file.fileno(), mode)
            yield file
            file.flush()
            sync(file.fileno())
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
    sync_folder(path.parent)


def write_bytes(path: Path, data: bytes, mode: int | None = None) -> None:
    with replacing(path, mode) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def sync(descriptor: int) -> None:
    if durable:
        os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder last through a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def require_known(version: int, newest: int, source: object, error: type[Exception]) -> None:
    """Raise `error` for a format that a later release wrote."""
    if version > newest:
        raise error(f"{source}: format version {version} is too new; upgrade hgc-fl")


def _open_alone(path: Path, mode: int) -> IO[bytes]:
    """Return `path` emptied, once any other writer has renamed or removed its own."""
    while True:
        file = os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, mode), "wb")
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        with suppress(FileNotFoundError):
            if os.path.samestat(path.stat(), os.fstat(file.fileno())):
                file.truncate()
                return file
        file.close()
