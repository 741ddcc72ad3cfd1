"""Runs a Flower project's server or client script inside the current process."""

from __future__ import annotations

import _thread
import os
import re
import runpy
import signal
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

_VARIABLE = re.compile(r"[A-Za-z_]\w*=")
_PYTHON = re.compile(r"python[\d.]*")
_REFUSAL_SIGNAL = signal.SIGURG
"""A process without the handler ignores it."""
_REFUSE_AGAIN_S = 1.0

ONE_ROLE_EACH = (
    "hgc-fl starts the server and each client itself, so give it one script that only calls "
    "start_server, and one that only starts one client"
)
"""The advice for a script that starts the others."""


class Refused(BaseException):
    """A script does what cannot run here. Like Ctrl-C, this passes an `except Exception`."""


class Refusals:
    """A context, on the main thread, that `refuse` ends with `Refused`.

    `refuse` may be called on any thread, and in any process that was forked inside the context. An
    exception there would leave the script waiting for that thread or process.
    """

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe()
        self._process, self._reason, self._is_open = os.getpid(), "", False

    def __enter__(self) -> None:
        self._is_open = True
        signal.signal(_REFUSAL_SIGNAL, self._on_signal)  # It stays, since signals may come late.

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        if self._reason:  # The script may have caught it, or raised another error for it.
            raise Refused(self._reason)

    def refuse(self, reason: str) -> NoReturn:
        """End the context with `reason`, and the caller's own thread or process too."""
        os.write(self._writer, f"{reason}\n".encode())
        os.kill(self._process, _REFUSAL_SIGNAL)
        raise SystemExit(1)

    def _on_signal(self, *_: object) -> None:
        """Raise `Refused`, and again a moment later, since Python drops errors in some places."""
        if self._is_open:
            self._reason = self._reason or os.read(self._reader, 4096).decode().partition("\n")[0]
            _thread.start_new_thread(self._signal_again, ())  # `threading` may hold its locks.
            raise Refused(self._reason)

    def _signal_again(self) -> None:
        time.sleep(_REFUSE_AGAIN_S)
        os.kill(self._process, _REFUSAL_SIGNAL)


@dataclass(frozen=True)
class Script:
    """A parsed command, such as `ID=1 python -m app.client --fast`, or only `client.py`."""

    variables: dict[str, str]
    name: str
    is_module: bool
    arguments: tuple[str, ...]

    @classmethod
    def of(cls, command: Sequence[str]) -> Script:
        """Parse a command's words: environment variables, a script or module, and arguments."""
        words, variables = list(command), {}
        while words and _VARIABLE.match(words[0]):
            key, _, value = words.pop(0).partition("=")
            variables[key] = value
        while words and (words[0] == "-u" or _PYTHON.fullmatch(words[0])):
            del words[0]
        is_module = words[:1] == ["-m"]
        if is_module:
            del words[0]
        return cls(variables, words[0] if words else "", is_module, tuple(words[1:]))

    def file_in(self, folder: Path) -> Path:
        """Return the file that the command runs, for a project in `folder`."""
        if not self.is_module:
            return folder / self.name
        stem = folder.joinpath(*self.name.split("."))
        return stem / "__main__.py" if stem.is_dir() else Path(f"{stem}.py")

    def run_as_main(self, folder: Path) -> None:
        """Run the script as `__main__` in this process, with its variables and arguments.

        The project's `folder` is put on the import path.
        """
        os.environ.update(self.variables)
        sys.argv[:] = [self.name, *self.arguments]
        roots = [folder] if self.is_module else [self.file_in(folder).parent, folder]
        sys.path[:0] = map(str, roots)
        if any((root / name).exists() for root in roots for name in ("broker.py", "broker")):
            sys.modules.pop("broker", None)  # Our package of that name would hide the project's.
        if self.is_module:
            runpy.run_module(self.name, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(str(self.file_in(folder)), run_name="__main__")


def placeholders(partition: int, partitions: int, data: str) -> dict[str, object]:
    """Return the value of each placeholder that a client's command may hold.

    `partition` counts from 0, `partitions` is their number, and `data` is the path of its data.
    """
    return {
        "{partition}": partition,
        "{n}": partition + 1,
        "{partitions}": partitions,
        "{data}": data,
    }


def filled(command: Sequence[str], values: dict[str, object]) -> list[str]:
    """Return a command with its placeholders replaced by `values`. Unknown ones are left."""
    return [re.sub(r"{\w+}", lambda name: str(values.get(name[0], name[0])), w) for w in command]


def replace_everywhere(function: object, replacement: object) -> None:
    """Replace `function` in every imported Flower module that has it.

    Flower offers a function under several names, and a script may import any of them.
    """
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "flwr":
            names = vars(module)
            names.update({key: replacement for key, value in names.items() if value is function})
