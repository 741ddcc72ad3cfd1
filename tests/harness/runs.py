"""Runs `hgc-fl` as a user would, and reads what it leaves behind."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from hgc_fl.records.history import read_lines

ROOT = Path(__file__).absolute().parents[2]
HGC_FL = (sys.executable, "-m", "hgc_fl")

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
)


def wait_until(condition, what, timeout_s=120.0):
    """Return the first true value of `condition()`. `what` names it in the `TimeoutError`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up after {timeout_s:.0f} s of waiting for {what}")
        time.sleep(0.02)
    return value


def _heed_ctrl_c():
    """Restore SIGINT in a new process, since a script's background jobs inherit it as ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def started(command, log, env=None, cwd=None):
    """Run a command in a process group of its own, and end that group afterwards."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, **(env or {})},
            cwd=cwd,
            start_new_session=True,
            preexec_fn=_heed_ctrl_c,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def fleet_text(gateways, workers, tables="", worker_keys="", gateway_keys=""):
    """Return a fleet file with the sites g1, g2, ... and the workers w-1, w-2, ... in each."""
    worker = ", ".join(filter(None, ['name = "w"', f"count = {workers}", worker_keys]))
    sites = (
        f'[[gateway]]\nname = "g{number}"\n{gateway_keys}\nworker = [{{ {worker} }}]'
        for number in range(1, gateways + 1)
    )
    return "\n".join([tables, *sites, ""])


def event_text(round_, device, action, **timings):
    """Return an `[[event]]` table of a fleet file."""
    keys = "".join(f"{key} = {value}\n" for key, value in timings.items())
    return f'[[event]]\nround = {round_}\ndevice = "{device}"\naction = "{action}"\n{keys}'


class Run:
    """A run folder, and the command that is writing or has written it."""

    def __init__(self, out):
        self.out = Path(out)
        self.log = self.out.with_name(f"{self.out.name}.log")

    @contextmanager
    def running(self, *arguments, env=None, prefix=()):
        """Return a context in which `hgc-fl` runs with these arguments, behind `prefix`."""
        command = [*prefix, *HGC_FL, *arguments, "--out", self.out]
        with started(command, self.log, env) as self.process:
            yield self

    def complete(self, *arguments, env=None, status=0, timeout_s=3600):
        """Run `hgc-fl` to its end, which must have the exit status `status`."""
        with self.running(*arguments, env=env):
            return self.wait(status, timeout_s)

    def wait(self, status=0, timeout_s=3600):
        """Wait for the command to end, and raise if its exit status is not `status`."""
        if self.process.wait(timeout_s) != status:
            raise RuntimeError(f"exit status {self.process.returncode}:\n{self.output[-3000:]}")
        return self

    def stop(self):
        """Interrupt the command, and wait until it has saved the run and ended."""
        self.process.terminate()
        self.wait(130)

    def until(self, condition, what, timeout_s=120.0):
        """Return the first true value of `condition()`. Raise if the command ends before that."""

        def met():
            ended = self.process.poll() is not None
            if not (value := condition()) and ended:
                raise RuntimeError(f"the run ended before {what}:\n{self.output[-3000:]}")
            return value

        return wait_until(met, what, timeout_s)

    def until_round(self, number, timeout_s=120.0):
        self.until(lambda: self.done >= number, f"round {number}", timeout_s)

    @property
    def output(self):
        """All that the commands on this folder have printed."""
        return self.log.read_text(errors="replace")

    @property
    def done(self):
        """The number of finished rounds."""
        path = self.out / "rounds.jsonl"
        return path.read_bytes().count(b"\n") if path.exists() else 0

    @property
    def rounds(self):
        return read_lines(self.out / "rounds.jsonl")

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    @property
    def plans(self):
        return self._events("PlanAdopted")

    def notices(self, kind, device=None):
        """Return the notices of a kind, such as "left" or "fault", on any device or on one."""
        found = [notice for notice in self._events("Notice") if notice["kind"] == kind]
        return [notice for notice in found if device in (None, notice["device"])]

    @property
    def model(self):
        with np.load(self.out / "model.npz") as archive:
            return dict(archive)

    def mean_ms(self, first=1, last=None):
        """Return the mean time of the rounds `first` to `last`, both included."""
        return 1e3 * float(np.mean([line["seconds"] for line in self.rounds[first - 1 : last]]))

    def processes(self):
        """Return the ids that each emulated device's processes have had, the latest last."""
        found = {}
        for path in (self.out / "logs").rglob("*.log"):
            for device, pid in re.findall(r",\d+ (.*) is process (\d+)", path.read_text()):
                found.setdefault(device, []).append(int(pid))
        return found

    def _events(self, kind):
        return [line for line in read_lines(self.out / "events.jsonl") if line["event"] == kind]
