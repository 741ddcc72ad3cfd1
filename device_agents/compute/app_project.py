"""Describes a Flower project, from its `pyproject.toml` or its scripts, and encodes its config."""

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
    """A Flower project: its folder, how to start its server and its clients, and its run config.

    `server_app` and `client_app` are references such as "my_app.client:app".
    """

    folder: Path
    server_app: str
    client_app: str
    config: Mapping[str, Any]
    process_per_message: bool = False
    stateless_libraries: tuple[str, ...] = ()
    server_script: tuple[str, ...] = ()
    client_script: tuple[str, ...] = ()
    """With `server_script`, in place of the two apps: a script in the folder, and its arguments."""
    shared_libraries: tuple[str, ...] = ()

    @property
    def client_module(self) -> str:
        return self.client_app.partition(":")[0]

    def has_package(self, name: str) -> bool:
        """Return whether the top-level package or module `name` is in the project's folder."""
        return (self.folder / name).is_dir() or (self.folder / f"{name}.py").is_file()

    @classmethod
    def of_scripts(cls, folder: Path, server: Sequence[str], client: Sequence[str]) -> AppProject:
        """Return a project of two scripts. `server` and `client` are their commands, as words."""
        return cls(folder, "", "", {}, server_script=tuple(server), client_script=tuple(client))

    @classmethod
    def on_worker(cls, folder: Path, client_script: Sequence[str]) -> AppProject:
        """Return a worker's view of the project: its client script, or the app in `folder`."""
        return cls.of_scripts(folder, (), client_script) if client_script else cls.read(folder)

    @classmethod
    def read(cls, folder: Path) -> AppProject:
        """Read the app's `pyproject.toml` in `folder`.

        A `clientapp` under `[tool.hgc-fl]` wins over Flower's, which under `flwr run` names the
        gateway's relay and not the workers' app.
        """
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
            _flatten_keys(app.get("config", {})),
            bool(ours.get("process-per-message")),
            _package_names(ours, "stateless-libraries"),
            shared_libraries=_package_names(ours, "shared-libraries"),
        )


def _package_names(table: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """Return the top-level packages that `key` of `[tool.hgc-fl]` names, or raise `ValueError`.

    One name may stand without a list, and a hyphen counts as an underscore.
    """
    value = table.get(key, [])
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'[tool.hgc-fl] {key} must list names, as in {key} = ["peft"]')
    return tuple(name.strip().replace("-", "_").partition(".")[0] for name in names)


def _flatten_keys(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested TOML tables as one dict with dotted keys, as Flower's run config has them."""
    flat = {}
    for key, value in table.items():
        flat.update(
            _flatten_keys(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return flat


def to_text(document: object) -> str:
    """Return `document` as JSON, with any bytes, which a config record may hold, in base64."""
    return json.dumps(document, default=lambda data: {"\0": base64.b64encode(data).decode()})


def from_text(text: str) -> Any:
    """Parse JSON in which bytes were encoded in base64, and turn those back into bytes."""
    return json.loads(text, object_hook=lambda o: base64.b64decode(o["\0"]) if "\0" in o else o)
