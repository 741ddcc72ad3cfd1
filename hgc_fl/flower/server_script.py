"""Runs a script that calls `start_server`, whose clients are then the fleet's partitions."""

import inspect
import multiprocessing
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures.thread import _threads_queues as pool_threads
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any, NoReturn

import flwr.client
import flwr.server
from flwr.server import History

from device_agents.compute.app_messages import LAST_SESSION
from device_agents.compute.app_project import AppProject
from device_agents.compute.generators import seed_script
from device_agents.compute.scripts import (
    ONE_ROLE_EACH,
    Refusals,
    Refused,
    Script,
    replace_everywhere,
)
from hgc_fl.errors import InputError, RunError
from hgc_fl.flower.compat import GridClientProxy, start_grid
from hgc_fl.flower.following.patching import patch
from hgc_fl.flower.grid import MqttGrid, federation_of

_FORWARDED_ARGUMENTS = ("server", "config", "strategy", "client_manager")
_POLL_S = 0.1
_STOP_S = 60.0
"""How long a `start_server` on another thread gets to save its run, once the script has failed."""


def run_script(project: AppProject, grid: MqttGrid) -> None:
    """Run the project's server script, with Flower's `start_server` redirected to `grid`.

    Raise `RunError` if the script fails, if it never calls `start_server`, or if its last call of
    `start_server` failed. Raise `InputError` if it starts clients itself.
    """
    script, federation = Script.of(project.server_script), federation_of(grid)
    name, training = script.name, federation.session.fleet.training
    federation.partitions.clients.are_scripts = True
    for method in ("fit", "evaluate", "get_properties"):
        patch(GridClientProxy, method, _with_plain_dicts)
    if "seed" in training.model_fields_set:
        seed_script([training.seed])
    refusals, threads = Refusals(), set(threading.enumerate())
    try:
        with _StartServer(grid, refusals.refuse) as start_server, chdir(project.folder), refusals:
            _run_to_its_end(script, project.folder)
            start_server.wait_for_threads_but(threads)
    except Refused as refusal:
        for child in multiprocessing.active_children():  # Python would wait for them at its end.
            child.kill()
        raise InputError(f"{name} {refusal}; {ONE_ROLE_EACH}") from None
    except (InputError, RunError):
        raise
    except Exception as error:
        traceback.print_exc()
        raise RunError(f"{name} failed: {type(error).__name__}: {error}") from error
    if not start_server.outcomes:
        raise RunError(f"{name} has ended without calling start_server; check --server")
    if isinstance(failure := start_server.outcomes[-1], InputError | RunError | KeyboardInterrupt):
        raise failure
    if isinstance(failure, BaseException):
        raise RunError(f"start_server failed in {name}: {type(failure).__name__}: {failure}")
    federation.partitions.clients.session = LAST_SESSION
    federation.disconnect_scripts()


def _run_to_its_end(script: Script, folder: Path) -> None:
    """Run a script of the project in `folder`. Raise `RunError` if it exits with an error."""
    try:
        script.run_as_main(folder)
    except SystemExit as ending:
        if ending.code:
            cause = f"status {ending.code}" if isinstance(ending.code, int) else ending.code
            raise RunError(f"{script.name} exited with an error: {cause}") from None


class _StartServer(ExitStack):
    """A context in which Flower's `start_server` runs on a grid, and `start_client` is refused."""

    def __init__(self, grid: MqttGrid, refuse: Callable[[str], NoReturn]) -> None:
        super().__init__()
        self.outcomes: list[History | BaseException] = []
        """The result of each call, since the script may catch an error and go on."""
        self._grid, self._refuse, self._process = grid, refuse, os.getpid()
        self._signature, self._running = (
            inspect.signature(flwr.server.start_server),
            threading.Lock(),
        )
        self._callers: set[threading.Thread] = set()
        self._replace(flwr.server.start_server, lambda *a, **k: self._start_server(*a, **k))
        self._replace(flwr.client.start_client, lambda *_, **__: refuse("calls start_client"))
        self.callback(setattr, sys, "argv", list(sys.argv))
        self.callback(self._stop_other_thread)

    def wait_for_threads_but(self, others: set[threading.Thread]) -> None:
        """Wait for the script's threads that call `start_server`, as Python would at its end.

        Until one has, any of them might. `others` were there before the script, and a pool's
        threads never end by themselves.
        """
        while True:
            own = [
                t for t in threading.enumerate() if not (t.daemon or t in others or _is_of_pool(t))
            ]
            if not (
                self._running.locked() or any(t in self._callers or not self._callers for t in own)
            ):
                return
            time.sleep(_POLL_S)

    def _replace(self, function: object, replacement: object) -> None:
        replace_everywhere(function, replacement)
        self.callback(replace_everywhere, replacement, function)

    def _start_server(self, *args: Any, **kwargs: Any) -> History:
        """Run the strategy on the grid, in place of Flower's `start_server`.

        Of Flower's arguments, only `server`, `config`, `strategy` and `client_manager` are used.
        """
        if os.getpid() != self._process:
            self._refuse("calls start_server in another process")
        if not self._running.acquire(blocking=False):
            self._refuse("starts several servers at once")
        self._callers.add(threading.current_thread())
        federation = federation_of(self._grid)
        try:
            arguments = self._signature.bind(*args, **kwargs).arguments
            federation.partitions.clients.session = len(self.outcomes) + 1
            history = start_grid(
                grid=self._grid, **{key: arguments.get(key) for key in _FORWARDED_ARGUMENTS}
            )
            federation.disconnect_scripts()  # Nothing has yet, if the Server has its own `fit`.
            federation.partitions.require_results()
            self.outcomes.append(history)
            return history
        except BaseException as error:
            self.outcomes.append(error)
            if (
                isinstance(error, KeyboardInterrupt)
                and threading.current_thread() != threading.main_thread()
            ):
                raise SystemExit from None  # It ends a thread without a traceback.
            raise
        finally:
            self._running.release()

    def _stop_other_thread(self) -> None:
        """End a `start_server` that is still running although the script is over, as at Ctrl-C."""
        if self._running.locked():
            federation_of(self._grid).interrupt()
            self._running.acquire(timeout=_STOP_S)


def _with_plain_dicts(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Return the result of a `call` of a client, with a dict where a grid gives a `ConfigRecord`.

    Flower's `start_server` gives dicts, which a script may write as JSON, or add any value to.
    """
    result = call(*args, **kwargs)
    for name in vars(result).keys() & {"metrics", "properties"}:
        setattr(result, name, dict(getattr(result, name)))
    return result


def _is_of_pool(thread: threading.Thread) -> bool:
    """Say whether a thread belongs to a pool of threads or of processes, such as joblib's."""
    return thread in pool_threads or type(thread).__name__ == "_ExecutorManagerThread"
