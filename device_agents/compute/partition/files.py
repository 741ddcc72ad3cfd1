"""Detects an app that keeps state in files, which stay on one board while partitions move."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISREG
from typing import Any

from device_agents.compute.installed import PACKAGE_FOLDERS

_SYSTEM_PATHS = ("/proc/", "/sys/", "/dev/null")
_CACHE_PATH_PARTS = ("/.cache/", "/__pycache__/", *(f"/{name}/" for name in PACKAGE_FOLDERS))
_CACHING_PACKAGES = (
    "datasets",
    "flwr_datasets",
    "huggingface_hub",
    "keras",
    "matplotlib",
    "sklearn.datasets",
    "torchvision",
)
"""What these packages open is a download, a cache or an id, of which each board has its own."""


class FileWatcher:
    """Records the files that a message opens from Python. It cannot see those of compiled code."""

    def __init__(self, run_began_ns: int) -> None:
        """Listen for opened files. `run_began_ns` is the run's start, by `time.time_ns`."""
        self._run_began_ns = run_began_ns
        self._opened: dict[str, tuple[bool, bool]] | None = None
        """For each path: whether it was read back after this run had changed it, and if written."""
        sys.addaudithook(self._on_event)

    @contextmanager
    def watching(self) -> Iterator[dict[str, tuple[bool, bool]]]:
        """Yield a dict that collects two flags for each file that is opened inside this block.

        They say whether it was read back, having been written during this run, and whether it was
        written.
        """
        self._opened = {}
        try:
            yield self._opened
        finally:
            self._opened = None

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Pass the opening of a file or an SQLite database to `_on_open`. This is an audit hook."""
        if event == "open" and self._opened is not None:
            self._on_open(self._opened, arguments[0], arguments[2])
        elif event == "sqlite3.connect" and self._opened is not None:
            self._on_open(self._opened, arguments[0], os.O_RDONLY)

    def _on_open(self, opened: dict[str, tuple[bool, bool]], file: Any, flags: int) -> None:
        """Add a file to `opened` if it is being written, or read after this run wrote it.

        Logs that are only appended to, system files and libraries' caches are left out. `flags` are
        those of `os.open`.
        """
        if not isinstance(file, (str, bytes, os.PathLike)):
            return
        path = os.path.abspath(os.fsdecode(file))  # noqa: PTH100
        access = flags & os.O_ACCMODE
        is_log = flags & os.O_APPEND and access == os.O_WRONLY
        if (
            is_log
            or path.startswith(_SYSTEM_PATHS)
            or any(part in path for part in _CACHE_PATH_PARTS)
        ):
            return
        read_back, written = opened.get(path, (False, False))
        if path not in opened and access != os.O_WRONLY and not flags & os.O_TRUNC:
            with suppress(OSError, ValueError):
                status = os.stat(path)  # noqa: PTH116
                read_back = S_ISREG(status.st_mode) and status.st_mtime_ns > self._run_began_ns
        written = written or access != os.O_RDONLY
        if (read_back or written) and not _called_from_caching_library():
            opened[path] = read_back, written


def state_files_in(opened: dict[str, tuple[bool, bool]], data: Iterable[str]) -> tuple[str, str]:
    """Return one file that a message has read back, and one that it has left, with "" for none.

    `opened` says of each path whether it was read after this run wrote it, and whether it was
    written. Reads under the paths in `data` do not count, since a device's own data may grow during
    the run.
    """
    read = (path for path, (read_back, _) in opened.items() if read_back)
    left = (path for path, (_, written) in opened.items() if written and Path(path).is_file())
    own = next((path for path in read if not path.startswith(tuple(data))), "")
    return _relative_to_cwd(own), _relative_to_cwd(next(left, ""))


def _relative_to_cwd(path: str) -> str:
    return path.replace(f"{Path.cwd()}/", "", 1)


def _called_from_caching_library() -> bool:
    """Return whether any caller on the stack is in one of the `_CACHING_PACKAGES`."""
    modules = (f"{frame.f_globals.get('__name__')}." for frame, _ in traceback.walk_stack(None))
    prefixes = tuple(f"{name}." for name in _CACHING_PACKAGES)
    return any(module.startswith(prefixes) for module in modules)
