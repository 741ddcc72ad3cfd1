"""Collects the user's files for the kits, and records where they came from."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import filterfalse
from pathlib import Path
from typing import Self

from pathspec import GitIgnoreSpec

from device_agents.compute.app_project import AppProject
from device_agents.kit.manifest import name_of
from device_agents.shards.local.looking import is_rotation, paths_in
from device_agents.stored import require_known
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.files import File

FORMAT_VERSION = 1
RECORD_FILE = "provisioned.json"
IGNORE_FILE = ".hgcignore"

_SKIPPED_FOLDER_MARKS = ("pyvenv.cfg", ".authority", "events.jsonl", "agent.json", "server.json")
"""A folder that has one of these is an environment, a run, or kits."""


@dataclass(frozen=True)
class Choices:
    """The flags of `hgc-fl provision` that shape the kits."""

    insecure: bool = False
    supernodes: bool = False
    app: AppProject | None = None
    include: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Record:
    """`provisioned.json`: what the kits were written from.

    Its paths start at the server's kit, so that a project can be moved.
    """

    place: str
    """Where the server's kit was, in case it has moved alone."""
    fleet: str
    fleet_digest: str
    app: str | None
    include: list[str]
    code: list[str]
    supernodes: bool
    kits: dict[str, dict[str, str]] = field(default_factory=dict)
    """The digests of the parts of each device's kit."""
    server: str | None = None
    client: str | list[str] | None = None
    """If `app` is a project of scripts, the flags that name them. A list has several `--client`."""

    @property
    def clients(self) -> list[str]:
        """The value of each `--client`."""
        return [self.client] if isinstance(self.client, str) else self.client or []

    @classmethod
    def read(cls, server: Path) -> Self | None:
        """Return the record in the kit `server`, or None if it has none, as in release 0.1.0."""
        path = server / RECORD_FILE
        try:
            document = json.loads(path.read_text(encoding="utf-8-sig"))
            require_known(document.pop("version"), FORMAT_VERSION, path, InputError)
            return cls(**document)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: damaged ({error!r}); delete it, and provision again"
            ) from None

    def dump(self) -> bytes:
        return json.dumps({"version": FORMAT_VERSION, **asdict(self)}, indent=1).encode() + b"\n"

    def locate(self, path: str, server: Path) -> Path:
        """Return where a recorded `path` is: seen from the kit `server`, or from its old place."""
        here, there = (
            Path(os.path.normpath(Path(p, path))) for p in (server.resolve(), self.place)
        )
        return here if here.exists() else there


def relative(path: Path, server: Path) -> str:
    """Return `path` relative to the kit `server`, as a record holds it.

    A symbolic link keeps its own name, which is what is imported.
    """
    return os.path.relpath(path.absolute().parent.resolve() / path.name, server.resolve())


def data_of(fleet: Fleet) -> list[Path]:
    """Return the paths of the devices' `data`, which may exist on this machine too."""
    return [Path(board.data) for board in fleet.boards.values() if board.data]


def user_files(
    code: Sequence[Path], app: Path | None, left_out: Iterable[Path], data: Iterable[Path] = ()
) -> dict[str, File]:
    """Return the files of a kit's folders `code` and `app`, by their names in the kit.

    It omits hidden and ignored files, environments, runs, kits, `left_out`, and devices' `data`.
    """
    skipped, is_data = frozenset(path.resolve() for path in left_out), _data_test(data)
    for path in (*code, app):
        if path and is_data(path):
            raise InputError(
                f"{path} is in a device's `data`, and would go into every kit; move the data out"
            )
    found: list[tuple[Path, Path]] = []
    try:
        for path in code:
            found += _walk(path, Path("code", path.name), skipped, _ignore_test(path))
        if app:
            ignored = _ignore_test(app)
            for path in filterfalse(ignored, sorted(app.iterdir())):
                found += _walk(path, Path("app", path.name), skipped, ignored)
        return {name_of(name): File.copy_of(path) for name, path in found if not is_data(path)}
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}; fix that, or list it in {IGNORE_FILE}"
        ) from None


def read_lines(path: Path) -> list[str]:
    """Return the lines of a text file that a user has written, perhaps in UTF-16 on Windows."""
    data = path.read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return data.decode(encoding).splitlines()
    except UnicodeDecodeError:
        raise InputError(f"{path}: its encoding is not known; save it as UTF-8") from None


def _data_test(data: Iterable[Path]) -> Callable[[Path], bool]:
    """Return a test for whether a path is part of `data`, also by a link or as a rotated log."""
    places: set[Path] = set()
    for path in data:
        places.add(path.resolve())
        with suppress(OSError):  # It may be only on its device.
            places.update(old.resolve() for old in path.parent.iterdir() if is_rotation(old, path))
            places.update(file.resolve() for file in paths_in(path).values() if file.is_symlink())

    def is_data(path: Path) -> bool:
        real = path.resolve()
        return not places.isdisjoint((real, *real.parents))

    return is_data


def _ignore_test(folder: Path) -> Callable[[Path], bool]:
    """Return a test for whether the `.hgcignore` in `folder` excludes a path."""
    listed = folder / IGNORE_FILE
    lines = read_lines(listed) if listed.is_file() else []
    try:
        rules = GitIgnoreSpec.from_lines(lines)
    except ValueError as error:
        raise InputError(f"{listed}: {error}; write its lines as in a .gitignore") from None
    return lambda path: rules.match_file(
        str(path.relative_to(folder)) + ("/" if path.is_dir() else "")
    )


def _walk(
    path: Path, name: Path, skipped: frozenset[Path], ignored: Callable[[Path], bool]
) -> Iterator[tuple[Path, Path]]:
    """Yield each file and empty folder under `path`, as its name in the kit and its path.

    `name` is that of `path` itself. Links are followed, but not in a circle.
    """
    real = Path(os.path.realpath(path))
    if path.name.startswith(".") or path.name == "__pycache__" or real in skipped:
        return
    if not path.is_dir():
        if not (path.is_socket() or path.is_fifo()):
            yield name, path
    elif not (inside := sorted(path.iterdir())):
        yield name, path
    elif not any((path / mark).exists() for mark in _SKIPPED_FOLDER_MARKS):
        for child in filterfalse(ignored, inside):
            yield from _walk(child, name / child.name, skipped | {real}, ignored)
