"""Finds the files of a device's `data` at one moment, while a logger may be rotating them."""

from __future__ import annotations

import errno
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from device_agents.shards.local import databases
from device_agents.shards.preparing.samples import is_readable
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.readers.table import suffix_rank

_HIDDEN = re.compile(r"(^|/)(\.|~\$)")
_README = re.compile(r"(^|/)readme", re.IGNORECASE)


@dataclass
class Contents:
    """What is under a device's `data`, by relative paths. `data` itself has the path "".

    `folders` has when each was last changed, in nanoseconds. `special` are the entries that cannot
    be copied: pipes, sockets, and links that lead nowhere or in a circle. `deleted` are those that
    went while they were listed.
    """

    files: dict[str, FilePrefix] = field(default_factory=dict)
    folders: dict[str, int] = field(default_factory=dict)
    special: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)


def contents_of(data: Path) -> Contents:
    """Return what is under `data`, with each file at its present length.

    It lists them twice, since a rotation during one listing may hide a file or show it twice. If a
    name has passed to another file, it raises `Rotated`.
    """
    first, second = _list(data), _list(data).files
    for name, file in list(first.files.items()):
        if name not in second:
            first.deleted.append(name)
            del first.files[name]
        elif second[name].inode != file.inode:
            raise Rotated(data)
    return first


def paths_in(data: Path) -> dict[str, Path]:
    """Return the files under `data` by their relative paths. A single file has the key ""."""
    return {name: file.path for name, file in _list(data).files.items()}


def _list(data: Path) -> Contents:
    """List `data` once, through links. A database's journal counts as part of the database."""
    found = Contents()

    def visit(path: Path, name: str, above: frozenset[tuple[int, int]]) -> None:
        status = path.stat()
        identity = status.st_dev, status.st_ino
        if stat.S_ISREG(status.st_mode):
            found.files[name] = FilePrefix(path, status.st_size, status.st_ino)
        elif not stat.S_ISDIR(status.st_mode) or identity in above:
            found.special.append(name)
        else:
            entries = sorted(path.iterdir())
            found.folders[name] = status.st_mtime_ns
            for inner in entries:
                inner_name = f"{name}/{inner.name}".lstrip("/")
                try:
                    if not databases.is_journal(inner):
                        visit(inner, inner_name, above | {identity})
                except OSError as error:
                    if error.errno not in (errno.ENOENT, errno.ELOOP):
                        raise
                    (found.special if inner.is_symlink() else found.deleted).append(inner_name)

    visit(data, "", frozenset())
    return found


def training_files(files: dict[str, FilePrefix]) -> tuple[dict[str, FilePrefix], list[str]]:
    """Return the files that gradient training reads, and the names of the others.

    A file is read once, also if it has a link such as `latest.csv`, or is just being compressed.
    Of the kinds of file that may be something else, only the likeliest that is there is read.
    """
    if "" in files:
        return files, []
    read, others, seen = {}, [], set()
    readable = {
        name
        for name, file in files.items()
        if is_readable(file.path) and not (_README.search(name) or _HIDDEN.search(name))
    }
    best = min((suffix_rank(files[name].path) for name in readable), default=0)
    readable = {name for name in readable if suffix_rank(files[name].path) == best}
    for name, file in files.items():
        if _HIDDEN.search(name):
            continue
        real = file.path.resolve()
        repeats = real in seen or (name.endswith(".gz") and name[:-3] in files)
        if name in readable and not repeats:
            read[name] = file
            seen.add(real)
        else:
            others.append(name)
    return read, others


def find_by_content(
    data: Path, size: int, digest_prefix: str, name: str | None
) -> tuple[str, FilePrefix]:
    """Find the file whose first `size` bytes have a digest that starts with `digest_prefix`.

    Return its name and that part of it, or raise `Rotated`. The file may have grown, and may have
    been rotated away from `name`, but not compressed.
    """
    paths = paths_in(data) if data.exists() else {"": data}
    places: Iterable[tuple[str, Path]] = sorted(paths.items(), key=lambda item: item[0] != name)
    if "" in paths:
        places = (("", path) for path in sorted(data.parent.iterdir()) if is_rotation(path, data))
    for found, path in places:
        with suppress(OSError, Rotated):
            status = path.stat()
            file = FilePrefix(path, size, status.st_ino)
            if status.st_size >= size and file.digest().startswith(digest_prefix):
                return found, file
    raise Rotated(data)


def is_rotation(path: Path, log: Path) -> bool:
    """Return whether `path` is `log`, or what rotating makes of it, such as `log.csv.1`."""
    rest = path.name[len(log.name) :]
    beside = path.parent == log.parent and path.name.startswith(log.name)
    return beside and bool(re.fullmatch(r"([-._]\d[-_.\dT]*)?(\.gz)?", rest))
