"""Works out what pip must install on a worker for the task or the app in its kit."""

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

OLDEST_FLWR = "1.30"
"""The last release for Python 3.10, which JetPack 6 has."""

_IMPORTS_TORCH = re.compile(rb"(?m)^\s*(import|from)\s+torch\b")
_OTHER_FILE = re.compile(r"(-r\s*|--requirement[\s=]+)(?P<path>.+)")
_OPTION = re.compile(
    r"(-i|-f|--(extra-)?index-url|--find-links)[\s=]*https?://\S+"
    r"|--(trusted-host|no-binary|only-binary)[\s=]+\S+|--pre|--prefer-binary"
)
"""The options of pip that mean the same on a board. A local path would not."""


def requirements(task: str, files: Mapping[str, File], scripts: bool = False) -> list[str]:
    """Return pip's lines: an app's dependencies, an included requirements file, and torch.

    A project of `scripts` has its dependencies in a requirements file of its own.
    """
    declared = list(_declared_requirements(files, scripts))
    found = [line for line in declared if isinstance(line, Requirement)]
    sources = (f for name, f in files.items() if name.startswith("code/") and name.endswith(".py"))
    if task == "cnn" or any(_IMPORTS_TORCH.search(file.read()) for file in sources):
        found += [] if any(r.name == "torch" for r in found) else [Requirement("torch")]
    # The agent is in the kit already, and that name on a registry would be somebody else's.
    lines = [str(r) for r in found if r.name not in ("flwr", "hgc-fl")]
    lines += [option for option in declared if isinstance(option, str)]
    flower = [r for r in found if r.name == "flwr"]
    if flower or scripts or "app/pyproject.toml" in files:
        lines += _flwr_requirements(flower[0] if flower else Requirement("flwr"))
    return lines


def check_for_superlink(project: Path) -> None:
    """Raise `InputError` if the app's `pyproject.toml` lists hgc-fl as a dependency by name.

    A SuperLink installs an app's dependencies itself, so ours cannot be left out for it.
    """
    if any(r.name == "hgc-fl" and not r.url for r in _dependencies(project, optional=True)):
        raise InputError(
            f"{project} lists hgc-fl as a dependency, which a SuperLink would ask a registry for, "
            "where that name is not this project's; remove it, and install hgc-fl from its source "
            "beside flwr on the SuperLink and the gateways"
        )


def _dependencies(project: Path, optional: bool = False) -> Iterator[Requirement]:
    """Yield the dependencies in a `pyproject.toml`, and with `optional` those of its extras."""
    table = tomllib.loads("\n".join(read_lines(project))).get("project", {})
    extras = table.get("optional-dependencies", {}).values() if optional else ()
    for listed in (table.get("dependencies", []), *extras):
        for line in listed if isinstance(listed, list) else [listed]:
            yield _parse(str(line), project)


def _declared_requirements(files: Mapping[str, File], scripts: bool) -> Iterator[Requirement | str]:
    """Yield the requirements, and the options for pip, that the user's `files` declare."""

    def source(name: str) -> Path | None:
        content = files[name].content if name in files else None
        return content if isinstance(content, Path) else None

    if project := source("app/pyproject.toml"):
        yield from _dependencies(project)
    for folder in ("code", "app") if scripts else ("code",):
        if listed := source(f"{folder}/{REQUIREMENTS_FILE}"):
            yield from _read_requirements_file(listed)


def _read_requirements_file(
    file: Path, within: tuple[Path, ...] = ()
) -> Iterator[Requirement | str]:
    """Yield the requirements of a file and of those that it names, and its options for pip."""
    if file.resolve() in within:
        return
    for line in "\n".join(read_lines(file)).replace("\\\n", " ").splitlines():
        line = re.sub(r"(^|\s)#.*", "", line).strip()
        if named := _OTHER_FILE.fullmatch(line):
            if not (other := file.parent / named["path"]).is_file():
                raise InputError(f"{file}: {line!r} names a file that is not there")
            yield from _read_requirements_file(other, (*within, file.resolve()))
        elif _OPTION.fullmatch(line):
            yield line
        elif "--hash" in line:
            raise InputError(
                f"{file}: hashes cannot be kept, since each board gets the flwr and torch that "
                "suit it; export the list without them"
            )
        elif line:
            yield _parse(line, file)


def _parse(line: str, file: Path) -> Requirement:
    """Parse a requirement from `file`, and normalize its name. Raise `InputError` if it is none."""
    try:
        requirement = Requirement(line)
    except InvalidRequirement:
        raise InputError(
            f"{file}: {line!r} is not a requirement; write one such as scipy>=1.10"
        ) from None
    requirement.name = canonicalize_name(requirement.name)
    return requirement


def _flwr_requirements(declared: Requirement) -> list[str]:
    """Return pip's lines for flwr on a worker: one for Python 3.11 and later, one for earlier.

    It is no newer than the server's, and without Ray, which only Flower's own simulation uses.
    """
    own = Version(version("flwr"))
    extras = sorted(declared.extras - {"simulation"})
    name = f"flwr[{','.join(extras)}]" if extras else "flwr"
    usable = SpecifierSet(f">={OLDEST_FLWR},<{own.major}.{own.minor + 1}")
    wanted = usable & declared.specifier if own in declared.specifier else usable
    return [
        f'{name}{wanted}; python_version >= "3.11"',
        f'{name}{usable}; python_version < "3.11"',
    ]
