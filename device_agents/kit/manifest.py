"""`manifest.json`: the files that were put in a kit, and the SHA-256 of each.

Whatever else is in the folder, such as the cache and what an app writes, is no part of the kit.
"""

from __future__ import annotations

import hashlib
import json
import os
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from device_agents.stored import require_known

FORMAT_VERSION = 1
MANIFEST_FILE = "manifest.json"
USER_FOLDERS = ("code", "app")
FOLDER = "folder"
"""In place of a digest, for an empty folder."""


class KitError(Exception):
    """A folder is not a usable kit."""


def name_of(path: Path) -> str:
    """Return a relative path as a manifest spells it, which is the same in every locale."""
    return os.fsencode(path).decode(errors="surrogateescape")


def path_of(folder: Path, name: str) -> Path:
    """Return the path in `folder` of a file that a manifest calls `name`."""
    return folder / os.fsdecode(name.encode(errors="surrogateescape"))


def file_digest(path: Path) -> str:
    """Return a file's SHA-256, `FOLDER` for a folder, or "" if nothing is there."""
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                digest.update(piece)
    except IsADirectoryError:
        return FOLDER
    except (FileNotFoundError, NotADirectoryError):
        return ""
    return digest.hexdigest()


@dataclass(frozen=True)
class Manifest:
    """The digest of each of a kit's files, by its name within the kit."""

    files: Mapping[str, str]

    @classmethod
    def read(cls, kit: Path) -> Manifest | None:
        """Read a kit's manifest, or return None for a kit of release 0.1.0, which has none."""
        path = kit / MANIFEST_FILE
        try:
            document = json.loads(path.read_text(encoding="utf-8-sig"))
            require_known(document["version"], FORMAT_VERSION, path, KitError)
            if any({"", ".."} & set(name.split("/")) for name in document["files"]):
                raise ValueError("a name leads out of the kit")
            return cls(dict(document["files"]))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise KitError(f"{path}: damaged ({error!r}); provision and copy it again") from None

    def dump(self) -> str:
        """Return the text of `manifest.json`."""
        document = {"version": FORMAT_VERSION, "files": dict(sorted(self.files.items()))}
        return json.dumps(document, indent=1) + "\n"

    def digest(self) -> str:
        """Return one digest of all names and contents."""
        return hashlib.sha256(json.dumps(sorted(self.files.items())).encode()).hexdigest()

    def within(self, tops: Collection[str]) -> Manifest:
        """Return the manifest of only the files under these top-level names."""
        return Manifest({n: d for n, d in self.files.items() if n.partition("/")[0] in tops})

    def parts(self) -> dict[str, str]:
        """Return a short digest of each file and folder at the top of the kit."""
        tops = sorted({name.partition("/")[0] for name in self.files})
        return {top: self.within([top]).digest()[:16] for top in tops}

    def on_disk(self, kit: Path) -> Manifest:
        """Return a manifest of the same names, with the digests that they have in `kit` now."""
        return Manifest({name: file_digest(path_of(kit, name)) for name in self.files})

    def differences(self, other: Manifest) -> list[str]:
        """Return the names of the files that differ, or that only one manifest has."""
        return sorted({name for name, _ in self.files.items() ^ other.files.items()})


def some(names: Collection[str], limit: int = 4) -> str:
    """Join up to `limit` names for a message, and count the rest: "a, b and 3 more"."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(list(names)[:limit]) + more


def main() -> None:
    """For `install.sh`: verify the kit in this folder, and print its file names, NUL-ended."""
    try:
        manifest = Manifest.read(Path())
    except KitError as error:
        sys.exit(f"error: {error}")
    changed = manifest.differences(manifest.on_disk(Path())) if manifest else [MANIFEST_FILE]
    if changed or not manifest:
        sys.exit(f"error: this kit is not as it was provisioned ({some(changed)}); copy it again")
    for name in (*manifest.files, MANIFEST_FILE):
        sys.stdout.buffer.write(name.encode(errors="surrogateescape") + b"\0")


if __name__ == "__main__":
    main()
