"""Chooses the libraries that a fork server imports for an app, and checks that this was safe.

Forks share whatever an import has made. That is wrong for a random generator, for a thread, and for
a library that reads an environment variable which the app sets first. So only the libraries in
`SHAREABLE` are imported ahead, and each partition's process imports the others itself. That process
also notes the environment in which the app imports each shared library, and is thrown away if the
fork server's was different.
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
    """Import each library with its environment variables set, so that later forks share it.

    A failure is ignored here, since the app's own import will report it.
    """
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
    """Return whether a module may be imported before a fork."""
    return name.partition(".")[0] in SHAREABLE and "tensorboard" not in name


def set_variables(variables: Variables) -> None:
    """Set environment variables, and delete those whose value is None."""
    for key, value in variables.items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value


def changed_variables(old: Mapping[str, str], new: Mapping[str, str]) -> Variables:
    """Return the changes that turn the environment `old` into `new`, for `set_variables`."""
    return {key: new.get(key) for key in {*old, *new} if old.get(key) != new.get(key)}


class ImportWatcher:
    """Records the import statements that a partition's process runs while it is `watching`."""

    def __init__(self) -> None:
        self.imported_by: dict[str, set[str]] = {}
        """The packages that each package has imported."""
        self._asked: Libraries = {}
        """The shareable modules that the app has imported, each with the environment at that time.
        """
        self._reported = 0
        self._environment = dict(os.environ)
        """The environment as it would be if only the shareable libraries had changed it."""
        self._import, self._inside = builtins.__import__, False

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Record the import statements that run inside this block."""
        own = builtins.__import__ = self._on_import
        try:
            yield
        finally:
            if builtins.__import__ is own:
                builtins.__import__ = self._import

    def take_new(self) -> Libraries:
        """Return the modules imported since the last call that the fork server could import too.

        Each comes with the environment variables under which it was imported.
        """
        new, self._reported = list(self._asked.items())[self._reported :], len(self._asked)
        return {name: variables for name, variables in new if name not in _shared}

    def correction(self) -> Libraries | None:
        """Return the libraries that the fork server should have imported, or None if it was right.

        It was wrong if the app imports a shared library under other environment variables, or has
        its own copy of one. In the second case nothing should be shared.
        """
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
        """Import as `__import__` does, and record who imports what, in which environment."""
        if self._inside or level:
            return self._import(name, globals, locals, fromlist, level)
        importer = str((globals or {}).get("__name__")).partition(".")[0]
        self.imported_by.setdefault(importer, set()).add(name.partition(".")[0])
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
    """Return the shareable libraries that the ClientApp's modules import at their top level.

    They are found by reading the source, without running it.
    """
    if project.client_script:  # It is run only once, and may do anything before its imports.
        return {}
    seen: set[Path] = set()
    names = list(
        filter(is_shareable, _external_imports(project.client_module, project.folder, seen))
    )
    uses_torch = any(name.startswith("torch") for name in names)
    if uses_torch and any(b"optim" in path.read_bytes() for path in seen):
        names.append("torch._dynamo")  # torch's optimisers take seconds to load it on first use.
    return with_unchanged_environment(names)


def with_unchanged_environment(modules: Iterable[str]) -> Libraries:
    """Return `modules` as libraries to be imported without any change to the environment."""
    return {name: {} for name in modules}


def _external_imports(module: str, folder: Path, seen: set[Path]) -> Iterator[str]:
    """Yield the modules from outside `folder` that importing `module` imports, in their order.

    Each source file that is read is added to `seen`, and is not read again.
    """
    names = module.split(".")
    if not ((folder / names[0]).is_dir() or (folder / f"{names[0]}.py").is_file()):
        yield module
        return
    for depth in range(1, len(names) + 1):
        stem = folder.joinpath(*names[:depth])
        for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if path.is_file() and path not in seen:
                seen.add(path)
                for imported in _top_level_imports(path, path.parent.relative_to(folder).parts):
                    yield from _external_imports(imported, folder, seen)


def _top_level_imports(path: Path, package: tuple[str, ...]) -> Iterator[str]:
    """Yield the full names that a source file imports at its top level.

    `package` is the file's own, for relative imports. A file that cannot be parsed yields none.
    """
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
