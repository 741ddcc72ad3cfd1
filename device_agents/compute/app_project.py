"""A Flower app's `pyproject.toml`, and the form in which its records travel. Needs Python 3.11."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class AppProject:
    folder: Path
    server_app: str
    client_app: str
    config: Mapping[str, Any]

    @classmethod
    def read(cls, folder: Path) -> AppProject:
        """Under `flwr run` the ClientApp is the gateway's; `[tool.hgc-fl]` names the workers'."""
        import tomllib

        tool = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8-sig"))["tool"]
        app = tool["flwr"]["app"]
        client_app = tool.get("hgc-fl", {}).get("clientapp") or app["components"]["clientapp"]
        return cls(folder, app["components"]["serverapp"], client_app, _flat(app.get("config", {})))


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
