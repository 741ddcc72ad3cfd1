"""Works out what pip must install on a worker for the task or the app in its kit.

A list was usually made for another machine, and for an older flwr. Whatever is changed to suit a
board gets a note.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path, PurePosixPath

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.version import Version

from device_agents.compute.app_project import AppProject
from device_agents.compute.scripts import Script, filled, placeholders
from device_agents.kit.environment import PINS_MAY_GO, REQUIREMENTS_FILE
from device_agents.shards.readers import some
from hgc_fl.errors import InputError
from hgc_fl.provisioning.files import File
from hgc_fl.provisioning.kits.installed import imported_packages, needs_of
from hgc_fl.provisioning.kits.package_lists import Line, dependencies, lines_in

OLDEST_FLWR = "1.30"
"""The last release for Python 3.10, which JetPack 6 has."""

_IMPORTS_TORCH = re.compile(rb"(?m)^\s*(import|from)\s+torch\b")
_FOR_ANOTHER_MACHINE = re.compile(
    r"nvidia-.*-cu\d+|triton|py(pi)?win32|pywinpty|pkg-resources|tensorflow-(intel|macos|metal)"
)
"""What `pip freeze` lists on a desktop, and a board neither needs nor can get."""

_IN_THE_KIT = ("hgc-fl", "paho-mqtt")


@dataclass
class Requirements:
    """The `lines` for pip on a worker, and `notes` for the user."""

    lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def requirements(
    task: str, files: Mapping[str, File], project: AppProject | None = None
) -> Requirements:
    """Return what a worker needs: a project's packages, those of an included list, and torch.

    `files` are the user's files in its kit.
    """
    starts, result = _client_modules(task, project), Requirements()
    declared = list(_declared(files, starts if project and project.client_scripts else ()))
    found = [line for line in declared if isinstance(line, Requirement)]
    sources = (f for name, f in files.items() if name.startswith("code/") and name.endswith(".py"))
    if task == "cnn" or any(_IMPORTS_TORCH.search(file.read()) for file in sources):
        found += [] if any(r.name == "torch" for r in found) else [Requirement("torch")]
    # The agent is in the kit already, and that name on a registry would be somebody else's.
    others = _for_a_board([r for r in found if r.name not in ("flwr", "hgc-fl")], result.notes)
    flower = [r for r in found if r.name == "flwr"]
    if project and not flower:
        flower = [Requirement("flwr")]
    if flower:
        result.lines += _beside_flwr(flower[0], others, result.notes)
    else:
        result.lines += map(str, others)
    result.lines += [line for line in declared if isinstance(line, str)]
    provided = {*needs_of([*others, *flower[:1], Requirement("numpy")]), *_IN_THE_KIT}
    imported = imported_packages(files, starts)
    if unlisted := sorted(min(own) for own in imported.values() if provided.isdisjoint(own)):
        place = "pyproject.toml" if project and not project.client_scripts else REQUIREMENTS_FILE
        how = "" if project else ", and pass that with --include"
        result.notes.append(
            f"the workers' code imports {some(unlisted, 8)}, which no list of requirements names; "
            f"add what the boards lack to {place}{how}"
        )
    return result


def check_for_superlink(project: Path) -> None:
    """Raise `InputError` if the app's `pyproject.toml` lists hgc-fl as a dependency by name.

    A SuperLink installs an app's dependencies itself, so ours cannot be left out for it.
    """
    if any(r.name == "hgc-fl" and not r.url for r in dependencies(project, optional=True)):
        raise InputError(
            f"{project} lists hgc-fl as a dependency, which a SuperLink would ask a registry for, "
            "where that name is not this project's; remove it, and install hgc-fl from its source "
            "beside flwr on the SuperLink and the gateways"
        )


def _client_modules(task: str, project: AppProject | None) -> list[str]:
    """Return the names in a kit that the files with which a worker begins may have."""
    if project and project.client_scripts:
        commands = (filled(words, placeholders(0, 1, "")) for words in project.client_scripts)
        paths = (Script.of(words).file_in(project.folder) for words in commands)
        return [f"app/{path.relative_to(project.folder).as_posix()}" for path in paths]
    top, module = ("app", project.client_module) if project else ("code", task.partition(":")[0])
    path = f"{top}/{module.replace('.', '/')}"
    return [f"{path}.py", f"{path}/__init__.py"]


def _declared(files: Mapping[str, File], scripts: Sequence[str]) -> Iterator[Line]:
    """Yield the lines that the user's `files` declare.

    The clients' `scripts` have their lists beside them or in a folder above. Where two such lists
    name a package, the nearer one counts.
    """

    def source(name: str) -> Path | None:
        content = files[name].content if name in files else None
        return content if isinstance(content, Path) else None

    if project := source("app/pyproject.toml"):
        yield from dependencies(project)
    if included := source(f"code/{REQUIREMENTS_FILE}"):
        yield from lines_in(included)
    folders = {folder for script in scripts for folder in PurePosixPath(script).parents}
    named: set[str] = set()
    for folder in sorted(folders, reverse=True):
        if listed := source(f"{folder}/{REQUIREMENTS_FILE}"):
            lines = [line for line in lines_in(listed) if getattr(line, "name", line) not in named]
            named.update(line if isinstance(line, str) else line.name for line in lines)
            yield from lines


def _for_a_board(listed: Sequence[Requirement], notes: list[str]) -> list[Requirement]:
    """Return requirements without what belongs to the machine that they were listed on."""
    kept, changes = [], []
    for wanted in listed:
        public = SpecifierSet(re.sub(r"\+[\w.]+", "", str(wanted.specifier)))
        if _FOR_ANOTHER_MACHINE.fullmatch(wanted.name) and not wanted.marker:
            changes.append(f"no {wanted.name}")
            continue
        if public != wanted.specifier:  # As in torch==2.0.1+cu118.
            wanted = _with_versions(wanted, public)
            changes.append(str(wanted))
        kept.append(wanted)
    if changes:
        notes.append(f"the requirements are another machine's, so boards get {some(changes, 8)}")
    if paths := [r.name for r in kept if r.url and r.url.startswith("file:")]:
        notes.append(
            f"each board must have the files that the requirements name for {some(paths, 3)}; if "
            "conda wrote those, list the packages with `pip list --format=freeze`"
        )
    return kept


def _beside_flwr(declared: Requirement, others: list[Requirement], notes: list[str]) -> list[str]:
    """Return pip's lines for flwr, and for the `others` so that they can be installed with it.

    flwr is no newer than the server's, and without Ray, which only Flower's own simulation uses.
    Where that replaces the `declared` one, the packages that flwr needs lose their pins too. Python
    3.10 always gets the oldest flwr that is supported.
    """
    own = Version(version("flwr"))
    extras = sorted(declared.extras - {"simulation"})
    name = f"flwr[{','.join(extras)}]" if extras else "flwr"
    usable = SpecifierSet(f">={OLDEST_FLWR},<{own.major}.{own.minor + 1}")
    is_replaced = own not in declared.specifier or bool(declared.url)
    needs, lines, freed = needs_of([Requirement(name)]), [], []
    for wanted in others:
        free = _with_versions(wanted, _least_restriction(wanted))
        if wanted.name == "ray" and is_replaced:
            freed.append(wanted.name)
        elif wanted.name not in needs or wanted.specifier == free.specifier:
            lines.append(str(wanted))
        elif is_replaced or not _may_overlap(wanted.specifier, needs[wanted.name]):
            lines.append(str(free))
            freed.append(wanted.name)
        elif OLDEST_FLWR in declared.specifier or wanted.marker:
            lines.append(str(wanted))
        else:
            lines += [f'{wanted}; python_version >= "3.11"', f'{free}; python_version < "3.11"']
    text = f"boards get flwr {own.major}.{own.minor}"
    text += f", as the server has, in place of {declared}" if is_replaced else ""
    text += f", and so not the pinned {some(freed, 12)}" if freed else ""
    if is_replaced or freed:
        notes.append(f"{text}; a board that cannot install the other pins drops them, and says so")
    return [
        *lines,
        f'{name}{usable if is_replaced else usable & declared.specifier}; python_version >= "3.11"',
        f'{name}{usable}; python_version < "3.11"',
        *([PINS_MAY_GO] if is_replaced or freed else []),
    ]


def _with_versions(wanted: Requirement, versions: SpecifierSet) -> Requirement:
    changed = copy(wanted)
    changed.specifier = versions
    return changed


def _least_restriction(wanted: Requirement) -> SpecifierSet:
    """Return what must remain of a pin: NumPy 1, for which the other packages are built."""
    below_two = wanted.name == "numpy" and not _may_overlap(wanted.specifier, SpecifierSet(">=2"))
    return SpecifierSet("<2" if below_two else "")


def _may_overlap(one: SpecifierSet, other: SpecifierSet) -> bool:
    """Return whether a version at or just above one of their bounds meets both."""
    bounds = [Version(part.version.removesuffix(".*")) for part in (*one, *other)]
    candidates = ["0", *map(str, bounds), *(f"{bound.base_version}.0.0.1" for bound in bounds)]
    return any(candidate in one and candidate in other for candidate in candidates)
