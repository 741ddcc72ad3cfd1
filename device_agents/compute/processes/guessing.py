"""Guesses from an app's source, without running it, which libraries its processes will import."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator
from pathlib import Path

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.libraries import (
    Libraries,
    is_shareable,
    shareable_for,
    with_unchanged_environment,
)


def guess(project: AppProject) -> Libraries:
    """Return the shareable libraries that the ClientApp's modules import at their top level."""
    if project.client_scripts:  # It is run only once, and may do anything before its imports.
        return {}
    seen: set[Path] = set()
    shareable = shareable_for(project)
    imported = _external_imports(project.client_module, project, shareable, seen)
    names = [name for name in imported if is_shareable(name, shareable)]
    uses_torch = any(name.startswith("torch") for name in names)
    if uses_torch and any(b"optim" in path.read_bytes() for path in seen):
        names.append("torch._dynamo")  # torch's optimisers take seconds to load it on first use.
    return with_unchanged_environment(names)


def _external_imports(
    module: str, project: AppProject, shareable: Collection[str], seen: set[Path]
) -> Iterator[str]:
    """Yield the modules from outside the project that importing `module` imports, in their order.

    A `shareable` package is outside it, even if the project has a data folder of that name.
    Each source file that is read is added to `seen`, and is not read again.
    """
    names, folder = module.split("."), project.folder
    if not project.has_package(names[0]) or names[0] in shareable:
        yield module
        return
    for depth in range(1, len(names) + 1):
        stem = folder.joinpath(*names[:depth])
        for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if path.is_file() and path not in seen:
                seen.add(path)
                for imported in _top_level_imports(path, path.parent.relative_to(folder).parts):
                    yield from _external_imports(imported, project, shareable, seen)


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
