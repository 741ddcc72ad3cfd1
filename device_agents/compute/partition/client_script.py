"""Runs a script that calls `start_client`, in place of a ClientApp.

The script runs on the main thread of its partition's process. The agent's requests arrive on
another thread, and `start_client` takes the messages from there. So the client is one object for
as long as the script keeps it, as it is in Flower.
"""

from __future__ import annotations

import atexit
import gc
import inspect
import os
import queue
import secrets
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NoReturn, TextIO

import flwr.client
import flwr.server
from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from device_agents.compute.app_project import AppProject
from device_agents.compute.generators import seed_generators, seed_script
from device_agents.compute.partition.loaded_app import has_privacy_library
from device_agents.compute.scripts import (
    ONE_ROLE_EACH,
    Refusals,
    Refused,
    Script,
    filled,
    placeholders,
    replace_everywhere,
)


class ScriptEnded(Exception):
    """The script has ended. The message says how, and `cleanly` that there was no error."""

    def __init__(self, text: str, cleanly: bool = False) -> None:
        super().__init__(text)
        self.cleanly = cleanly


class _Order(Enum):
    """What `start_client` is told, beside messages."""

    RETURN = auto()
    EXIT = auto()


class _LastLine:
    """Passes text on to a stream, and keeps its last line, where argparse puts its complaint."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self.line = stream, ""

    def write(self, text: str) -> int:
        if text.strip():
            self.line = text.strip().splitlines()[-1][:500]
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class ClientScript:
    """A client's script, behind the interface that `serving` uses of a `LoadedApp`."""

    has_cache = False

    def __init__(self, project: AppProject) -> None:
        """Check the syntax of the clients' scripts. None is run yet."""
        self.name = secrets.token_hex(4)
        """Tells this client from any that its partition has had in another process."""
        self._project = project
        self._scripts: queue.SimpleQueue[Script] = queue.SimpleQueue()
        self._orders: queue.SimpleQueue[tuple[Message, Context] | _Order] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Message | BaseException | None] = queue.SimpleQueue()
        """What the script gives: replies and errors, and None when it calls `start_client`."""
        self._calls = 0
        self._in_start_client = threading.Lock()
        self._is_told_to_exit = False
        for path in {Script.of(words).file_in(project.folder) for words in project.client_scripts}:
            if path.is_file():  # Else its name has a placeholder.
                compile(path.read_bytes(), str(path), "exec")

    @property
    def adds_noise(self) -> bool:
        """Whether the script seems to add noise for privacy, which a known seed would expose."""
        return has_privacy_library()

    def advance(self, request: dict[str, Any]) -> dict[str, Any]:
        """Run the script to its next call of `start_client`, and report how that went.

        The `request` has the number of that "call", or None to end the script. The first also has
        what the script starts from. A request that has been met already does nothing.
        """
        report = {"client": self.name, "failure": "", "spent": False}
        try:
            if not self._calls:
                self._scripts.put(self._prepare_script(request))
            elif request["call"] is None or request["call"] > self._calls:
                self._orders.put(_Order.RETURN if request["call"] else _Order.EXIT)
            else:
                return report
            self._next_result()
            self._calls += 1
        except ScriptEnded as ending:
            failure = "" if ending.cleanly and self._calls else str(ending)
            report.update(failure=failure, spent=True)
        return report

    def app(self, message: Message, context: Context) -> Message | None:
        """Give a message to the script's client and return its reply, as a ClientApp would.

        Raise what the client raises, or `ScriptEnded`.
        """
        self._orders.put((message, context))
        return self._next_result()

    def run(self) -> None:
        """Wait for the first request, run the script to its end, and pass on how it ended.

        Call this on the main thread.
        """
        script, last_line = self._scripts.get(), _LastLine(sys.stderr)
        sys.stderr = last_line
        refusals = Refusals()
        self._replace_flowers_functions(refusals.refuse)
        try:
            with refusals:
                failure = _failure_of(script, self._project, last_line)
                _run_exit_handlers()
        except Refused as refusal:
            failure = f"{refusal}; {ONE_ROLE_EACH}"
        how = "has ended in a call" if self._calls else "has ended without calling start_client"
        self._results.put(ScriptEnded(f"{script.name} {failure or how}", cleanly=not failure))

    @contextmanager
    def message(self, _: str, seed_key: tuple[int, ...] | None) -> Iterator[None]:
        """Enclose a call of the client, and seed the generators for it if there is a `seed_key`."""
        if seed_key:
            seed_generators(seed_key)
        yield

    def leftover(self, *_: object) -> None:
        """Return None: a script may keep whatever it likes between messages."""

    def take_lines(self) -> list[tuple[int, str]]:
        """Return no log lines: a script's go only to the worker's log."""
        return []

    def _next_result(self) -> Message | None:
        """Wait for the script's next reply or call of `start_client`. Raise any error instead."""
        if isinstance(result := self._results.get(), BaseException):
            raise result
        return result

    def _prepare_script(self, start: dict[str, Any]) -> Script:
        """Seed the generators if the run has a seed, and return this partition's command."""
        commands, partition = self._project.client_scripts, start["partition"]
        command = commands[partition if len(commands) > 1 else 0]
        if not start["data"] and any("{data}" in word for word in command):
            raise ScriptEnded("--client has {data}, but no device in the fleet file has `data`")
        if start["seed"] is not None:
            seed_script((start["seed"], start["first_session"], partition))
        values = placeholders(partition, start["partitions"], start["data"])
        return Script.of(filled(command, values))

    def _replace_flowers_functions(self, refuse: Callable[[str], NoReturn]) -> None:
        """Have `start_client` answer our messages, and `start_server` be refused."""
        signature, process = inspect.signature(flwr.client.start_client), os.getpid()

        def start_client(*args: Any, **kwargs: Any) -> None:
            """Serve with Flower's argument `client` or `client_fn`. Its others are ignored."""
            arguments = signature.bind(*args, **kwargs).arguments
            client, client_fn = arguments.get("client"), arguments.get("client_fn")
            if (client is None) == (client_fn is None):
                raise TypeError("start_client needs either `client` or `client_fn`")
            if os.getpid() != process:
                refuse("calls start_client in another process")
            if not self._in_start_client.acquire(blocking=False):
                refuse("starts several clients at once")
            try:
                self._answer_with(ClientApp(client_fn or _client_fn_for(client)))
            finally:
                self._in_start_client.release()

        replace_everywhere(flwr.client.start_client, start_client)
        replace_everywhere(flwr.server.start_server, lambda *_, **__: refuse("calls start_server"))

    def _answer_with(self, app: ClientApp) -> None:
        """Answer messages until the session is over. Raise `SystemExit` if no other will come."""
        if not self._is_told_to_exit:
            self._results.put(None)
            while not isinstance(order := self._orders.get(), _Order):
                try:
                    self._results.put(app(*order))
                except Exception as error:
                    self._results.put(error)
            self._is_told_to_exit = order is _Order.EXIT
        if self._is_told_to_exit:
            raise SystemExit


def _failure_of(script: Script, project: AppProject, stderr: _LastLine) -> str:
    """Run a script, and return how it has failed, or "" if it has not."""
    try:
        script.run_as_main(project.folder)
    except SystemExit as ending:
        if ending.code:
            cause = stderr.line if isinstance(ending.code, int) else ending.code
            return f"exited with an error: {cause or f'status {ending.code}'}"
    except Refused:
        raise
    except BaseException as error:
        traceback.print_exc()
        return f"failed: {type(error).__name__}: {error}"
    return ""


def _client_fn_for(client: Any) -> Callable[[Context], Any]:
    """Return a `client_fn` that always gives this one client."""

    def client_fn(context: Context) -> Any:
        return client

    return client_fn


def _run_exit_handlers() -> None:
    """Join threads, run `atexit` functions and close files, as Python does when a script ends.

    This process will be killed, so Python would not get to do that.
    """
    threading._shutdown()  # type: ignore[attr-defined]  # It ends idle pools, and joins the rest.
    atexit._run_exitfuncs()
    gc.collect()  # It closes the files that the script has left open.
