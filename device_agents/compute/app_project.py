"""Describes a Flower project, from its `pyproject.toml` or its scripts, and encodes its config."""

from __future__ import annotations

import base64
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Tuple

Command = Tuple[str, ...]
"""A script in the project's folder and its arguments, as words."""

SERVE_PREFIX = "hgc."
"""Keys of the run config that begin so are `serve`'s flags under `flwr run`, and not the app's."""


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
    server_script: Command = ()
    client_scripts: tuple[Command, ...] = ()
    """With `server_script`, in place of the two apps: one command for all clients, or for each."""
    shared_libraries: tuple[str, ...] = ()
    is_for_superlink: bool = False
    """Whether `flwr run` starts our ServerApp, which then runs `server_app` on the fleet."""

    @property
    def client_module(self) -> str:
        return self.client_app.partition(":")[0]

    def has_package(self, name: str) -> bool:
        """Return whether the top-level package or module `name` is in the project's folder."""
        return (self.folder / name).is_dir() or (self.folder / f"{name}.py").is_file()

    @classmethod
    def of_scripts(cls, folder: Path, server: Command, clients: Sequence[Command]) -> AppProject:
        """Return a project of scripts, from the commands of its server and its clients."""
        commands = tuple(map(tuple, clients))
        return cls(folder, "", "", {}, server_script=server, client_scripts=commands)

    @classmethod
    def on_worker(cls, folder: Path, client_scripts: Sequence[Command]) -> AppProject:
        """Return a worker's view of the project: its clients' scripts, or the app in `folder`."""
        return cls.of_scripts(folder, (), client_scripts) if client_scripts else cls.read(folder)

    @classmethod
    def read(cls, folder: Path) -> AppProject:
        """Read the app's `pyproject.toml` in `folder`.

        A `serverapp` or `clientapp` under `[tool.hgc-fl]` wins over Flower's, which for `flwr run`
        names one of ours.
        """
        if sys.version_info >= (3, 11):
            import tomllib
        else:
            import tomli as tomllib  # Flower depends on it.

        tool = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8-sig"))["tool"]
        app, ours = tool["flwr"]["app"], tool.get("hgc-fl", {})
        config = _flatten_keys(app.get("config", {}))
        return cls(
            folder,
            ours.get("serverapp") or app["components"]["serverapp"],
            ours.get("clientapp") or app["components"]["clientapp"],
            {key: value for key, value in config.items() if not key.startswith(SERVE_PREFIX)},
            bool(ours.get("process-per-message")),
            _package_names(ours, "stateless-libraries"),
            shared_libraries=_package_names(ours, "shared-libraries"),
            is_for_superlink="serverapp" in ours,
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
