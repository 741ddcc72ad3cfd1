"""Runs a Flower project's ServerApp on an `MqttGrid`, as `flwr run` does on a SuperLink."""

import traceback
from collections.abc import Mapping, Sequence
from typing import Any

from flwr.app import Context, RecordDict
from flwr.serverapp import Grid, ServerApp

from device_agents.compute.app_project import AppProject
from device_agents.tasks.registry import resolve
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.tables import suggest
from hgc_fl.flower.compat import parse_run_config
from hgc_fl.flower.removed_names import old_flower_advice


def read_run_config(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the keys and values that the `--run-config` arguments set, or raise `InputError`."""
    try:
        overrides = parse_run_config(arguments)
    except Exception as error:
        advice = "write it as 'lr=0.1 name=\"text\"', or name a .toml file"
        raise InputError(
            f"--run-config {' '.join(arguments)!r} cannot be read; {advice}"
        ) from error
    if any(arguments) and not overrides:
        raise InputError(f"--run-config {' '.join(arguments)!r} sets nothing; write key=value")
    return overrides


def run_config_of(project: AppProject, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the app's run config with `overrides`. Raise `InputError` for a key that it lacks."""
    for key in overrides.keys() - project.config.keys():
        advice = suggest(key, list(project.config))
        raise InputError(f"--run-config: {key} is not in the app's pyproject.toml; {advice}")
    return {**project.config, **overrides}


def load_server_app(project: AppProject) -> ServerApp:
    """Import and return the ServerApp that `pyproject.toml` names, or raise `InputError`."""
    where = f"{project.folder / 'pyproject.toml'}: serverapp = {project.server_app!r}"
    try:
        app = resolve(project.server_app, project.folder)
    except (ImportError, AttributeError) as error:
        advice = old_flower_advice(str(error)) or "install what the app needs"
        raise InputError(f"{where} does not load ({error}); {advice}") from error
    if not isinstance(app, ServerApp):
        raise InputError(f"{where} is not a ServerApp; name the object that ServerApp() returns")
    return app


def run_app(app: ServerApp, grid: Grid, run_config: Mapping[str, Any]) -> None:
    """Run a ServerApp to its end. If its code raises, print the traceback and raise `RunError`."""
    try:
        app(grid, Context(grid.run.run_id, 1, {}, RecordDict(), dict(run_config)))
    except (InputError, RunError):
        raise
    except Exception as error:
        traceback.print_exc()
        raise RunError(f"the ServerApp failed: {type(error).__name__}: {error}") from error
