"""A file as it was at one moment, while a logger goes on appending to it, or renames it."""

from __future__ import annotations

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

_BLOCK_BYTES = 1 << 20


class Rotated(Exception):
    """The file has been deleted, emptied or written anew."""


@dataclass(frozen=True)
class FilePrefix:
    """The first `size` bytes of the file that was at `path`, followed by `inode` if renamed."""

    path: Path
    size: int
    inode: int

    @classmethod
    def of(cls, path: Path) -> FilePrefix:
        """Return the prefix that is all of the file at `path` now."""
        status = path.stat()
        return cls(path, status.st_size, status.st_ino)

    def open(self) -> IO[bytes]:
        """Open the prefix for reading, or raise `Rotated` if its file has left the folder."""
        for path in self._candidate_paths():
            with suppress(FileNotFoundError):
                file = path.open("rb", buffering=0)
                if os.fstat(file.fileno()).st_ino == self.inode:
                    return io.BufferedReader(_TruncatedFile(file, self.size), 1 << 16)
                file.close()
        raise Rotated(self.path)

    def blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            while block := file.read(_BLOCK_BYTES):
                yield block

    def digest(self) -> str:
        """Return the SHA-256 of the prefix."""
        content = hashlib.sha256()
        for block in self.blocks():
            content.update(block)
        return content.hexdigest()

    def _candidate_paths(self) -> Iterator[Path]:
        """Yield the original path, and then any in the same folder with the same inode."""
        yield self.path
        with suppress(OSError):
            for entry in list(os.scandir(self.path.parent)):
                if entry.inode() == self.inode:
                    yield Path(entry.path)


class _TruncatedFile(io.RawIOBase):
    """A view of an open file that ends at `size`. It raises `Rotated` if the file is shorter."""

    def __init__(self, file: io.FileIO, size: int) -> None:
        self._file, self._size = file, size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            return self._file.seek(self._size + offset)
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer)[: max(0, self._size - self._file.tell())]
        count = self._file.readinto(wanted)
        if len(wanted) and not count:
            raise Rotated(self._file.name)
        return count

    def close(self) -> None:
        self._file.close()
        super().close()
