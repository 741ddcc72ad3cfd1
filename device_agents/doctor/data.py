"""Checks that the data which lives on this device is there, and that this user can read it."""

from __future__ import annotations

import os
import pwd
from contextlib import suppress
from pathlib import Path

from device_agents.doctor.report import Check
from device_agents.shards.local.looking import paths_in
from device_agents.wording import plural


def check_data(path: Path, share: str) -> Check:
    """Check that every file of the data at `path` can be read, and that the data is not empty."""
    count = size = 0
    try:
        for file in paths_in(path).values():
            with file.open("rb") as opened:
                count, size = count + 1, size + os.fstat(opened.fileno()).st_size
    except PermissionError as error:
        fix = f"let {_current_user()} read it and enter the folders above it, or move it to /srv"
        return Check("data", f"{_current_user()} may not read {error.filename}", fix)
    except OSError as error:
        fix = "put the data there, or correct `data` in the fleet file and deploy again"
        return Check("data", f"{error.filename}: {error.strerror}", fix)
    if not size:
        return Check("data", f"{path} is empty", "put the data there")
    return Check("data", f"{path}: {plural(count, 'file')}, {size / 1e6:.1f} MB, share = {share}")


def _current_user() -> str:
    """Return "the user NAME" for this process, or with its number if it has no name."""
    with suppress(KeyError):
        return f"the user {pwd.getpwuid(os.geteuid()).pw_name}"
    return f"the user {os.geteuid()}"
