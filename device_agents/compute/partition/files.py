"""Notices an app that keeps something in files, which stay on one board while partitions move."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISREG
from typing import Any

_SYSTEM = ("/proc/", "/sys/", "/dev/null")
_CACHES = ("/.cache/", "/__pycache__/", "-packages/")
_CACHING = (
    "datasets",
    "flwr_datasets",
    "huggingface_hub",
    "keras",
    "matplotlib",
    "sklearn.datasets",
    "torchvision",
)
"""What these packages open is a download, a cache or an id, of which each board has its own."""


class Files:
    """It sees what Python opens, and not what compiled code does."""

    def __init__(self, run_began_ns: int) -> None:
        self._run_began_ns = run_began_ns
        self._opened: dict[str, tuple[bool, bool]] | None = None
        """Whether each file was first read after this run had changed it, and was written."""
        sys.addaudithook(self._on_event)

    @contextmanager
    def watching(self) -> Iterator[dict[str, tuple[bool, bool]]]:
        self._opened = {}
        try:
            yield self._opened
        finally:
            self._opened = None

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and self._opened is not None:
            self._on_open(self._opened, arguments[0], arguments[2])
        elif event == "sqlite3.connect" and self._opened is not None:
            self._on_open(self._opened, arguments[0], os.O_RDONLY)

    def _on_open(self, opened: dict[str, tuple[bool, bool]], file: Any, flags: int) -> None:
        if not isinstance(file, (str, bytes, os.PathLike)):
            return
        path = os.path.abspath(os.fsdecode(file))  # noqa: PTH100
        access = flags & os.O_ACCMODE
        is_log = flags & os.O_APPEND and access == os.O_WRONLY
        if is_log or path.startswith(_SYSTEM) or any(part in path for part in _CACHES):
            return
        remembers, written = opened.get(path, (False, False))
        if path not in opened and access != os.O_WRONLY and not flags & os.O_TRUNC:
            with suppress(OSError, ValueError):
                status = os.stat(path)  # noqa: PTH116
                remembers = S_ISREG(status.st_mode) and status.st_mtime_ns > self._run_began_ns
        written = written or access != os.O_RDONLY
        if (remembers or written) and not _opened_by_cache():
            opened[path] = remembers, written


def kept_in(opened: dict[str, tuple[bool, bool]], data: Iterable[str]) -> tuple[str, str]:
    """Return a file that a message has read back, and one that it has left, or else nothing.

    A device's own data, under `data`, may grow during the run.
    """
    read = (path for path, (remembers, _) in opened.items() if remembers)
    left = (path for path, (_, written) in opened.items() if written and Path(path).is_file())
    own = next((path for path in read if not path.startswith(tuple(data))), "")
    return _short(own), _short(next(left, ""))


def _short(path: str) -> str:
    return path.replace(f"{Path.cwd()}/", "", 1)


def _opened_by_cache() -> bool:
    modules = (f"{frame.f_globals.get('__name__')}." for frame, _ in traceback.walk_stack(None))
    prefixes = tuple(f"{name}." for name in _CACHING)
    return any(module.startswith(prefixes) for module in modules)
