"""Imports the ClientApp, and makes a reused process act like the new process of a SuperNode."""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import flwr
import numpy as np
from flwr.app import Array
from flwr.clientapp import ClientApp

from device_agents.compute.app_project import AppProject
from device_agents.compute.installed import is_in_stdlib, is_installed
from device_agents.compute.partition.leftovers import Leftover, LeftoverCheck
from device_agents.compute.partition.randomness import GlobalRandomness
from device_agents.compute.processes.import_watcher import THE_APP, ImportWatcher
from device_agents.compute.processes.libraries import (
    SHAREABLE,
    changed_variables,
    imported_by,
    set_variables,
)
from device_agents.tasks.registry import resolve

_STATELESS_LIBRARIES = (*SHAREABLE, "flwr", "numpy", "typing_extensions", "device_agents")
"""Libraries whose globals are not checked: they hold only caches, and `_process_settings`."""

_FLOWER_FOLDER = str(Path(flwr.__file__).parent)
_PRIVACY_LIBRARIES = (
    "opacus",
    "tensorflow_privacy",
    "jax_privacy",
    "diffprivlib",
    "opendp",
    "pydp",
)
_FLOWERS_PRIVACY = re.compile(rb"LocalDpMod|localdp_mod|differential_privacy")
_TORCH_FLAGS = (
    ("mkldnn", "enabled"),
    *(("cudnn", flag) for flag in ("enabled", "benchmark", "deterministic")),
)
_MAX_LOG_LINES, _MAX_LINE_CHARS = 20, 1000


class LoadedApp:
    """An imported ClientApp, with the checks and resets that let its process be reused."""

    def __init__(self, project: AppProject, imports: ImportWatcher) -> None:
        """Import the project's ClientApp, and record the state in which that leaves the process."""
        self._project, self._imports = project, imports
        self._randomness, known = GlobalRandomness(), set(sys.modules)
        with imports.watching(), imports.timing(THE_APP):
            self.app = self._import_app()
        self._randomness.record_import()
        new = {name: m for name, m in list(sys.modules.items()) if name not in known}
        own = {name: _file_of(m) for name, m in new.items() if self._is_apps_file(_file_of(m))}
        sources = (Path(file).read_bytes() for file in own.values())
        self._uses_flower_privacy = any(map(_FLOWERS_PRIVACY.search, sources))
        self._apps_packages = {name.partition(".")[0] for name in (*own, project.client_module)}
        self._environment = dict(os.environ)
        self._process_settings = [(read, write, read()) for read, write in _process_settings()]
        self._leftovers = LeftoverCheck(self._watched_packages, self._apps_packages.__contains__)
        self._log = _AppLogCollector()
        logging.getLogger("flwr").addHandler(self._log)
        if logging.root.handlers:  # Else Python's default handling would be turned off.
            logging.root.addHandler(self._log)

    @property
    def adds_noise(self) -> bool:
        """Whether the app seems to add noise for privacy, which a known seed would expose."""
        return self._uses_flower_privacy or has_privacy_library()

    @property
    def has_cache(self) -> bool:
        """Whether a message has cached data in the app's globals."""
        return bool(self._leftovers.first_fill)

    @contextmanager
    def message(self, kind: str, seed_key: tuple[int, ...] | None) -> Iterator[None]:
        """Enclose a call of the app: reset the random generators before it, and the settings after.

        `kind` is the message's type. `seed_key` seeds the generators, unless it is None.
        """
        self._randomness.reset(seed_key, kind)
        module_count = len(sys.modules)
        try:
            with self._imports.watching():
                yield
        finally:
            if os.environ != self._environment:
                set_variables(changed_variables(os.environ, self._environment))
            elif len(sys.modules) > module_count:
                self._imports.note_lazy_imports(module_count)
            for read, write, value in self._process_settings:
                if read() != value:
                    write(value)

    def leftover(self, kind: str, arrays: Iterable[Array], seeded: bool) -> Leftover | None:
        """Return the state that the last message has left, or None if the process can be reused.

        `kind` is the message's type, and `arrays` are those of the message and its reply. `seeded`
        says that we seeded the generators for it.
        """
        if self._randomness.import_drew:
            return Leftover("importing the app draws random numbers without a seed")
        cache, fills = self._leftovers.first_fill, self._leftovers.fills
        if not seeded and self._randomness.cache_changed_draws(kind):
            return Leftover(f"filling {cache} changes the random numbers after it", spoiled=True)
        found = self._leftovers.after(kind, arrays)
        if not seeded and self._leftovers.fills > fills:
            self._randomness.note_fill(kind)
        return found

    def take_lines(self) -> list[tuple[int, str]]:
        """Return the (level, text) of the lines that the app has logged since the last call."""
        lines, self._log.lines = self._log.lines, []
        return lines

    def _import_app(self) -> ClientApp:
        """Import and return the ClientApp. Raise `TypeError` if it is something else."""
        app = resolve(self._project.client_app, self._project.folder)
        if not isinstance(app, ClientApp):
            raise TypeError(f"{self._project.client_app} is not a ClientApp")
        return app

    def _is_apps_file(self, file: str) -> bool:
        """Return whether `file` is the app's own source: in its folder, and not a library's."""
        folder = self._project.folder
        inside = file.startswith(f"{folder}/") and file.endswith(".py")
        return inside and not is_installed(file, below=folder)

    def _watched_packages(self) -> set[str]:
        """Return the packages to check for state: the app's, and the unknown ones that they import.

        Imports are followed through those packages in turn.
        """
        found = list(self._apps_packages)
        for package in found:
            for name in imported_by.get(package, ()):
                if name not in found and not self._is_stateless(name):
                    found.append(name)
        return set(found)

    def _is_stateless(self, package: str) -> bool:
        """Return whether a package needs no check: it is known to be stateless, or not loaded."""
        if package not in sys.modules:
            return True
        known = package in _STATELESS_LIBRARIES or package in self._project.stateless_libraries
        return _is_in_stdlib(package) or (
            known and not self._is_apps_file(_file_of(sys.modules[package]))
        )


