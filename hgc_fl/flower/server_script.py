"""Runs a script that calls `start_server`, whose clients are then the fleet's partitions."""

import inspect
import os
import sys
import traceback
from contextlib import chdir
from typing import Any

import flwr.server
from flwr.server import History

from device_agents.compute.app_project import AppProject
from device_agents.compute.scripts import Script, replace_everywhere
from hgc_fl.errors import InputError, RunError
from hgc_fl.flower.compat import start_grid
from hgc_fl.flower.grid import MqttGrid, federation_of

_FORWARDED_ARGUMENTS = ("server", "config", "strategy", "client_manager")


def run_script(project: AppProject, grid: MqttGrid) -> None:
    """Run the project's server script, with Flower's `start_server` redirected to `grid`.

    Raise `RunError` if the script fails, if it never calls `start_server`, or if its last call of
    `start_server` failed.
    """
    original, federation = flwr.server.start_server, federation_of(grid)
    script, process = Script.of(project.server_script), os.getpid()
    name = script.name
    outcomes: list[History | BaseException] = []
    """The result of each `start_server` call, since the script may catch an error and go on."""
    federation.partitions.are_scripts = True

    def start_server(*args: Any, **kwargs: Any) -> History:
        """Run the strategy on the grid, in place of Flower's `start_server`.

        Of Flower's arguments, only `server`, `config`, `strategy` and `client_manager` are used.
        """
        if os.getpid() != process:
            raise RunError("start_server cannot run in a process that the script has started")
        try:
            arguments = inspect.signature(original).bind(*args, **kwargs).arguments
            history = start_grid(
                grid=grid, **{key: arguments.get(key) for key in _FORWARDED_ARGUMENTS}
            )
            # If the Server has its own `fit`, nothing has disconnected them yet.
            federation.disconnect_scripts()
            federation.partitions.require_results()
        except BaseException as error:
            outcomes.append(error)
            raise
        outcomes.append(history)
        return history

    replace_everywhere(original, start_server)
    own_arguments = list(sys.argv)
    try:
        with chdir(project.folder):
            script.run_as_main(project.folder)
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
    if not outcomes:
        raise RunError(f"{name} has ended without calling start_server; check --server")
    if isinstance(failure := outcomes[-1], InputError | RunError | KeyboardInterrupt):
        raise failure
    if isinstance(failure, BaseException):
        raise RunError(f"start_server failed in {name}: {type(failure).__name__}: {failure}")
