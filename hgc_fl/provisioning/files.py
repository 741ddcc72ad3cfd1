"""The files that go into kits: secrets, the agent's zipapp, a user's code, and the templates."""

import hashlib
import io
import re
import shutil
import stat
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import files as distribution_files
from pathlib import Path
from types import ModuleType
from typing import Self

import paho.mqtt
from jinja2 import Environment, PackageLoader, StrictUndefined

import device_agents
from device_agents.kit.manifest import (
    FOLDER,
    MANIFEST_FILE,
    USER_FOLDERS,
    KitError,
    Manifest,
    file_digest,
    path_of,
)
from device_agents.stored import replacing, write_bytes
from hgc_fl.errors import InputError

SECRET, PLAIN, PROGRAM = 0o600, 0o644, 0o755
"""The permissions of a kit's files."""

_TEMPLATES = Environment(
    loader=PackageLoader("hgc_fl.provisioning"),
    undefined=StrictUndefined,
    keep_trailing_newline=True,
    trim_blocks=True,
    comment_start_string="{##",  # The shell has `${#name}`.
)
_PAHO = "paho-mqtt==2.2.0"
_PAHO_DIGEST = "562696c6ac9c12ca0d0e508a6afc4768ba67a47eee5e0ee067fa67e58af52de0"
"""The digest of the paho source that kits carry. Only that is known to run on Python 3.8."""
_NEW_ALIAS = re.compile(rb"(?m)^(\w+) = (?:(?:Callable|Union)\[.*)?\b(?:dict|list|tuple)\[.*\]$")
"""Matches type aliases such as `dict[str, str]`, which are all in paho that Python 3.8 rejects."""

_FIRST_RELEASE_FILES = (
    *("ca.crt", "device.crt", "device.key", "broker.crt", "broker.key", "revoked.crl"),
    *("access.acl", "mosquitto.conf", "hgc-broker.service", "fleet.toml"),
)
"""What a kit without a manifest may hold, and a new one may not need."""


@dataclass(frozen=True)
class File:
    """A kit's file: its bytes, or the file or empty folder of the user's that it copies."""

    content: bytes | Path
    digest: str
    mode: int

    @classmethod
    def of(cls, data: bytes, mode: int = PLAIN) -> Self:
        """Return a file with the content `data`."""
        return cls(data, hashlib.sha256(data).hexdigest(), mode)

    @classmethod
    def copy_of(cls, path: Path) -> Self:
        """Return a file that copies `path`. Its owner may write it, and nobody else."""
        mode = stat.S_IMODE(path.stat().st_mode) & PROGRAM | SECRET
        return cls(path, file_digest(path), mode)

    @classmethod
    def from_template(cls, template: str, **values: object) -> Self:
        """Return a file that is rendered from `template`. A shell script is executable."""
        return cls.of(render(template, **values), PROGRAM if template.endswith(".sh") else PLAIN)

    def read(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else self.content.read_bytes()

    def write(self, path: Path) -> None:
        """Write the file atomically. Nobody sees half of it, or a secret with a wider mode."""
        if self.digest == FOLDER:
            path.mkdir(parents=True, exist_ok=True)
            return
        with replacing(path, self.mode) as file:
            if isinstance(self.content, bytes):
                file.write(self.content)
            else:
                with self.content.open("rb") as source:
                    shutil.copyfileobj(source, file)


def write_secret(path: Path, data: bytes) -> None:
    """Write a file atomically, such that only its owner can read it."""
    write_bytes(path, data, SECRET)


def render(template: str, **values: object) -> bytes:
    """Return the file `template` of the folder `templates`, filled in with `values`."""
    return _TEMPLATES.get_template(template).render(values).encode()


def manifest_of(files: Mapping[str, File]) -> Manifest:
    return Manifest({name: file.digest for name, file in files.items()})


def write_kit(kit: Path, files: Mapping[str, File]) -> Manifest:
    """Make the folder `kit` hold `files`, and return its manifest.

    Files of the earlier kit that are not among them are removed. Files that are right already, and
    files that were never part of the kit, are left alone.
    """
    manifest, earlier = manifest_of(files), None
    with suppress(KitError):
        earlier = Manifest.read(kit)
    for top in USER_FOLDERS:
        if not (earlier and manifest.within([top]).files):
            shutil.rmtree(kit / top, ignore_errors=True)
    for name in set(earlier.files if earlier else _FIRST_RELEASE_FILES).difference(files):
        _remove(path_of(kit, name), kit)
    for name, file in files.items():
        path = path_of(kit, name)
        if (found := file_digest(path)) == FOLDER != file.digest:
            shutil.rmtree(path)
        if found != file.digest:
            _remove(path, kit)
            file.write(path)
        elif found != FOLDER:
            path.chmod(file.mode)
    if manifest != earlier:
        File.of(manifest.dump().encode()).write(kit / MANIFEST_FILE)
    return manifest


def _remove(path: Path, kit: Path) -> None:
    """Remove a file, what Python has compiled from it, and the folders that this leaves empty."""
    if path.suffix == ".py":
        shutil.rmtree(path.with_name("__pycache__"), ignore_errors=True)
    if not path.is_dir():
        path.unlink(missing_ok=True)
        path = path.parent
    with suppress(OSError):
        while path != kit:
            path.rmdir()
            path = path.parent


def agent_zipapp() -> bytes:
    """Return `device_agents` and paho, with paho's licence, as one file that Python runs."""
    members = {"__main__.py": render("main.py.in"), **_source_of(device_agents), **_paho()}
    data = io.BytesIO(b"#!/usr/bin/env python3\n")
    with zipfile.ZipFile(data, "a") as archive:
        for name in sorted(members):
            archive.writestr(zipfile.ZipInfo(name), members[name], zipfile.ZIP_DEFLATED)
    return data.getvalue()


def _source_of(package: ModuleType) -> dict[str, bytes]:
    """Return the Python files of `package`, by their names in an archive."""
    folder, prefix = Path(package.__path__[0]), Path(*package.__name__.split("."))
    paths = sorted(folder.rglob("*.py"))
    return {(prefix / path.relative_to(folder)).as_posix(): path.read_bytes() for path in paths}


def _paho() -> dict[str, bytes]:
    """Return paho's files for the zipapp, adapted to Python 3.8. Refuse an unknown version."""
    members = _source_of(paho.mqtt)
    if hashlib.sha256(b"".join(members.values())).hexdigest() != _PAHO_DIGEST:
        raise InputError(
            f"kits carry the server's paho, and that in {paho.mqtt.__path__[0]} is not the one "
            f"that is known to run on all boards; run `pip install --force-reinstall {_PAHO}`"
        )
    client, plain = "paho/mqtt/client.py", rb"\1 = object  # Changed by hgc-fl, for Python 3.8."
    members[client] = _NEW_ALIAS.sub(plain, members[client])
    members["paho/__init__.py"] = b""
    for file in distribution_files("paho-mqtt") or ():
        if file.parent.name == "licenses":
            members[f"paho/{file.name}"] = file.read_binary()
    return members
