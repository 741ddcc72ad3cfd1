"""Finds the files of a device's `data` at one moment, while a logger may be rotating them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from device_agents.shards.preparing.samples import is_readable
from device_agents.shards.readers.excerpt import Excerpt, Rotated
from device_agents.shards.readers.table import may_be_anything

_HIDDEN = re.compile(r"(^|/)(\.|~\$)")
_README = re.compile(r"(^|/)readme", re.IGNORECASE)


def paths_in(data: Path) -> dict[str, Path]:
    """Return the files by their paths within `data`. That of a single file is empty."""

    def fail(error: OSError) -> None:
        raise error

    if not data.is_dir():
        return {"": data}
    walk = os.walk(data, onerror=fail, followlinks=True)
    paths = sorted(Path(folder, name) for folder, _, names in walk for name in names)
    return {path.relative_to(data).as_posix(): path for path in paths if path.is_file()}


def excerpts_of(data: Path) -> dict[str, Excerpt]:
    """Return the files as they are now. It looks twice, since a rotation may hide or double one."""
    first, second = ({n: Excerpt.of(path) for n, path in paths_in(data).items()} for _ in range(2))
    if any(name not in second or second[name].inode != first[name].inode for name in first):
        raise Rotated(data)
    return first


def with_rows(files: dict[str, Excerpt]) -> tuple[dict[str, Excerpt], list[str]]:
    """Return those of a folder's files that gradient training reads, and the names of the others.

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
    readable = {name for name in readable if not may_be_anything(files[name].path)} or readable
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


def find_again(data: Path, size: int, mark: str, name: str | None) -> tuple[str, Excerpt]:
    """Return the file whose first `size` bytes have a digest that starts with `mark`.

    It may have grown, and may have been rotated to another name, but not compressed.
    """
    paths = paths_in(data)
    places: Iterable[tuple[str, Path]] = sorted(paths.items(), key=lambda item: item[0] != name)
    if "" in paths:
        places = (("", path) for path in sorted(data.parent.iterdir()) if is_rotation(path, data))
    for found, path in places:
        with suppress(OSError, Rotated):
            status = path.stat()
            file = Excerpt(path, size, status.st_ino)
            if status.st_size >= size and file.digest().startswith(mark):
                return found, file
    raise Rotated(data)


def is_rotation(path: Path, log: Path) -> bool:
    """Say whether `path` is `log`, or what rotating makes of it, such as `log.csv.1`."""
    rest = path.name[len(log.name) :]
    beside = path.parent == log.parent and path.name.startswith(log.name)
    return beside and bool(re.fullmatch(r"([-._]\d[-_.\dT]*)?(\.gz)?", rest))
