"""Runs a Flower project's ServerApp on an `MqttGrid`, as `flwr run` does on a SuperLink."""

import logging
import re
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flwr.app import Context, RecordDict
from flwr.serverapp import ServerApp

from device_agents.compute.app_project import AppProject
from device_agents.tasks.registry import resolve
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.tables import suggest
from hgc_fl.flower.compat import has_main, parse_run_config
from hgc_fl.flower.grid import MqttGrid, NotWrapped, session_of

_STRATEGY_CALL = re.compile(r"(?<!class )\b(\w*Fed[A-Z]\w*|\w+Strategy)\(")


def run_config_of(project: AppProject, arguments: Sequence[str]) -> dict[str, Any]:
    """Return the app's run config with `--run-config` applied."""
    try:
        overrides = parse_run_config(arguments)
    except Exception as error:
        advice = "write it as 'lr=0.1 name=\"text\"', or name a .toml file"
        raise InputError(
            f"--run-config {' '.join(arguments)!r} cannot be read; {advice}"
        ) from error
    if any(arguments) and not overrides:
        raise InputError(f"--run-config {' '.join(arguments)!r} sets nothing; write key=value")
    for key in overrides.keys() - project.config.keys():
        advice = suggest(key, list(project.config))
        raise InputError(f"--run-config: {key} is not in the app's pyproject.toml; {advice}")
    return {**project.config, **overrides}


def load_server_app(project: AppProject) -> ServerApp:
    where = f"{project.folder / 'pyproject.toml'}: serverapp = {project.server_app!r}"
    try:
        app = resolve(project.server_app, project.folder)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{where} does not load ({error}); install what the app needs") from error
    if not isinstance(app, ServerApp) or not has_main(app):
        raise InputError(
            f"{where} is not a ServerApp with @app.main(); start the strategy there, as "
            "CodedStrategy(FedAvg()).start(grid, arrays), with FedAvg from flwr.serverapp.strategy"
        )
    return app


def run_app(app: ServerApp, project: AppProject, grid: MqttGrid) -> None:
    # Its lines for each round would drown the progress, and count one reply where there are many.
    logging.getLogger("flwr").setLevel(logging.WARNING)
    try:
        app(grid, Context(1, 1, {}, RecordDict(), dict(session_of(grid).run_config)))
    except NotWrapped:
        raise NotWrapped(_line_to_change(project)) from None
    except (InputError, RunError):
        raise
    except Exception as error:
        traceback.print_exc()
        raise RunError(f"the ServerApp failed: {type(error).__name__}: {error}") from error


def _line_to_change(project: AppProject) -> str:
    module = resolve(project.server_app.partition(":")[0] + ":__file__")
    path = Path(str(module))
    for number, line in enumerate(path.read_text(errors="replace").splitlines(), 1):
        if call := _STRATEGY_CALL.search(line.partition("#")[0]):
            return (
                f"in {path}, line {number}, change {call[1]}(...) to CodedStrategy({call[1]}(...))"
            )
    return ""
