"""Reads and writes a kit's settings file. Its paths are relative, so a kit can be moved."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from device_agents.kit.manifest import KitError, Manifest
from device_agents.kit.settings import Endpoint, GatewaySettings, Origin, WorkerSettings
from device_agents.stored import require_known

__all__ = [
    "AGENT_FILE",
    "SERVER_FILE",
    "KitError",
    "dump_settings",
    "read_kit",
    "read_server_endpoint",
]

FORMAT_VERSION = 1
AGENT_FILE = "agent.json"
SERVER_FILE = "server.json"

_PATHS = ("authority", "certificate", "key", "cache", "code", "app", "trial", "data")
_ROLES = {"worker": WorkerSettings, "gateway": GatewaySettings, "server": Endpoint}


def dump_settings(settings: WorkerSettings | GatewaySettings | Endpoint) -> str:
    """Return the text of `agent.json`, or for an `Endpoint`, of `server.json`."""
    role = next(role for role, kind in _ROLES.items() if isinstance(settings, kind))
    document = {"version": FORMAT_VERSION, "role": role, **asdict(settings)}
    for key in ("origin", "states"):
        document.pop(key, None)
    return json.dumps(document, indent=2, default=str) + "\n"


def read_kit(folder: Path) -> WorkerSettings | GatewaySettings:
    """Return the settings in a device's kit, or raise `KitError`."""
    settings: WorkerSettings | GatewaySettings = _read(folder / AGENT_FILE, "a device's")
    manifest = Manifest.read(folder)
    origin = Origin(folder.absolute(), manifest.digest()) if manifest else None
    return replace(settings, origin=origin)


def read_server_endpoint(folder: Path) -> Endpoint:
    """Return the broker that the server's kit names, or raise `KitError`."""
    endpoint: Endpoint = _read(folder / SERVER_FILE, "the server's")
    return endpoint


def _read(path: Path, whose: str) -> Any:
    """Parse a settings file into its role's dataclass. `whose` kit it is goes into errors."""
    folder = path.absolute().parent

    def build(kind: Any, fields: dict[str, Any]) -> Any:
        """Make the dataclass `kind` from JSON fields, with paths that start at the kit."""
        for key, value in fields.items():
            if isinstance(value, dict):
                fields[key] = build(Endpoint, value)
            elif isinstance(value, list):
                fields[key] = tuple(tuple(x) if isinstance(x, list) else x for x in value)
            elif key in _PATHS and value is not None:
                fields[key] = folder / value
        return kind(**fields)

    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        require_known(document.pop("version"), FORMAT_VERSION, path, KitError)
        return build(_ROLES[document.pop("role")], document)
    except OSError as error:
        raise KitError(
            f"{path}: {error.strerror}; give the folder of {whose} kit, "
            "as `hgc-fl provision` wrote it"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise KitError(f"{path}: damaged ({error!r}); provision and copy the kit again") from None
