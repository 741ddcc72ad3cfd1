"""Lets a ClientApp find the files that it stored on a board under an earlier release.

An app's relative paths begin in its own folder, under `emulate` as in a kit. Before release 0.3.0
they began in the kit's folder, so files that were stored then lie there.
"""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from device_agents.kit.manifest import MANIFEST_FILE, Manifest


def link_stored_files(app: Path) -> None:
    """Link into the folder `app` any files that were stored beside it in a device's kit.

    The kit is the folder that `hgc-fl provision` made for the device. Before release 0.3.0, an
    app's relative paths began there.
    """
    kit = app.parent
    if not (app.name == "app" and (manifest := Manifest.read(kit))):
        return
    own = {Path(name).parts[0] for name in manifest.files} | {"app", "cache", MANIFEST_FILE}
    for path in kit.iterdir():
        if path.name not in own:
            _link_tree(path, app / path.name)


def _link_tree(stored: Path, place: Path) -> None:
    """Make `place` a symbolic link to `stored`. If both are folders, link their entries instead."""
    with suppress(OSError):  # Another worker of this kit was first, or it is read-only.
        if not os.path.lexists(place):
            place.symlink_to(os.path.relpath(stored, place.parent))
        elif stored.is_dir() and place.is_dir() and not place.is_symlink():
            for inner in stored.iterdir():
                _link_tree(inner, place / inner.name)
