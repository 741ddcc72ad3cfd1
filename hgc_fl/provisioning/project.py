"""Tells one project's kits from another's, so that `deploy` leaves the boards of others alone.

A project is a folder of kits. It has a random id, which each of its devices' kits carries.
"""

import secrets
from pathlib import Path

from device_agents.kit.manifest import file_digest
from device_agents.stored import write_text
from hgc_fl.provisioning.topology import SERVER

PROJECT_FILE = "project.txt"
UNMARKED = "-"
"""What a board says of a kit from an earlier release that has no certificate either."""

_ID_FILE = ".project"


def project_id(out: Path) -> str:
    """Return the id of the folder of kits `out`. The first call creates it."""
    if not (out / _ID_FILE).exists():
        write_text(out / _ID_FILE, f"{secrets.token_hex(16)}\n")
    return (out / _ID_FILE).read_text().strip()


def marks_of(out: Path) -> set[str]:
    """Return the marks by which a board's kit is known to be of this project.

    They are the project's id, and for a kit of an earlier release, the digest of its authority.
    """
    own = project_id(out) if (out / _ID_FILE).exists() else ""
    return {own, file_digest(out / SERVER / "ca.crt")} - {""}
