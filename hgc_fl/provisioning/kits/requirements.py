"""What pip must install on a worker for the task or the app in its kit."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

from device_agents.kit.environment import REQUIREMENTS_FILE
from hgc_fl.errors import InputError
from hgc_fl.provisioning.files import File
from hgc_fl.provisioning.kits.sources import read_lines

_OLDEST_FLWR = "1.30"
"""The last release for Python 3.10, which JetPack 6 has."""

_IMPORTS_TORCH = re.compile(rb"(?m)^\s*(import|from)\s+torch\b")


def requirements(task: str, files: Mapping[str, File], scripts: bool = False) -> list[str]:
    """Return pip's lines: an app's dependencies, an included requirements file, and torch.

    A project of `scripts` has its dependencies in a requirements file of its own.
    """
    found = list(_declared(files, scripts))
    sources = (f for name, f in files.items() if name.startswith("code/") and name.endswith(".py"))
    if task == "cnn" or any(_IMPORTS_TORCH.search(file.read()) for file in sources):
        found += [] if any(r.name == "torch" for r in found) else [Requirement("torch")]
    # The agent is in the kit already, and that name on a registry would be somebody else's.
    lines = [str(r) for r in found if r.name not in ("flwr", "hgc-fl")]
    flower = [r for r in found if r.name == "flwr"]
    if flower or scripts or "app/pyproject.toml" in files:
        lines += _flower(flower[0] if flower else Requirement("flwr"))
    return lines


def check_for_superlink(project: Path) -> None:
    """A SuperLink installs an app's dependencies itself, so ours cannot be left out for it."""
    if any(r.name == "hgc-fl" and not r.url for r in _dependencies(project, optional=True)):
        raise InputError(
            f"{project} lists hgc-fl as a dependency, which a SuperLink would ask a registry for, "
            "where that name is not this project's; remove it, and install hgc-fl from its source "
            "beside flwr on the SuperLink and the gateways"
        )


def _dependencies(project: Path, optional: bool = False) -> Iterator[Requirement]:
    table = tomllib.loads("\n".join(read_lines(project))).get("project", {})
    extras = table.get("optional-dependencies", {}).values() if optional else ()
    for listed in (table.get("dependencies", []), *extras):
        for line in listed if isinstance(listed, list) else [listed]:
            yield _parse(str(line), project)


def _declared(files: Mapping[str, File], scripts: bool) -> Iterator[Requirement]:
    def source(name: str) -> Path | None:
        content = files[name].content if name in files else None
        return content if isinstance(content, Path) else None

    if project := source("app/pyproject.toml"):
        yield from _dependencies(project)
    for folder in ("code", "app") if scripts else ("code",):
        if listed := source(f"{folder}/{REQUIREMENTS_FILE}"):
            for line in read_lines(listed):
                if line := re.sub(r"(^|\s)#.*", "", line).strip():
                    yield _parse(line, listed)


def _parse(line: str, file: Path) -> Requirement:
    try:
        requirement = Requirement(line)
    except InvalidRequirement:
        raise InputError(
            f"{file}: {line!r} is not a requirement; write one such as scipy>=1.10"
        ) from None
    requirement.name = canonicalize_name(requirement.name)
    return requirement


def _flower(declared: Requirement) -> list[str]:
    """No newer than the server's, and without Ray, which only Flower's own simulation uses."""
    own = Version(version("flwr"))
    extras = sorted(declared.extras - {"simulation"})
    name = f"flwr[{','.join(extras)}]" if extras else "flwr"
    usable = SpecifierSet(f">={_OLDEST_FLWR},<{own.major}.{own.minor + 1}")
    wanted = usable & declared.specifier if own in declared.specifier else usable
    return [
        f'{name}{wanted}; python_version >= "3.11"',
        f'{name}{usable}; python_version < "3.11"',
    ]