def has_privacy_library() -> bool:
    """Return whether this process has imported a library for differential privacy."""
    return any(name in sys.modules for name in _PRIVACY_LIBRARIES)


class _AppLogCollector(logging.Handler):
    """A log handler that keeps the first lines that the app, and not Flower, has logged."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[tuple[int, str]] = []
        self._last: logging.LogRecord | None = None

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a record's line once, although it may come through two loggers."""
        new, self._last = record is not self._last, record
        if (
            new
            and len(self.lines) < _MAX_LOG_LINES
            and not record.pathname.startswith(_FLOWER_FOLDER)
        ):
            with suppress(TypeError, ValueError):  # The console's handler reports a bad format.
                self.lines.append((record.levelno, record.getMessage()[:_MAX_LINE_CHARS]))


def _file_of(module: object) -> str:
    """Return a module's file, or "" if it has none.

    This avoids `getattr`, since some modules import more when they are asked for an attribute.
    """
    return str(vars(module).get("__file__") or "") if isinstance(module, ModuleType) else ""


@lru_cache(maxsize=None)
def _is_in_stdlib(package: str) -> bool:
    """Return whether an imported package is part of Python's standard library."""
    return is_in_stdlib(_file_of(sys.modules[package])) or package in sys.builtin_module_names


def _process_settings() -> Iterator[tuple[Callable[[], Any], Callable[[Any], object]]]:
    """Yield (read, write) functions for each process-wide setting that an app may change."""
    yield os.getcwd, os.chdir
    yield np.geterr, lambda errors: np.seterr(**errors)
    if torch := sys.modules.get("torch"):
        yield torch.is_grad_enabled, torch.set_grad_enabled
        yield torch.get_default_dtype, torch.set_default_dtype
        yield torch.get_num_threads, torch.set_num_threads
        yield torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms
        for backend, flag in _TORCH_FLAGS:
            owner = getattr(torch.backends, backend)
            yield partial(getattr, owner, flag), partial(setattr, owner, flag)
    if sklearn := sys.modules.get("sklearn"):
        yield sklearn.get_config, lambda config: sklearn.set_config(**config)
