"""Atomic writes and the check of a format's version, for every file that is stored."""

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
    """Yield a file that atomically replaces `path` when the block ends without an error.

    Even after a crash or a power cut, `path` is all old or all new. Its folder is made if need be.
    With a `mode`, the content is never readable under other permissions.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # The name is fixed, so that what a crash leaves is reused, and short, so that it always fits.
    partial = path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")
    with naming(path), _open_exclusively(partial, 0o666 if mode is None else mode) as file:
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


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Name `path` in an `OSError` of the block that names no file, as that of a write does not."""
    try:
        yield
    except OSError as error:
        if error.errno and (not error.filename or str(error.filename).endswith(".partial")):
            error.filename = str(path)
        raise


def write_bytes(path: Path, data: bytes, mode: int | None = None) -> None:
    """Replace `path` with `data` atomically, as `replacing` does."""
    with replacing(path, mode) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    """Replace `path` with `text` in UTF-8, atomically."""
    write_bytes(path, text.encode(errors="replace"))


def sync(descriptor: int) -> None:
    """Flush an open file to the disk, unless files need not be `durable`."""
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
    """Raise `error` if the format `version` of the file `source` is newer than `newest`."""
    if version > newest:
        raise error(f"{source}: format version {version} is too new; upgrade hgc-fl")


def _open_exclusively(path: Path, mode: int) -> IO[bytes]:
    """Open `path`, locked and emptied, once any other writer has renamed or removed its own."""
    while True:
        file = os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, mode), "wb")
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        with suppress(FileNotFoundError):
            if os.path.samestat(path.stat(), os.fstat(file.fileno())):
                file.truncate()
                return file
        file.close()
