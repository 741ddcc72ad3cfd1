"""Imports the libraries of a Flower app, without running any of the app's own code."""

from __future__ import annotations

import ast
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from device_agents.compute.app_project import AppProject

_SETS_UP = re.compile(r"'(environ|putenv|load_dotenv)'|id='sys', ctx=Load\(\)\), attr='path'")


class _SetsUp(Exception):
    """The app changes its environment or its path, which its later imports must see."""


def import_libraries(project: AppProject) -> bool:
    """Import what the ClientApp's modules import at their top. Say whether that was all of it."""
    seen: set[Path] = set()
    try:
        import_each(_libraries(project.client_app.partition(":")[0], project.folder, seen))
    except _SetsUp:
        return False
    if "torch" in sys.modules and any(b"optim" in path.read_bytes() for path in seen):
        import_each(["torch._dynamo"])  # torch's optimisers take seconds to load it on first use.
    return True


def import_each(names: Iterable[str]) -> None:
    """Import modules, or names in them, which some packages load only when they are asked for."""
    for name in names:
        parent, _, last = name.rpartition(".")
        with suppress(Exception, SystemExit):  # The app's own import will report it.
            __import__(parent or last, fromlist=[last] if parent else [])


def _libraries(module: str, folder: Path, seen: set[Path]) -> Iterator[str]:
    """Yield the modules from outside `folder` that importing `module` imports, in their order."""
    names = module.split(".")
    if not ((folder / names[0]).is_dir() or (folder / f"{names[0]}.py").is_file()):
        if seen:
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
            yield from (".".join([*parent, alias.name]) for alias in statement.names)
        elif not isinstance(statement, (ast.FunctionDef, ast.ClassDef)) and _SETS_UP.search(
            ast.dump(statement)
        ):
            raise _SetsUp
