"""The folder in which a ClientApp's relative paths begin: its own, under `emulate` as in a kit.

Releases before 0.3.0 began in the kit's folder, so what apps have stored on a board lies there.
"""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from device_agents.kit.manifest import MANIFEST_FILE, Manifest


def link_stored_files(app: Path) -> None:
    """If `app` is in a kit, make what lies beside the kit's own files appear in it too."""
    kit = app.parent
    if not (app.name == "app" and (manifest := Manifest.read(kit))):
        return
    own = {Path(name).parts[0] for name in manifest.files} | {"app", "cache", MANIFEST_FILE}
    for path in kit.iterdir():
        if path.name not in own:
            _link(path, app / path.name)


def _link(stored: Path, place: Path) -> None:
    with suppress(OSError):  # Another worker of this kit was first, or it is read-only.
        if not os.path.lexists(place):
            place.symlink_to(os.path.relpath(stored, place.parent))
        elif stored.is_dir() and place.is_dir() and not place.is_symlink():
            for inner in stored.iterdir():
                _link(inner, place / inner.name)
