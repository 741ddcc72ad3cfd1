"""A script that calls `start_client`, in the place of a ClientApp.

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
import numpy as np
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
    """It offers what `serving` needs of a `LoadedApp`."""

    adds_noise = has_cache = False

    def __init__(self, project: AppProject) -> None:
        self.data = ""
        """What `{data}` stands for."""
        self.started = False
        self._project = project
        self._messages: queue.SimpleQueue[tuple[Message, Context]] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Message | BaseException] = queue.SimpleQueue()
        self._scripts: queue.SimpleQueue[Script] = queue.SimpleQueue()
        self._connected = False
        self._farewell: Message | None = None
        path = Script.of(project.client_script).file_in(project.folder)
        if path.is_file():  # Else each client has a script of its own.
            compile(path.read_bytes(), str(path), "exec")
        np.random.seed()  # A fork begins with its parent's generator.
        self._signature = inspect.signature(flwr.client.start_client)
        replace_everywhere(flwr.client.start_client, self._start_client)

    def app(self, message: Message, context: Context) -> Message:
        if not self.started:
            if message.metadata.message_type == DISCONNECT:
                return Message(RecordDict(), reply_to=message)
            self._scripts.put(self._script(context))
            self.started = True
        self._messages.put((message, context))
        if isinstance(result := self._results.get(), BaseException):
            raise result
        return result

    def run(self) -> None:
        """Call this on the main thread. It waits for the first message."""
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
        _wind_up()
        if self._farewell and not failure:
            self._results.put(Message(RecordDict(), reply_to=self._farewell))
        else:
            failure = failure or "has ended without calling start_client"
            self._results.put(ScriptEnded(f"{script.name} {failure}"))

    @contextmanager
    def message(self, *_: object) -> Iterator[None]:
        """Nothing is put back between messages, since nothing is in Flower."""
        yield

    def leftover(self, *_: object) -> None:
        return None

    def take_lines(self) -> list[tuple[int, str]]:
        return []

    def _script(self, context: Context) -> Script:
        command, config = self._project.client_script, context.node_config
        if not self.data and any("{data}" in word for word in command):
            raise ScriptEnded("--client has {data}, but no device in the fleet file has `data`")
        partition, partitions = int(config["partition-id"]), int(config["num-partitions"])
        return Script.of(filled(command, placeholders(partition, partitions, self.data)))

    def _start_client(self, *given: Any, **named: Any) -> None:
        """Take what Flower's takes, and ignore all but the client."""
        arguments = self._signature.bind(*given, **named).arguments
        client, client_fn = arguments.get("client"), arguments.get("client_fn")
        if (client is None) == (client_fn is None):
            raise TypeError("start_client needs either `client` or `client_fn`")
        if self._farewell:  # It tries to connect again.
            raise SystemExit
        if self._connected:
            raise RuntimeError("the script starts a second client; let {partition} choose one")
        self._connected = True
        app = ClientApp(client_fn or _always(client))
        while True:
            message, context = self._messages.get()
            if message.metadata.message_type == DISCONNECT:
                self._farewell = message
                return
            try:
                self._results.put(app(message, context))
            except Exception as error:
                self._results.put(error)


def _always(client: Any) -> Callable[[Context], Any]:
    def client_fn(context: Context) -> Any:
        return client

    return client_fn


def _wind_up() -> None:
    """Do what Python does when a script ends, since this process will be killed."""
    threading._shutdown()  # type: ignore[attr-defined]  # It ends idle pools, and joins the rest.
    atexit._run_exitfuncs()
    gc.collect()  # It closes the files that the script has left open.
