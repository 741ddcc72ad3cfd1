"""Imports an app's libraries in a fork server, so that its forks need not, where that is safe.

Forks share whatever an import has made. That is wrong in these cases:

    the import                              so
    makes a generator without a seed        each fork seeds it anew (`entropy.py`)
    starts a thread, or opens a GPU         the library is not shared
    seeds or draws from a global generator  the same
    draws from its own unseeded generator   the same, unless it is one of `SHAREABLE`
    reads a variable that the app sets      it is imported with that variable (`import_watcher.py`)

Only the libraries in `SHAREABLE`, and those that the app names, are imported ahead. Each
partition's process imports the others itself.
"""

from __future__ import annotations

import builtins
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Dict, Optional

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.entropy import UnseededGenerators, global_states

SHAREABLE = (
    *("torch", "torchvision", "scipy", "sklearn", "pandas", "xgboost", "joblib", "hgc_fl"),
    *("flwr_datasets", "datasets", "pyarrow", "transformers", "huggingface_hub"),
    *("PIL", "cv2", "matplotlib", "seaborn", "tqdm", "yaml", "omegaconf", "requests", "urllib3"),
)
"""The libraries that are shared without being named. `test_libraries.py` vets each.

A SuperNode imports flwr and NumPy before the app, so those are always shared.
"""

_OUR_PACKAGES = ("device_agents", "hgc_fl")
"""They read no environment variable on import, and bring only flwr, which comes before the app."""

_TRUSTED = frozenset((*SHAREABLE, "tempfile")) - frozenset(_OUR_PACKAGES)
"""What these draw from unseeded generators on import only makes names, such as sympy's under
torch. Ours are left out, since they are on the stack of every import."""

_GPU_FILES = ("/dev/nvidia", "/dev/nvhost", "/dev/nvgpu", "/dev/nvmap", "/dev/kfd")
_UNSAFE_VARIABLE = "HGC_UNSAFE_IMPORT"
"""Holds what `unsafe_import` returns. It reaches a child that is started as a new Python."""

Variables = Dict[str, Optional[str]]
"""What the app has changed in the environment. None stands for a variable that it has deleted."""

Libraries = Dict[str, Variables]
"""Modules, or names in them, in the order of their import, with the environment of each."""

shared: Libraries = {}
"""What this process, or the one that it was forked from, has imported ahead."""

imported_by: dict[str, set[str]] = defaultdict(set)
"""The packages that each package has imported, as far as `note_import` has seen."""

_unsafe: list[str] = []
"""The module whose import has made this process unsafe to fork, if any."""


def shareable_for(project: AppProject) -> frozenset[str]:
    """Return the packages that may be imported ahead for an app. Its own never are."""

    def is_apps(name: str) -> bool:
        """Return whether the app's own module hides this package. A mere folder does not."""
        return any(
            (project.folder / own).is_file() for own in (f"{name}.py", f"{name}/__init__.py")
        )

    return frozenset(name for name in (*SHAREABLE, *project.shared_libraries) if not is_apps(name))


def is_shareable(module: str, packages: Collection[str]) -> bool:
    """Return whether a module may be imported before a fork, if these `packages` may."""
    return top_package(module) in packages and "tensorboard" not in module


def top_package(module: str) -> str:
    """Return the top-level package of a module's name."""
    return module.partition(".")[0]


def share(libraries: Libraries) -> None:
    """Import each library with its environment variables set, so that later forks share it.

    A failure is ignored here, since the app's own import will report it. After an import that
    makes forking unsafe, nothing more is imported.
    """
    for name, variables in libraries.items():
        if not can_fork():
            return
        before = {key: os.environ.get(key) for key in variables}
        set_variables(variables)
        reason = _import_ahead(name, variables) or _uninheritable()
        set_variables(before)
        if reason:
            _unsafe.append(name)
            os.environ[_UNSAFE_VARIABLE] = f"{top_package(name)} {reason}"


def _import_ahead(name: str, variables: Variables) -> str:
    """Import a module or a name in it. Return what that did with random generators, if unsafe."""
    package, (parent, _, last) = top_package(name), name.rpartition(".")
    is_ours, states = package in _OUR_PACKAGES, global_states()
    with UnseededGenerators(_TRUSTED) as made, _noting_imports_of(package), suppress(BaseException):
        __import__(parent or last, fromlist=[last] if parent else [])
        if not is_ours:
            shared.setdefault(name, variables)
    if not is_ours and global_states() != states:
        return "seeds or draws from a global random generator"
    return "uses a random generator that has no seed" if made.were_used and not is_ours else ""


def can_fork() -> bool:
    """Return whether a fork of this process would be as good as a new Python."""
    return not (_unsafe or _uninheritable())


def unsafe_import() -> tuple[str, str]:
    """Return the package for which this process's fork server could not fork, and what it does.

    Both are empty if there is none.
    """
    package, _, reason = os.environ.get(_UNSAFE_VARIABLE, "").partition(" ")
    return package, reason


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


def with_unchanged_environment(modules: Iterable[str]) -> Libraries:
    """Return `modules` as libraries to be imported without any change to the environment."""
    return {name: {} for name in modules}


def note_import(module: str, importers_globals: Mapping[str, Any] | None) -> str:
    """Record in `imported_by` that an import statement asks for `module`. Return who asks."""
    importer = top_package(str((importers_globals or {}).get("__name__")))
    imported_by[importer].add(top_package(module))
    return importer


@contextmanager
def import_hook(hook: Callable[..., Any]) -> Iterator[None]:
    """Have import statements in this block call `hook` in place of `__import__`."""
    original, builtins.__import__ = builtins.__import__, hook
    try:
        yield
    finally:
        if builtins.__import__ is hook:  # Else the app has put in a hook of its own.
            builtins.__import__ = original


@contextmanager
def _noting_imports_of(package: str) -> Iterator[None]:
    """Record the imports in this block, if they are those of a library that the app has named.

    A partition's process checks the globals of such a library, and of all that it imports.
    """
    original = builtins.__import__

    def noting(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if not level:
            note_import(name, globals)
        return original(name, globals, locals, fromlist, level)

    with import_hook(original if package in (*SHAREABLE, *_OUR_PACKAGES) else noting):
        yield


def _uninheritable() -> str:
    """Return what an import has left that a fork cannot inherit, or "" if there is nothing."""
    if threading.active_count() > 1:
        return "starts a thread"
    files = (os.path.realpath(path) for path in Path("/proc/self/fd").glob("*"))
    return "opens a GPU" if any(file.startswith(_GPU_FILES) for file in files) else ""
