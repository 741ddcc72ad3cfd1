"""Watches what an app imports in a partition's process: what, in which environment, and how long.

The fork server has only guessed what the app will import. If the app would have imported a shared
library under other environment variables, this process is thrown away, and the guess corrected.
"""

from __future__ import annotations

import builtins
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from importlib.machinery import PathFinder
from itertools import accumulate
from typing import Any

from device_agents.compute.processes.libraries import (
    Libraries,
    changed_variables,
    import_hook,
    is_shareable,
    note_import,
    shared,
    top_package,
)

THE_APP = ""
"""Stands for the app's own modules, where times are given by package."""


class ImportWatcher:
    """Records the import statements that a partition's process runs while it is `watching`.

    `shareable` has the packages that a fork server may import. `is_apps_package` tells the app's
    own packages from libraries.
    """

    def __init__(self, shareable: Collection[str], is_apps_package: Callable[[str], bool]) -> None:
        self._shareable, self._is_apps_package = shareable, lru_cache(None)(is_apps_package)
        self._asked: Libraries = {}
        """The shareable modules that the app has imported, each with the environment at that time.
        """
        self._reported = 0
        self._environment = dict(os.environ)
        """The environment as it would be if only the shareable libraries had changed it."""
        self._import, self._inside_shareable = builtins.__import__, False
        self._seconds: dict[str, float] = defaultdict(float)
        self._timed: str | None = None
        """The package whose import is being timed now."""

    def watching(self) -> AbstractContextManager[None]:
        """Record the import statements that run inside this block."""
        return import_hook(self._on_import)

    def note_lazy_imports(self, since: int) -> None:
        """Record the shareable modules that were loaded after `sys.modules` had `since` of them.

        A library loads parts of itself on first use, in ways that import statements do not show.
        Call this only if the environment has stayed the same meanwhile.
        """
        variables = changed_variables(self._environment, os.environ)
        for name in list(sys.modules)[since:]:
            if is_shareable(name, self._shareable):
                self._asked.setdefault(name, variables)

    @contextmanager
    def timing(self, package: str) -> Iterator[None]:
        """Count this block's processor time as `package`'s, and not as that of an outer block."""
        outer, self._timed, began = self._timed, package, time.thread_time()
        try:
            yield
        finally:
            self._timed, seconds = outer, time.thread_time() - began
            self._seconds[package] += seconds
            if outer is not None:
                self._seconds[outer] -= seconds

    def take_seconds(self) -> dict[str, float]:
        """Return the processor time of imports since the last call, by package.

        A library's time includes that of the libraries which it imports.
        """
        seconds, self._seconds = self._seconds, defaultdict(float)
        return seconds

    def take_new(self) -> Libraries:
        """Return the modules imported since the last call that the fork server could import too.

        Each comes with the environment variables under which it was imported.
        """
        new, self._reported = list(self._asked.items())[self._reported :], len(self._asked)
        return {name: variables for name, variables in new if name not in shared}

    def correction(self) -> Libraries | None:
        """Return the libraries that the fork server should have imported, or None if it was right.

        It was wrong if the app imports a shared library under other environment variables, or has
        its own copy of one. In the second case nothing should be shared.
        """
        for name in set(map(top_package, shared)):
            spec = PathFinder.find_spec(name)
            if spec and spec.origin != sys.modules[name].__file__:  # The app has its own copy.
                return {}
        at_end = changed_variables(self._environment, os.environ)
        first_asked: Libraries = {}  # Asking for a module asks for the packages around it too.
        for name, variables in self._asked.items():
            for module in accumulate(name.split("."), "{}.{}".format):
                first_asked.setdefault(module, variables)
        is_right = all(first_asked.get(name, at_end) == own for name, own in shared.items())
        return None if is_right else self._asked

    def _on_import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Any = (),
        level: int = 0,
    ) -> Any:
        """Import as `__import__` does, and record who imports what, and how long that takes."""
        if level:
            return self._import(name, globals, locals, fromlist, level)
        importer, package = note_import(name, globals), top_package(name)
        if self._timed or not self._is_apps_package(importer) or self._is_apps_package(package):
            return self._import_noting_environment(name, globals, fromlist, importer)
        with self.timing(package):
            return self._import_noting_environment(name, globals, fromlist, importer)

    def _import_noting_environment(
        self, name: str, globals: Any, fromlist: Any, importer: str
    ) -> Any:
        """Import `name` for the package `importer`. If it is shareable, record the environment."""
        shareable = self._shareable
        is_routine = self._inside_shareable or (importer in shareable and name in sys.modules)
        if is_routine or not is_shareable(name, shareable):
            return self._import(name, globals, None, fromlist)
        names = [f"{name}.{inner}" for inner in fromlist or () if inner != "*"] or [name]
        if not (new := [n for n in names if n not in self._asked and is_shareable(n, shareable)]):
            return self._import(name, globals, None, fromlist)
        before, self._inside_shareable = dict(os.environ), True
        self._asked.update(dict.fromkeys(new, changed_variables(self._environment, before)))
        try:
            return self._import(name, globals, None, fromlist)
        finally:
            self._inside_shareable = False
            self._environment.update(os.environ.items() - before.items())
