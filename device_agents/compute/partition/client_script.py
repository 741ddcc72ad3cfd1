"""Runs a script that calls `start_client`, in place of a ClientApp.

The script runs on the main thread of its partition's process, from the partition's first message
on. Messages arrive on another thread, and `start_client` takes them from there. So the client is
one object for as long as the process lives, as it is in Flower.
"""

from __future__ import annotations

import atexit
import gc
import inspect
import queue
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import flwr.client
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from device_agents.compute.app_messages import DISCONNECT
from device_agents.compute.app_project import AppProject
from device_agents.compute.scripts import (
    Script,
    filled,
    placeholders,
    replace_everywhere,
)


class ScriptEnded(Exception):
    """The script has ended before its client could answer. The message says how."""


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

    adds_noise = has_cache = False

    def __init__(self, project: AppProject) -> None:
        """Check the script's syntax, and replace Flower's `start_client`. The script is not run."""
        self.data = ""
        """What `{data}` stands for."""
        self.started = False
        self._project = project
        self._messages: queue.SimpleQueue[tuple[Message, Context]] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Message | BaseException] = queue.SimpleQueue()
        self._scripts: queue.SimpleQueue[Script] = queue.SimpleQueue()
        self._connected = False
        self._disconnect_message: Message | None = None
        path = Script.of(project.client_script).file_in(project.folder)
        if path.is_file():  # Else each client has a script of its own.
            compile(path.read_bytes(), str(path), "exec")
        self._signature = inspect.signature(flwr.client.start_client)
        replace_everywhere(flwr.client.start_client, self._start_client)

    def app(self, message: Message, context: Context) -> Message:
        """Give a message to the script's client and return its reply, as a ClientApp would.

        The first message starts the script. Raise what the client raises, or `ScriptEnded`.
        """
        if not self.started:
            if message.metadata.message_type == DISCONNECT:
                return Message(RecordDict(), reply_to=message)
            self._scripts.put(self._script_for(context))
            self.started = True
        self._messages.put((message, context))
        if isinstance(result := self._results.get(), BaseException):
            raise result
        return result

    def run(self) -> None:
        """Wait for the first message, run the script to its end, and pass on how it ended.

        Call this on the main thread.
        """
        script, last_line = self._scripts.get(), _LastLine(sys.stderr)
        sys.stderr, failure = last_line, None
        try:
            script.run_as_main(self._project.folder)
        except SystemExit as ending:
            if ending.code:
                cause = last_line.line if isinstance(ending.code, int) else ending.code
                failure = f"exited with an error: {cause or f'status {ending.code}'}"
        except BaseException as error:
            traceback.print_exc()
            failure = f"failed: {type(error).__name__}: {error}"
        _run_exit_handlers()
        if self._disconnect_message and not failure:
            self._results.put(Message(RecordDict(), reply_to=self._disconnect_message))
        else:
            failure = failure or "has ended without calling start_client"
            self._results.put(ScriptEnded(f"{script.name} {failure}"))

    @contextmanager
    def message(self, *_: object) -> Iterator[None]:
        """Do nothing: as in Flower, a script's process is not reset between messages."""
        yield

    def leftover(self, *_: object) -> None:
        """Return None: a script may keep whatever it likes between messages."""

    def take_lines(self) -> list[tuple[int, str]]:
        """Return no log lines: a script's go only to the worker's log."""
        return []

    def _script_for(self, context: Context) -> Script:
        """Return the client's command, with the placeholders filled in for this partition."""
        command, config = self._project.client_script, context.node_config
        if not self.data and any("{data}" in word for word in command):
            raise ScriptEnded("--client has {data}, but no device in the fleet file has `data`")
        partition, partitions = int(config["partition-id"]), int(config["num-partitions"])
        return Script.of(filled(command, placeholders(partition, partitions, self.data)))

    def _start_client(self, *args: Any, **kwargs: Any) -> None:
        """Answer messages with the script's client until disconnected, in place of `start_client`.

        Of Flower's arguments, only `client` and `client_fn` are used.
        """
        arguments = self._signature.bind(*args, **kwargs).arguments
        client, client_fn = arguments.get("client"), arguments.get("client_fn")
        if (client is None) == (client_fn is None):
            raise TypeError("start_client needs either `client` or `client_fn`")
        if self._disconnect_message:  # It tries to connect again.
            raise SystemExit
        if self._connected:
            raise RuntimeError(
                "the script starts a second client; start only one, chosen by {partition} in "
                "--client"
            )
        self._connected = True
        app = ClientApp(client_fn or _client_fn_for(client))
        while True:
            message, context = self._messages.get()
            if message.metadata.message_type == DISCONNECT:
                self._disconnect_message = message
                return
            try:
                self._results.put(app(message, context))
            except Exception as error:
                self._results.put(error)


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
