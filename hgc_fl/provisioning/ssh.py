"""Runs `session.sh` as root on a board, through the system's `ssh`.

The remote command is a constant. All else, the password included, goes through standard input.
"""

import getpass
import io
import os
import random
import re
import shlex
import subprocess
import sys
import tarfile
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from hgc_fl.errors import InputError
from hgc_fl.provisioning.files import render

PASSWORD_VARIABLE = "HGC_SUDO_PASSWORD"

_NEEDS_PASSWORD = 77
_SSH_FAILED = 255
_ATTEMPTS = 4
_REMOTE = (
    "sh -c 'IFS= read -r p; d=$(mktemp -d /var/tmp/hgc-fl.XXXXXX) || exit; "
    'trap "rm -rf $d" EXIT; trap exit HUP INT PIPE TERM; exec 8<$d; flock -s 8; '
    'tar -xzmp -C $d && printf "%s\\n" "$p" | sh $d/session.sh\''
)
"""The command on the board. It reads the password, unpacks the payload, and runs `session.sh`."""
_OPTIONS = (
    *("BatchMode=yes", "ConnectTimeout=10", "ServerAliveInterval=10"),
    *("RemoteCommand=none", "ClearAllForwardings=yes"),
)
_PLACE = r"[\w\[][\w.@:/%\[\],+-]*"
_FLAGS = {"-p": r"\d+", "-l": _PLACE, "-J": _PLACE, "-i": r".+"}
_ADVICE = {
    "IDENTIFICATION HAS CHANGED": "its host key has changed; `ssh {0}` says what to do",
    "Host key verification": "run `ssh {0}` once, and check its host key",
    "Permission denied": "give it your key with `ssh-copy-id {1}`",
    "Could not resolve": "correct the device's `ssh` in the fleet file",
}
"""The fix for each of ssh's complaints."""
_CROWDED = "exchange_identification"
"""Part of ssh's error when a jump host turns connections away because many start at once."""

Payload = Mapping[str, bytes | Path]
"""The files to send to a board, by name: their bytes, or where to read them."""


class BoardError(Exception):
    """A board was not reached, or failed. `said` is the end of its output."""

    def __init__(self, text: str, said: tuple[str, ...] = ()) -> None:
        super().__init__(text)
        self.said = said


def arguments(target: str) -> list[str]:
    """Split a device's `ssh` key into arguments for ssh, or raise `InputError`.

    Options that could run a command on this machine are refused. An IPv6 address loses its
    brackets, which ssh takes only before a port.
    """
    with suppress(ValueError):
        *options, place = shlex.split(target)
        pairs = zip(options[::2], options[1::2], strict=True)
        if re.fullmatch(_PLACE, place) and all(
            flag in _FLAGS and re.fullmatch(_FLAGS[flag], value) for flag, value in pairs
        ):
            return [*options, "--", re.sub(r"^(.*@)?\[([^/]*)]$", r"\1\2", place)]
    raise InputError(
        f"ssh = {target!r} is not a destination; write one such as pi@192.168.1.20, "
        f"after any of {', '.join(_FLAGS)}, and put other options in your ssh config"
    )


def host_of(target: str) -> str:
    """Return the host that the user's ssh config makes of `target`. No connection is made."""
    given = arguments(target)
    with suppress(OSError, subprocess.SubprocessError):
        command = ["ssh", "-G", *given]
        done = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        if found := re.search(r"(?m)^hostname (\S+)$", done.stdout):
            return found[1]
    return given[-1].rpartition("@")[2].lower()


