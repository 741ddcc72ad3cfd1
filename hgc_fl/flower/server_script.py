"""Runs a script that calls `start_server`, whose clients are then the fleet's partitions."""

import inspect
import sys
import traceback
from contextlib import chdir
from typing import Any

import flwr.server
from flwr.server import History

from device_agents.compute.app_project import AppProject
from device_agents.compute.scripts import replace_everywhere, run_as_main
from hgc_fl.errors import InputError, RunError
from hgc_fl.flower.compat import start_grid
from hgc_fl.flower.grid import MqttGrid, federation_of

_PASSED_ON = ("server", "config", "strategy", "client_manager")


def run_script(project: AppProject, grid: MqttGrid) -> None:
    original, federation = flwr.server.start_server, federation_of(grid)
    name, histories = project.server_script[0], []
    federation.partitions.are_scripts = True

    def start_server(*given: Any, **named: Any) -> History:
        """Take what Flower's takes, and ignore its address and certificates."""
        arguments = inspect.signature(original).bind(*given, **named).arguments
        histories.append(start_grid(grid=grid, **{key: arguments.get(key) for key in _PASSED_ON}))
        federation.disconnect()  # If the Server has a `fit` of its own, nothing has done so yet.
        federation.partitions.require_results()
        return histories[-1]

    replace_everywhere(original, start_server)
    own_arguments = list(sys.argv)
    try:
        with chdir(project.folder):
            run_as_main(project.folder, project.server_script)
    except (InputError, RunError):
        raise
    except SystemExit as ending:
        if ending.code:
            cause = f"status {ending.code}" if isinstance(ending.code, int) else ending.code
            raise RunError(f"{name} exited with an error: {cause}") from None
    except Exception as error:
        traceback.print_exc()
        raise RunError(f"{name} failed: {type(error).__name__}: {error}") from error
    finally:
        replace_everywhere(start_server, original)
        sys.argv[:] = own_arguments
    if not histories:
        raise RunError(f"{name} has ended without calling start_server; check --server")
