"""The files that go into kits: secrets, the agent's zipapp, a user's code, and the templates."""

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from importlib.metadata import files as distribution_files
from pathlib import Path

import paho.mqtt
from jinja2 import Environment, PackageLoader, StrictUndefined

import device_agents

_MAIN = "from device_agents.cli import main\n\nmain()\n"
_TEMPLATES = Environment(
    loader=PackageLoader("hgc_fl.provisioning"),
    undefined=StrictUndefined,
    keep_trailing_newline=True,
    trim_blocks=True,
)


def write_secret(path: Path, data: bytes) -> None:
    """Write a file that has mode 0600 from its first byte on."""
    descriptor, partial = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(descriptor, "wb") as file:
        file.write(data)
    Path(partial).replace(path)


def write_template(path: Path, template: str, **values: object) -> None:
    path.write_text(_TEMPLATES.get_template(template).render(values))
    path.chmod(0o755 if path.suffix == ".sh" else 0o644)


def agent_zipapp() -> bytes:
    """Return `device_agents` and paho, with paho's licence, as one file that Python runs."""
    members = {"__main__.py": _MAIN.encode(), "paho/__init__.py": b""}
    for package in (device_agents, paho.mqtt):
        folder, prefix = Path(package.__path__[0]), package.__name__.replace(".", "/")
        for path in folder.rglob("*.py"):
            members[f"{prefix}/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
    for file in distribution_files("paho-mqtt") or ():
        if file.parent.name == "licenses":
            members[f"paho/{file.name}"] = file.read_binary()
    data = io.BytesIO(b"#!/usr/bin/env python3\n")
    with zipfile.ZipFile(data, "a") as archive:
        for name in sorted(members):
            archive.writestr(zipfile.ZipInfo(name), members[name], zipfile.ZIP_DEFLATED)
    return data.getvalue()


def copy_code(sources: Iterable[Path], target: Path, out: Path) -> None:
    """Copy files and folders into `target`, without hidden files, environments, runs or kits."""

    def skipped(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if _is_clutter(Path(folder, name), out)]

    target.mkdir()
    for source in sources:
        if _is_clutter(source, out):
            continue
        if source.is_dir():
            shutil.copytree(source, target / source.name, ignore=skipped)
        else:
            shutil.copy(source, target)


def _is_clutter(path: Path, out: Path) -> bool:
    marks = ("pyvenv.cfg", ".authority", "events.jsonl", "agent.json", "server.json")
    return (
        path.name.startswith(".")
        or path.name == "__pycache__"
        or path.resolve() == out.resolve()
        or (path.is_dir() and any((path / mark).exists() for mark in marks))
    )
