"""A stock SuperLink and its SuperNodes, on loopback."""

import os
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from broker.process import LOOPBACK, free_port, listening
from tests.harness.runs import started, wait_until

_BIN = Path(sys.executable).parent


class FlowerRuntime(ExitStack):
    """A context in which a SuperLink runs. Everything that it starts ends with it."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._port = folder, free_port()
        self._address = f"{LOOPBACK}:{self._port}"
        self.log = folder / "flwr-run.log"

    def __enter__(self):
        command = ["flower-superlink", "--insecure", "--host", LOOPBACK, "--port", self._port]
        self.enter_context(self._started("superlink", command))
        try:
            wait_until(lambda: listening(self._port), "the SuperLink")
        except BaseException:
            self.close()
            raise
        return self

    def add_supernode(self, name, node_config=""):
        """Start a SuperNode, and return its process."""
        command = ["flower-supernode", "--insecure", "--superlink", self._address]
        command += ["--host", LOOPBACK, "--port", free_port()]
        command += ["--node-config", node_config] if node_config else []
        return self.enter_context(self._started(name, command))

    def run(self, app, run_config=""):
        """Return a context in which `flwr run` streams the run's log."""
        home = self._folder / "flwr-run"
        home.mkdir(parents=True, exist_ok=True)
        connection = f'[superlink.local]\naddress = "{self._address}"\ninsecure = true\n'
        (home / "config.toml").write_text(f'[superlink]\ndefault = "local"\n{connection}')
        options = ["--run-config", run_config] if run_config else []
        return self._started("flwr-run", ["flwr", "run", app, "local", "--stream", *options])

    def stop(self, run_id):
        """Run `flwr stop`, and wait for it."""
        with self._started("flwr-run", ["flwr", "stop", run_id, "local"]) as process:
            process.wait(60)

    @contextmanager
    def _started(self, name, command):
        path = f"{_BIN}{os.pathsep}{os.environ['PATH']}"
        env = {"FLWR_HOME": str(self._folder / name), "PATH": path, "PYTHONUNBUFFERED": "1"}
        env["UV_OFFLINE"] = "1"  # A run fails if the SuperLink needs a registry for it.
        with started(command, self._folder / f"{name}.log", env) as process:
            try:
                yield process
            finally:
                signal_tree(process, psutil.Process.kill)


def signal_tree(process, action):
    """Apply a method of `psutil.Process` to a process that we started, and to its descendants."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(process.pid)
        for member in [root, *root.children(recursive=True)] if process.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                action(member)
