"""Keeps kits, which hold keys and passwords, out of git commits and out of Flower's bundles.

Git reads a `.gitignore` in any folder. `flwr build` and `flwr run` read only the one beside an
app's `pyproject.toml`, and pack every other `.json` file below it.
"""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path

from pathspec import GitIgnoreSpec

from hgc_fl.errors import InputError

_FILE = ".gitignore"
_HEADING = "# Kits of hgc-fl, which hold keys and passwords"
_SPECIAL = re.compile(r"[][*?\\ ]")


def keep_private(out: Path, names: Iterable[str]) -> list[str]:
    """Have git and Flower ignore the folders with these `names` in `out`, the folder of all kits.

    Return a note for each of the user's own files that this has changed.
    """
    out, notes = out.resolve(), []
    kits = [out / name for name in names]
    for folder in (out, *out.parents):
        is_app = _is_flower_app(folder)
        if (folder == out or is_app) and _ignore(folder, kits) and is_app:
            notes.append(f"{folder / _FILE} now lists the kits, so that no bundle holds their keys")
    return notes


def _is_flower_app(folder: Path) -> bool:
    try:
        document = tomllib.loads((folder / "pyproject.toml").read_text("utf-8-sig"))
    except (OSError, ValueError):
        return False
    return "flwr" in document.get("tool", {})


def _ignore(folder: Path, kits: list[Path]) -> bool:
    """Add to the `.gitignore` in `folder` those `kits` that it lets pass. Say if there were any."""
    path = folder / _FILE
    try:
        before = path.read_bytes() if path.exists() else b""
        rules = GitIgnoreSpec.from_lines(before.decode(errors="replace").splitlines())
        names = (kit.relative_to(folder).as_posix() for kit in kits)
        new = [name for name in names if not rules.match_file(f"{name}/agent.json")]
        if new:
            lines = [_HEADING, *("/" + _SPECIAL.sub(r"\\\g<0>", name) + "/" for name in new)]
            with path.open("ab") as file:
                file.write(("\n" * bool(before) + "".join(f"{x}\n" for x in lines)).encode())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: the kits cannot be listed there ({error}), so a commit or a bundle could "
            "hold their keys; use an --out outside that folder"
        ) from None
    return bool(new)
