"""Finds the files of a device's `data` at one moment, while a logger may be rotating them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from device_agents.shards.preparing.samples import is_readable
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from device_agents.shards.readers.table import has_vague_suffix

_HIDDEN = re.compile(r"(^|/)(\.|~\$)")
_README = re.compile(r"(^|/)readme", re.IGNORECASE)


def paths_in(data: Path) -> dict[str, Path]:
    """Return the files under `data` by their relative paths. A single file has the key ""."""

    def fail(error: OSError) -> None:
        raise error

    if not data.is_dir():
        return {"": data}
    walk = os.walk(data, onerror=fail, followlinks=True)
    paths = sorted(Path(folder, name) for folder, _, names in walk for name in names)
    return {path.relative_to(data).as_posix(): path for path in paths if path.is_file()}


def prefixes_of(data: Path) -> dict[str, FilePrefix]:
    """Return each file under `data` at its present length, by its relative path.

    It lists them twice, and raises `Rotated` if one has moved, since a rotation during one listing
    may hide a file or show it twice.
    """
    first, second = (
        {n: FilePrefix.of(path) for n, path in paths_in(data).items()} for _ in range(2)
    )
    if any(name not in second or second[name].inode != first[name].inode for name in first):
        raise Rotated(data)
    return first


def training_files(files: dict[str, FilePrefix]) -> tuple[dict[str, FilePrefix], list[str]]:
    """Return the files that gradient training reads, and the names of the others.

    A file is read once, also if it has a link such as `latest.csv`, or is just being compressed.
    A .log or .dat is taken for a table only if there is no other.
    """
    if "" in files:
        return files, []
    read, others, seen = {}, [], set()
    readable = {
        name
        for name, file in files.items()
        if is_readable(file.path) and not (_README.search(name) or _HIDDEN.search(name))
    }
    readable = {name for name in readable if not has_vague_suffix(files[name].path)} or readable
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
    paths = paths_in(data)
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
