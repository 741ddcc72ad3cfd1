"""Reads the lists in which a project names its packages: `pyproject.toml` and pip's files."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from hgc_fl.errors import InputError
from hgc_fl.provisioning.kits.sources import read_lines

Line = Requirement | str
"""A requirement, or a line that pip gets as it is: an option, or an address without a name."""

_OTHER_FILE = re.compile(r"(-r\s*|--requirement[\s=]+)(?P<path>.+)")
_OPTION = re.compile(
    r"(-i|-f|--(extra-)?index-url|--find-links)[\s=]*https?://\S+"
    r"|--(trusted-host|no-binary|only-binary)[\s=]+\S+|--pre|--prefer-binary"
)
"""The options of pip that mean the same on a board. A local path would not."""

_ADDRESS = re.compile(r"((-e|--editable)[\s=]*)?(?P<url>(git\+(https?|ssh)|https?)://\S+)")
_EGG = re.compile(r"[#&]egg=([\w.-]+)")


def dependencies(project: Path, optional: bool = False) -> Iterator[Requirement]:
    """Yield the dependencies in a `pyproject.toml`, and with `optional` those of its extras."""
    table = tomllib.loads("\n".join(read_lines(project))).get("project", {})
    extras = table.get("optional-dependencies", {}).values() if optional else ()
    for listed in (table.get("dependencies", []), *extras):
        for line in listed if isinstance(listed, list) else [listed]:
            yield _parse(str(line), project)


def lines_in(file: Path, within: tuple[Path, ...] = ()) -> Iterator[Line]:
    """Yield the lines of a requirements file, and of those that it names."""
    if file.resolve() in within:
        return
    for line in "\n".join(read_lines(file)).replace("\\\n", " ").splitlines():
        line = re.sub(r"(^|\s)#.*", "", line).strip()
        if named := _OTHER_FILE.fullmatch(line):
            if not (other := file.parent / named["path"]).is_file():
                raise InputError(f"{file}: {line!r} names a file that is not there")
            yield from lines_in(other, (*within, file.resolve()))
        elif _OPTION.fullmatch(line):
            yield line
        elif address := _ADDRESS.fullmatch(line):
            egg = _EGG.search(address["url"])
            yield _parse(f"{egg[1]} @ {address['url']}", file) if egg else address["url"]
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
            f"{file}: {line!r} is not a requirement that a board can install; write one such as "
            "scipy>=1.10 or NAME @ git+https://HOST/PATH, and leave the project's own code out"
        ) from None
    requirement.name = canonicalize_name(requirement.name)
    return requirement
