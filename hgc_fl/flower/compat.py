"""The server's imports of Flower modules that are not public. Tested with flwr 1.30 and 1.42."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flwr.common.config import get_project_dir, parse_config_args
from flwr.common.logger import console_handler
from flwr.server.compat import start_grid
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.serverapp.strategy import fedavg as fedavg_module

from device_agents.compute.partition.records import claim_identity

__all__ = [
    "GridClientProxy",
    "claim_identity",
    "console_handler",
    "empty_run",
    "fedavg_module",
    "folder_of_bundle",
    "parse_run_config",
    "start_grid",
]


def empty_run(run_id: int) -> Any:
    """Return Flower's `Run` record with only its id set. Its module differs between releases."""
    home = "flwr.supercore.run" if find_spec("flwr.supercore.run") else "flwr.common.typing"
    return import_module(home).Run.create_empty(run_id)


def folder_of_bundle(run: Any) -> Path:
    """Return the folder into which a SuperLink has unpacked the app of Flower's `run`."""
    return get_project_dir(run.fab_id, run.fab_version, run.fab_hash)


def parse_run_config(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the keys and values that `--run-config` arguments set, parsed as by `flwr run`."""
    return parse_config_args(list(arguments) or None)
