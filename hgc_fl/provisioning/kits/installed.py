"""What this machine's packages need, and which of them a worker's code imports."""

import ast
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import PurePosixPath

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from hgc_fl.provisioning.files import File


def needs_of(requirements: Iterable[Requirement]) -> dict[str, SpecifierSet]:
    """Return these packages and all that they need, with the versions that their users allow.

    It goes by the releases that are installed here.
    """
    found: dict[str, SpecifierSet] = {}
    waiting, seen = list(requirements), set()
    while waiting:
        wanted = waiting.pop()
        name = canonicalize_name(wanted.name)
        found[name] = found.get(name, SpecifierSet()) & wanted.specifier
        for extra in {"", *wanted.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                with suppress(metadata.PackageNotFoundError, ValueError):
                    listed = map(Requirement, metadata.requires(name) or ())
                    chosen = {"extra": extra}
                    waiting += [r for r in listed if not r.marker or r.marker.evaluate(chosen)]
    return found


def imported_packages(files: Mapping[str, File], starts: Iterable[str]) -> dict[str, set[str]]:
    """Return each library that the modules `starts` import, with the packages here that have it.

    `starts` are names among a kit's `files`. Imports of the kit's other modules are followed.
    """
    libraries, waiting = set(), [name for name in starts if name in files]
    seen, folders = set(waiting), {PurePosixPath(name).parent for name in waiting}
    folders |= {PurePosixPath(folder.parts[0]) for folder in folders}
    while waiting:
        importer = PurePosixPath(waiting.pop())
        for level, module in _imports(files[str(importer)].read()):
            roots = [importer.parents[min(level, len(importer.parents)) - 1]] if level else folders
            own = {name for root in roots for name in _files_of(root, module) if name in files}
            waiting += own - seen
            seen |= own
            if not (own or level or module[0] in sys.stdlib_module_names):
                libraries.add(module[0])
    providers = metadata.packages_distributions() if libraries else {}
    return {
        library: {canonicalize_name(package) for package in providers[library]}
        for library in libraries & providers.keys()
    }


def _files_of(root: PurePosixPath, module: list[str]) -> Iterator[str]:
    """Yield the files that importing a dotted `module` from the folder `root` may run."""
    for depth in range(1, len(module) + 1):
        path = root.joinpath(*module[:depth])
        yield from (f"{path}.py", f"{path}/__init__.py")


def _imports(source: bytes) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of leading dots, and the parts of the name, of each import in a module.

    One in a `try` is left out, since the module may well do without it.
    """
    waiting: list[ast.AST] = []
    with warnings.catch_warnings(), suppress(SyntaxError, ValueError):
        warnings.simplefilter("ignore")
        waiting.append(ast.parse(source))
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            yield from ((0, name.name.split(".")) for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = node.module.split(".") if node.module else []
            yield from ((node.level, [*above, name.name]) for name in node.names)
        elif not isinstance(node, ast.Try):
            waiting += ast.iter_child_nodes(node)
