"""Runs an MQTT broker as a child process that never outlives its parent."""

import logging
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self

from broker import config

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"

_START_S = 15.0
_PORTS = range(15_000, 32_000)
"""Below the ports of outgoing connections, so a port stays free while its broker restarts."""


class BrokerError(RuntimeError):
    """A broker did not start."""


def find_mosquitto() -> str | None:
    """Return Mosquitto's path, if it is installed. Debian puts it outside a user's PATH."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


def default_kind() -> str:
    """Return the value of HGC_BROKER if it is set, or else the best broker that is installed."""
    kind = os.environ.get("HGC_BROKER") or ("mosquitto" if find_mosquitto() else "embedded")
    if kind not in ("mosquitto", "embedded"):
        raise BrokerError(f"HGC_BROKER is {kind!r}; set it to mosquitto or embedded")
    return kind


def free_port() -> int:
    """Return a random loopback port that nothing is bound to."""
    for _ in range(1000):
        port = secrets.choice(_PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((LOOPBACK, port))
            return port
    raise BrokerError(f"no loopback port from {_PORTS.start} to {_PORTS.stop} is free")


def listening(port: int) -> bool:
    """Return whether something accepts connections on this loopback port."""
    with socket.socket() as probe:
        probe.settimeout(1.0)
        return probe.connect_ex((LOOPBACK, port)) == 0


def _failure_reason(output: str, folder: Path) -> str:
    """Return why a broker stopped, from what it printed, and the fix where that is known."""
    lines = output.strip().splitlines() or ["it printed nothing"]
    cause = next((line for line in lines if "Error" in line), lines[-1]).rstrip(".")
    if "already in use" in output:
        return "another program has that port in use; stop it, or set another port"
    if "Unable to open config file" in output and os.access(folder / "mosquitto.conf", os.R_OK):
        return (
            f"{cause}. The file can be read, so Mosquitto is confined, as by Ubuntu's AppArmor; "
            f"add the line '\"{folder}/*\" r,' to /etc/apparmor.d/local/mosquitto, "
            "and run `sudo apparmor_parser -r /etc/apparmor.d/mosquitto`"
        )
    return cause


@cache
def _warn_of_fallback() -> None:
    """Warn once that the embedded broker is used in place of Mosquitto."""
    log.warning("Mosquitto does not start, so the embedded broker is used; its log says why")


class Broker:
    """A broker process of the `kind` "mosquitto" or "embedded", which can be restarted.

    It runs the configuration file `settings`, in that file's folder. If Mosquitto does not start,
    the embedded broker runs the configuration `fallback`, where that is given.
    """

    def __init__(
        self, kind: str, settings: Path, port: int, log: Path, fallback: Path | None = None
    ) -> None:
        self.kind = kind
        self.port = port
        self._settings = settings.resolve()
        self._log = log
        self._fallback = fallback
        self._log_start = 0
        self._processes: list[subprocess.Popen[bytes]] = []

    @classmethod
    def on_loopback(
        cls, folder: Path, round_bytes: int = 0, kind: str | None = None, log: Path | None = None
    ) -> Self:
        """Configure a broker on a free port. `round_bytes` is what one round sends through it."""
        chosen = kind or os.environ.get("HGC_BROKER")
        kind, port = kind or default_kind(), free_port()
        folder.mkdir(parents=True, exist_ok=True)
        settings = {"mosquitto": folder / "mosquitto.conf", "embedded": folder / "embedded.toml"}
        queue_bytes = max(512 * config.MEGABYTE, 2 * round_bytes)
        settings["mosquitto"].write_text(config.mosquitto(port, LOOPBACK, queue_bytes))
        settings["embedded"].write_text(config.embedded(port, LOOPBACK, round_bytes))
        fallback = None if chosen else settings["embedded"]
        return cls(kind, settings[kind], port, log or folder / "broker.log", fallback)

    @property
    def pid(self) -> int:
        return self._processes[0].pid

    def launch(self) -> None:
        """Start the broker without waiting for it."""
        self.stop()
        environment = None
        if self.kind == "embedded":
            command = [sys.executable, "-m", "broker.embedded", str(self._settings)]
        elif mosquitto := find_mosquitto():
            command = [mosquitto, "-c", str(self._settings)]
            if self._settings.with_name(config.SCRIPT).exists():
                path = os.pathsep.join([str(Path(mosquitto).parent), os.defpath])
                command, environment = ["/bin/sh", config.SCRIPT], {**os.environ, "PATH": path}
        else:
            raise BrokerError("Mosquitto is not installed; run `sudo apt install mosquitto`")
        with self._log.open("ab") as output:
            self._log_start = output.tell()
            process = subprocess.Popen(
                command,
                cwd=self._settings.parent,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        # The guard's input ends when this process does, even by SIGKILL.
        guard = ["/bin/sh", "-c", f"read -r _; kill -KILL {process.pid}"]
        self._processes = [
            process,
            subprocess.Popen(guard, stdin=subprocess.PIPE, start_new_session=True),
        ]

    def wait_ready(self) -> None:
        """Wait until the broker listens. If it does not, fall back, or raise `BrokerError`."""
        deadline = time.monotonic() + _START_S
        while self._processes[0].poll() is None and time.monotonic() < deadline:
            if listening(self.port):
                return
            time.sleep(0.01)
        self.stop()
        if self.kind == "mosquitto" and self._fallback:
            _warn_of_fallback()
            self.kind, self._settings = "embedded", self._fallback.resolve()
            self.start()
            return
        output = self._log.read_bytes()[self._log_start :].decode(errors="replace")
        cause = _failure_reason(output, self._settings.parent)
        raise BrokerError(f"{self.kind} did not start on port {self.port}: {cause}")

    def start(self) -> None:
        """Start the broker, and wait until it listens."""
        self.launch()
        self.wait_ready()

    def stop(self) -> None:
        """Kill the broker. It keeps nothing that a gentler end would save."""
        while self._processes:
            with self._processes.pop() as process:
                process.kill()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