class Ssh:
    """Runs requests on boards, from many threads at once. It asks for sudo's password only once."""

    def __init__(self) -> None:
        self._script = render("session.sh", needs_password=_NEEDS_PASSWORD)
        self._passwords = [p for p in [os.environ.get(PASSWORD_VARIABLE)] if p]
        self._accepted: dict[str, str] = {}
        self._asking = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._closed = False

    def close(self) -> None:
        """Kill the sessions that are running, and refuse new ones."""
        self._closed = True
        for process in list(self._running):
            process.kill()

    def run(
        self, target: str, payload: Payload, hear: Callable[[str], None], limit_s: float | None
    ) -> None:
        """Send `payload` to a board, carry out its file `request`, and give `hear` each line.

        Try again if sudo needs a password, or a jump host is busy. Raise `BoardError` if it fails,
        or takes longer than `limit_s`.
        """
        tried, crowded = 0, 0
        while True:
            status, said = self._session(target, payload, hear, limit_s)
            if status == _NEEDS_PASSWORD:
                self._accepted[target] = self._password(target, tried)
                tried += 1
            elif status == _SSH_FAILED and _CROWDED in " ".join(said) and crowded < _ATTEMPTS:
                crowded += 1
                time.sleep(crowded * random.random())
            elif status:
                raise _error_for(target, status, said)
            else:
                return

    def _password(self, target: str, tried: int) -> str:
        """Return the password to try after `tried` failures: a known one, or one that is typed."""
        with self._asking:
            if tried == len(self._passwords) < _ATTEMPTS and sys.stdin.isatty():
                with suppress(EOFError):
                    self._passwords.append(getpass.getpass(f"sudo's password on {target}: "))
            if tried < len(self._passwords):
                return self._passwords[tried]
        if tried:
            raise BoardError(
                f"sudo on {target} refuses the password; check it, and that this user may use sudo"
            )
        raise BoardError(
            f"sudo on {target} wants a password; run this in a terminal, or set {PASSWORD_VARIABLE}"
        )

    def _session(
        self, target: str, payload: Payload, hear: Callable[[str], None], limit_s: float | None
    ) -> tuple[int, tuple[str, ...]]:
        """Run ssh once, and return its exit status and the last lines of its output."""
        if self._closed:
            raise BoardError("the ssh session was interrupted")
        command = [
            "ssh",
            "-T",
            *(f"-o{option}" for option in _OPTIONS),
            *arguments(target),
            _REMOTE,
        ]
        pipes = subprocess.PIPE
        try:
            process = subprocess.Popen(command, stdin=pipes, stdout=pipes, stderr=subprocess.STDOUT)
        except FileNotFoundError:
            raise InputError("there is no `ssh`; run `sudo apt install openssh-client`") from None
        assert process.stdin
        assert process.stdout
        files = {"session.sh": self._script, **payload}
        sending = (process.stdin, self._accepted.get(target, ""), files)
        sender = threading.Thread(target=_send, args=sending, daemon=True)
        timer = threading.Timer(limit_s or threading.TIMEOUT_MAX, process.kill)
        said: deque[str] = deque(maxlen=30)
        self._running.add(process)
        try:
            sender.start()
            timer.start()
            for line in process.stdout:
                said.append(line.decode(errors="replace").rstrip())
                hear(said[-1])
            status = process.wait()
            if self._closed:
                raise BoardError("the ssh session was interrupted")
            if status < 0 and limit_s:
                raise BoardError(f"{target} did not finish within {limit_s:.0f} s", tuple(said))
            return status, tuple(said)
        finally:
            timer.cancel()
            process.kill()
            process.wait()
            process.stdout.close()
            self._running.discard(process)


def _send(pipe: IO[bytes], password: str, files: Payload) -> None:
    """Write the password and a tar archive of `files` to ssh's input.

    If this breaks off, the board's tar fails, and that is what is reported.
    """
    with suppress(OSError), pipe:
        pipe.write(os.fsencode(password) + b"\n")
        with tarfile.open(fileobj=pipe, mode="w|gz", format=tarfile.GNU_FORMAT) as archive:
            archive.dereference = True
            for name, content in files.items():
                if isinstance(content, Path):
                    archive.add(content, name, recursive=False)
                else:
                    entry = tarfile.TarInfo(name)
                    entry.size = len(content)
                    archive.addfile(entry, io.BytesIO(content))


def _error_for(target: str, status: int, said: tuple[str, ...]) -> BoardError:
    """Return the error for a session that failed, with advice if ssh itself failed."""
    lines = [line for line in said if line] or [f"ssh ended with status {status}"]
    if status != _SSH_FAILED:
        return BoardError(lines[-1].removeprefix("error: "), tuple(lines[:-1]))
    copying = re.sub(r"(^| )-l ", r"\1-o User=", re.sub(r"(^| )-J ", r"\1-o ProxyJump=", target))
    fixes = (
        fix.format(target, copying) for sign, fix in _ADVICE.items() if sign in " ".join(lines)
    )
    fix = next(fixes, f"check that it is on, and that `ssh {target}` works")
    return BoardError(f"{lines[-1].rstrip('.')}; {fix}")
