"""The model that was last published, as a kit keeps it: on each device, and on the server.

    published              a link to one of the folders in `models`
    models/DIGEST/         a model's files, under the SHA-256 of their *bundle*
    models/tasks.json      the user's tasks that this kit may run

A folder is whole and on the disk before the link is replaced, which takes one step. So a reader, or
a board after a power cut, finds all of the old model or all of the new one. The model before stays,
for a program that is still reading it.

A bundle is how the files travel: a line of JSON with their names and sizes, and then their bytes.
"""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from device_agents.stored import sync_folder, write_bytes, write_text

FORMAT_VERSION = 1
LINK = "published"
ABOUT, CONSTANTS, DESCRIPTION, WEIGHTS = _NAMES = (
    "published.json",
    "constants.npz",
    "model.json",
    "model.npz",
)
"""All that a bundle may hold, in its order."""

_TASKS = "tasks.json"
_BLOCK_BYTES = 1 << 20
_ID_LENGTH = 8


class Bundle:
    """The files of one model on a shelf, read as one stream of bytes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.digest = folder, folder.name
        self._sizes = {n: (folder / n).stat().st_size for n in _NAMES if (folder / n).exists()}
        self._header = _header_of(self._sizes)
        self.size = len(self._header) + sum(self._sizes.values())

    def about(self) -> dict[str, Any]:
        """Return the model's short `id`, and the `run` and the `round` that it is from."""
        about = json.loads((self.folder / ABOUT).read_bytes())
        return {"id": self.digest[:_ID_LENGTH], "run": about["run"], "round": about["round"]}

    def read(self, offset: int, count: int) -> bytes:
        """Return up to `count` of the bundle's bytes, from `offset` on."""
        data, start = self._header[offset : offset + count], len(self._header)
        for name, size in self._sizes.items():
            if len(data) < count and offset + len(data) < start + size:
                with (self.folder / name).open("rb") as file:
                    file.seek(max(0, offset + len(data) - start))
                    data += file.read(count - len(data))
            start += size
        return data

    def is_intact(self) -> bool:
        content = hashlib.sha256()
        for offset in range(0, self.size, _BLOCK_BYTES):
            content.update(self.read(offset, _BLOCK_BYTES))
        return content.hexdigest() == self.digest


class Shelf:
    """The published model in the folder of a `kit`."""

    def __init__(self, kit: Path) -> None:
        self._link, self._models = kit / LINK, kit / "models"

    @property
    def current(self) -> Bundle | None:
        with suppress(OSError):
            folder = self._models / Path(os.readlink(self._link)).name
            return Bundle(folder) if folder.is_dir() else None
        return None

    def checked(self) -> Bundle | None:
        """Read all of the current model, and return it. One that is damaged is withdrawn."""
        bundle = self.current
        with suppress(OSError):
            if bundle and bundle.is_intact():
                return bundle
        if bundle:
            with suppress(OSError):
                self._link.unlink()
        return None

    def install(self, files: Mapping[str, bytes | memoryview]) -> Bundle:
        """Make `files`, by their names, the published model. Raises `OSError` if that fails."""
        files = {name: files[name] for name in _NAMES if name in files}
        content = hashlib.sha256(_header_of({name: len(data) for name, data in files.items()}))
        for data in files.values():
            content.update(data)
        folder, new = self._models / content.hexdigest(), self._models / "new"
        with self._locked():
            before = self.checked()
            if before and before.folder == folder:
                return before
            self._keep_only(before)
            try:
                for name, data in files.items():
                    write_bytes(new / name, bytes(data))
                new.rename(folder)
            finally:
                shutil.rmtree(new, ignore_errors=True)
            sync_folder(self._models)
            new.symlink_to(folder.relative_to(self._link.parent))
            new.replace(self._link)
            sync_folder(self._link.parent)
        return Bundle(folder)

    @property
    def tasks(self) -> list[str]:
        """The user's tasks that the kit names. Only its agent may read that in its settings."""
        with suppress(OSError, ValueError):
            return list(json.loads((self._models / _TASKS).read_bytes()))
        return []

    def note_tasks(self, tasks: Sequence[str]) -> None:
        if self.tasks != list(tasks):
            write_text(self._models / _TASKS, json.dumps(list(tasks)))

    def _keep_only(self, kept: Bundle | None) -> None:
        """Delete all other models, and what an interrupted `install` has left."""
        for path in self._models.iterdir():
            if path.is_symlink():
                path.unlink()
            elif path.is_dir() and not (kept and path == kept.folder):
                shutil.rmtree(path)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self._models.mkdir(exist_ok=True)
        descriptor = os.open(self._models, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def unbundled(data: memoryview) -> dict[str, memoryview]:
    """Return the files in a bundle by their names, or raise `ValueError` if it is not one."""
    header = bytes(data[:1000]).partition(b"\n")[0]
    files, start = {}, len(header) + 1
    try:
        for name, size in json.loads(header).items():
            files[name], start = data[start : start + size], start + size
    except (TypeError, AttributeError) as error:
        raise ValueError("it is not a bundle") from error
    if list(files) != [name for name in _NAMES if name in files] or start != len(data):
        raise ValueError(
            "it has files that this agent does not know; update it with `hgc-fl deploy`"
        )
    return files


def _header_of(sizes: Mapping[str, int]) -> bytes:
    return json.dumps(sizes).encode() + b"\n"
