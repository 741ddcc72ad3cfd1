"""Copies an SQLite database while a logger writes to it.

A database is changed in place, and its newest rows may lie in a journal beside it. So no copy of
its bytes is safe. SQLite makes the copy instead, as one file with all that has been committed.
"""

from __future__ import annotations

import re
from contextlib import closing, suppress
from pathlib import Path

from device_agents.shards.readers import DataError
from device_agents.shards.readers.file_prefix import Rotated

_SIGNATURE = b"SQLite format 3\0"
_WRITE_VERSION_AT, _WAL_MODE = 18, 2
_JOURNAL = re.compile(r"(.+)-(wal|shm|journal)")
_LOCK_WAIT_S = 30.0


def is_database(path: Path) -> bool:
    return _header(path).startswith(_SIGNATURE)


def is_journal(path: Path) -> bool:
    """Return whether a file is one that SQLite keeps beside a database."""
    found = _JOURNAL.fullmatch(path.name)
    return found is not None and is_database(path.with_name(found[1]))


def copy_database(source: Path, target: Path) -> None:
    """Write what is committed in `source` to the new file `target`. Nothing is left beside either.

    Raises `Rotated` if it must be tried again.
    """
    import sqlite3  # Some Pythons lack it, and most data needs none.

    source = source.resolve()
    in_wal_mode = _header(source)[_WRITE_VERSION_AT] == _WAL_MODE
    # A reader would create the journal of a database that is closed, and the logger's user might
    # not be able to write to that.
    is_closed = in_wal_mode and not Path(f"{source}-wal").exists()
    address = f"{source.as_uri()}?mode=ro&immutable={is_closed:d}"
    written_at = source.stat().st_mtime_ns
    try:
        with closing(sqlite3.connect(address, _LOCK_WAIT_S, uri=True)) as original:
            original.execute("begin")  # This waits for a lock with a bound, as `backup` does not.
            original.execute("select count(*) from sqlite_master")
            with closing(sqlite3.connect(target)) as copy:
                original.backup(copy)
                copy.execute("pragma journal_mode = delete")  # So reading it writes nothing.
    except sqlite3.Error as error:
        what = f"{source}: SQLite cannot copy this database"
        fix = "check that it is sound and not locked, and that the user hgc-fl may read its journal"
        raise DataError(f"{what}; {fix}", f"{what} ({error}); {fix}") from None
    if is_closed and source.stat().st_mtime_ns != written_at:
        raise Rotated(source)


def _header(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # Opening a pipe would wait for its writer.
            with path.open("rb", buffering=0) as file:
                return file.read(100).ljust(100, b"?")
    return b""
