"""Tells the files of installed libraries from the user's own, wherever either lies."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path

PACKAGE_FOLDERS = ("site-packages", "dist-packages")
_STDLIB_FOLDER = Path(os.__file__).parent


@lru_cache(maxsize=None)
def is_in_stdlib(file: str) -> bool:
    """Return whether `file` is part of Python's standard library."""
    return _STDLIB_FOLDER in Path(file).parents and not is_installed(file, below=_STDLIB_FOLDER)


@lru_cache(maxsize=None)
def is_installed(file: str, below: Path | None = None) -> bool:
    """Return whether pip, or a tool like it, has put `file` where it is.

    That is so in a folder for packages, and in any other that has a record of having been given it,
    as `pip install --target` leaves one. With `below`, the folders above that one do not count.
    """
    for entry in (Path(file), *Path(file).parents):
        if entry == below:
            break
        if entry.name in PACKAGE_FOLDERS or entry.name in _installed_in(entry.parent):
            return True
    return False


@lru_cache(maxsize=None)
def _installed_in(folder: Path) -> frozenset[str]:
    """Return the names of the files and folders that have been installed into `folder`."""
    if folder.name in PACKAGE_FOLDERS:  # All are, and its records would take long to read.
        return frozenset()
    try:
        texts = [path.read_text("utf-8", "replace") for path in folder.glob("*.dist-info/RECORD")]
    except OSError:
        return frozenset()
    paths = (line.partition(",")[0] for text in texts for line in text.splitlines())
    return frozenset(path.partition("/")[0] for path in paths)
