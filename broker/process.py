"""A broker as a child process that never outlives its parent."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from broker import config

LOOPBACK = "127.0.0.1"

_START_S = 15.0
_PORTS = range(15_000, 32_000)
"""Below the ports of outgoing connections, so a port stays free while its broker restarts."""


class BrokerError(RuntimeError):
    """A broker did not start."""


def find_mosquitto() -> str | None:
    """Debian installs it in /usr/sbin, which is on no ordinary user's PATH."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


def default_kind() -> str:
    """Return the value of HGC_BROKER if it is set, or else the best broker that is installed."""
    kind = os.environ.get("HGC_BROKER") or ("mosquitto" if find_mosquitto() else "embedded")
    if kind not in ("mosquitto", "embedded"):
        raise BrokerError(f"HGC_BROKER is {kind!r}; set it to mosquitto or embedded")
    return kind


def free_port() -> int:
    for _ in range(1000):
        port = secrets.choice(_PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((LOOPBACK, port))
            return port
    raise BrokerError(f"no loopback port from {_PORTS.start} to {_PORTS.stop} is free")


def listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1.0)
        return probe.connect_ex((LOOPBACK, port)) == 0


class Broker:
    """Runs the configuration file `settings` in its folder. It can be stopped and started again."""

    def __init__(self, kind: str, settings: Path, port: int, log: Path) -> None:
        self.kind = kind
        self.port = port
        self._settings = settings.resolve()
        self._log = log
        self._processes: list[subprocess.Popen[bytes]] = []

    @classmethod
    def on_loopback(
        cls, folder: Path, round_bytes: int = 0, kind: str | None = None, log: Path | None = None
    ) -> Self:
        """Configure a broker on a free port. `round_bytes` is what one round sends through it."""
        kind, port = kind or default_kind(), free_port()
        folder.mkdir(parents=True, exist_ok=True)
        settings = folder / ("mosquitto.conf" if kind == "mosquitto" else "embedded.toml")
        settings.write_text(
            config.mosquitto(port, LOOPBACK, max(512 * config.MEGABYTE, 2 * round_bytes))
            if kind == "mosquitto"
            else config.embedded(port, LOOPBACK, round_bytes)
        )
        return cls(kind, settings, port, log or folder / "broker.log")

    @property
    def pid(self) -> int:
        return self._processes[0].pid

    def launch(self) -> None:
        """Start the broker without waiting for it."""
        self.stop()
        if self.kind == "embedded":
            command = [sys.executable, "-m", "broker.embedded", str(self._settings)]
        elif mosquitto := find_mosquitto():
            command = [mosquitto, "-c", str(self._settings)]
        else:
            raise BrokerError("Mosquitto is not installed; run `sudo apt install mosquitto`")
        with self._log.open("ab") as log:
            process = subprocess.Popen(
                command,
                cwd=self._settings.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        # The guard's input ends when this process does, even by SIGKILL.
        guard = ["/bin/sh", "-c", f"read -r _; kill -KILL {process.pid}"]
        self._processes = [
            process,
            subprocess.Popen(guard, stdin=subprocess.PIPE, start_new_session=True),
        ]

    def wait_ready(self) -> None:
        deadline = time.monotonic() + _START_S
        while self._processes[0].poll() is None and time.monotonic() < deadline:
            if listening(self.port):
                return
            time.sleep(0.01)
        self.stop()
        last = self._log.read_text(errors="replace").strip().splitlines()[-1:]
        raise BrokerError(f"{self.kind} did not start on port {self.port}: {''.join(last)}")

    def start(self) -> None:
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
