"""A Flower app's `pyproject.toml` or a project's scripts, and its run config as text."""

from __future__ import annotations

import base64
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class AppProject:
    folder: Path
    server_app: str
    client_app: str
    config: Mapping[str, Any]
    process_per_message: bool = False
    stateless_libraries: tuple[str, ...] = ()
    server_script: tuple[str, ...] = ()
    client_script: tuple[str, ...] = ()
    """In place of the two apps: a script in the folder, and its arguments."""

    @property
    def client_module(self) -> str:
        return self.client_app.partition(":")[0]

    @classmethod
    def of_scripts(cls, folder: Path, server: Sequence[str], client: Sequence[str]) -> AppProject:
        return cls(folder, "", "", {}, server_script=tuple(server), client_script=tuple(client))

    @classmethod
    def on_worker(cls, folder: Path, client_script: Sequence[str]) -> AppProject:
        return cls.of_scripts(folder, (), client_script) if client_script else cls.read(folder)

    @classmethod
    def read(cls, folder: Path) -> AppProject:
        """Under `flwr run` the ClientApp is the gateway's; `[tool.hgc-fl]` names the workers'."""
        if sys.version_info >= (3, 11):
            import tomllib
        else:
            import tomli as tomllib  # Flower depends on it.

        tool = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8-sig"))["tool"]
        app, ours = tool["flwr"]["app"], tool.get("hgc-fl", {})
        return cls(
            folder,
            app["components"]["serverapp"],
            ours.get("clientapp") or app["components"]["clientapp"],
            _flat(app.get("config", {})),
            bool(ours.get("process-per-message")),
            tuple(ours.get("stateless-libraries", ())),
        )


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        flat.update(
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def to_text(document: object) -> str:
    """Return JSON that can also hold a config record's bytes."""
    return json.dumps(document, default=lambda data: {"\0": base64.b64encode(data).decode()})


def from_text(text: str) -> Any:
    return json.loads(text, object_hook=lambda o: base64.b64decode(o["\0"]) if "\0" in o else o)
