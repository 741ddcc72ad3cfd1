"""The libraries that a fork server imports for an app, and the proof that it could.

Forks share whatever an import has made. That is wrong for a random generator, for a thread, and for
a library that reads an environment variable which the app sets first. So only the libraries in
`SHAREABLE` are imported ahead, and each partition's process imports the others itself. It also sees
in which environment the app asks for a shared one, and is not used if that differs.
"""

from __future__ import annotations

import ast
import builtins
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, Dict, Optional

from device_agents.compute.app_project import AppProject

SHAREABLE = ("torch", "torchvision", "scipy", "sklearn", "pandas")
"""Importing these starts no thread that a fork needs, and no generator but the global ones.

A SuperNode imports flwr and NumPy before the app, so those are always shared.
"""

Variables = Dict[str, Optional[str]]
"""What the app has changed in the environment. None stands for a variable that it has deleted."""

Libraries = Dict[str, Variables]
"""Modules, or names in them, in the order of their import, with the environment of each."""

_shared: Libraries = {}
"""What this process, or the one that it was forked from, has imported ahead."""


def share(libraries: Libraries) -> None:
    """Import each in its environment. One that fails is reported by the app's own import."""
    for name, variables in libraries.items():
        before = {key: os.environ.get(key) for key in variables}
        set_variables(variables)
        parent, _, last = name.rpartition(".")
        with suppress(Exception, SystemExit):
            __import__(parent or last, fromlist=[last] if parent else [])
            if is_shareable(name):
                _shared.setdefault(name, variables)
        set_variables(before)


def is_shareable(name: str) -> bool:
    return name.partition(".")[0] in SHAREABLE and "tensorboard" not in name


def set_variables(variables: Variables) -> None:
    for key, value in variables.items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value


def changed_variables(old: Mapping[str, str], new: Mapping[str, str]) -> Variables:
    return {key: new.get(key) for key in {*old, *new} if old.get(key) != new.get(key)}


class Imports:
    """Sees the import statements that a partition's process runs while it is `watching`."""

    def __init__(self) -> None:
        self.by: dict[str, set[str]] = {}
        """The packages that each package has imported."""
        self._asked: Libraries = {}
        self._reported = 0
        self._environment = dict(os.environ)
        """As it would be if only the shareable libraries had changed it."""
        self._import, self._inside = builtins.__import__, False

    @contextmanager
    def watching(self) -> Iterator[None]:
        own = builtins.__import__ = self._on_import
        try:
            yield
        finally:
            if builtins.__import__ is own:
                builtins.__import__ = self._import

    def take_new(self) -> Libraries:
        """Return what the fork server could have imported, and has not been told of."""
        new, self._reported = list(self._asked.items())[self._reported :], len(self._asked)
        return {name: variables for name, variables in new if name not in _shared}

    def instead(self) -> Libraries | None:
        """Return what should have been shared, unless what has been is as the app would have it."""
        for name in {name.partition(".")[0] for name in _shared}:
            spec = PathFinder.find_spec(name)
            if spec and spec.origin != sys.modules[name].__file__:  # The app has its own copy.
                return {}
        at_end = changed_variables(self._environment, os.environ)
        for name, variables in _shared.items():
            asked = (v for other, v in self._asked.items() if f"{other}.".startswith(f"{name}."))
            if next(asked, at_end) != variables:
                return self._asked
        return None

    def _on_import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Any = (),
        level: int = 0,
    ) -> Any:
        if self._inside or level:
            return self._import(name, globals, locals, fromlist, level)
        importer = str((globals or {}).get("__name__")).partition(".")[0]
        self.by.setdefault(importer, set()).add(name.partition(".")[0])
        if not is_shareable(name) or (importer in SHAREABLE and name in sys.modules):
            return self._import(name, globals, locals, fromlist, level)
        names = [f"{name}.{inner}" for inner in fromlist or () if inner != "*"] or [name]
        if not (new := [n for n in names if n not in self._asked and is_shareable(n)]):
            return self._import(name, globals, locals, fromlist, level)
        before, self._inside = dict(os.environ), True
        self._asked.update(dict.fromkeys(new, changed_variables(self._environment, before)))
        try:
            return self._import(name, globals, locals, fromlist, level)
        finally:
            self._inside = False
            self._environment.update(os.environ.items() - before.items())


def guess(project: AppProject) -> Libraries:
    """Return the shareable libraries that the ClientApp's modules import at their top."""
    if project.client_script:  # It is run only once, and may do anything before its imports.
        return {}
    seen: set[Path] = set()
    names = list(filter(is_shareable, _libraries(project.client_module, project.folder, seen)))
    uses_torch = any(name.startswith("torch") for name in names)
    if uses_torch and any(b"optim" in path.read_bytes() for path in seen):
        names.append("torch._dynamo")  # torch's optimisers take seconds to load it on first use.
    return as_they_are(names)


def as_they_are(modules: Iterable[str]) -> Libraries:
    return {name: {} for name in modules}


def _libraries(module: str, folder: Path, seen: set[Path]) -> Iterator[str]:
    """Yield the modules from outside `folder` that importing `module` imports, in their order."""
    names = module.split(".")
    if not ((folder / names[0]).is_dir() or (folder / f"{names[0]}.py").is_file()):
        yield module
        return
    for depth in range(1, len(names) + 1):
        stem = folder.joinpath(*names[:depth])
        for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if path.is_file() and path not in seen:
                seen.add(path)
                for imported in _imports(path, path.parent.relative_to(folder).parts):
                    yield from _libraries(imported, folder, seen)


def _imports(path: Path, package: tuple[str, ...]) -> Iterator[str]:
    try:
        statements = ast.parse(path.read_bytes()).body
    except (SyntaxError, ValueError, OSError):
        return
    for statement in statements:
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            base = package[: len(package) + 1 - statement.level] if statement.level else ()
            parent = [*base, *filter(None, [statement.module])]
            for alias in statement.names:
                yield ".".join(parent if alias.name == "*" else [*parent, alias.name])
