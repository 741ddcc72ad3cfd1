"""Starts the brokers and devices of an emulation, and plays the fleet file's events on them."""

import os
import pickle
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import psutil

from broker.process import LOOPBACK, Broker
from device_agents.compute.processes.pool import SHARERS
from device_agents.kit.settings import MEGABYTE, Endpoint, GatewaySettings, WorkerSettings
from device_agents.protocol.names import device_name, gateway_of, worker_of
from hgc_fl.emulation.delays import Delay, Schedule
from hgc_fl.emulation.device_spec import DeviceSpec
from hgc_fl.emulation.rates import rates_of
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.fleet import timings
from hgc_fl.fleet.sources import with_data
from hgc_fl.records.events import Notice

_UPLINK = ""
_ANSWER_S = 120.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Workload:
    """What the workers are to run, and about how large its model is."""

    model_bytes: int
    modules: tuple[str, ...] = ()
    """Heavy imports, which are made once for all workers."""
    task: str | None = None
    code: Path | None = None
    app: Path | None = None


def require_memory(fleet: Fleet, workload: Workload) -> None:
    each = (64 if "torch" in workload.modules else 16) * MEGABYTE + 4 * workload.model_bytes
    each *= 3 if workload.app else 1  # An app runs in several processes beside its worker's.
    needed, free = each * len(fleet.devices), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{fleet.source}: emulating {len(fleet.devices)} devices needs about "
            f"{needed / 2**30:.1f} GB, and {free / 2**30:.1f} GB are free; lower count to about "
            f"{free // each} devices in all, or use `hgc-fl simulate`"
        )


def schedules(fleet: Fleet, scale: float) -> dict[str, Schedule]:
    """Return each device's delays over the rounds."""
    steps = {device: {0: timings(table)} for device, table in fleet.boards.items()}
    changes = [event for event in fleet.events if event.action == "change"]
    for event in sorted(changes, key=lambda event: event.round):
        for device in fleet.matching(event.device):
            steps[device][event.round] = steps[device][max(steps[device])] | timings(event)

    def scaled(values: dict[str, float]) -> Delay:
        return Delay(**{key: v * scale if key.endswith("_ms") else v for key, v in values.items()})

    seed = fleet.training.seed
    return {
        device: Schedule(tuple(own), tuple(map(scaled, own.values())), f"{seed} {device}")
        for device, own in steps.items()
    }


def _file_name(name: str) -> str:
    """A device's name is UTF-8 on disk, whatever the locale."""
    return os.fsdecode(name.encode())


class Testbed:
    """Nothing that it starts outlives this process."""

    def __init__(
        self, fleet: Fleet, workload: Workload, delay_scale: float, logs: Path | None
    ) -> None:
        self._fleet, self._workload, self._logs = fleet, workload, logs
        self._delay_scale = delay_scale
        self._schedules = schedules(fleet, delay_scale)
        self._brokers: dict[str, Broker] = {}
        self._unanswered = 0
        self._played = 0
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with self._stack as stack:
            self._scratch = Path(tempfile.mkdtemp(prefix="hgc-fl-"))
            stack.callback(shutil.rmtree, self._scratch, ignore_errors=True)
            self._start_fork_server()
            stack.callback(self._stop_fork_server)
            sizes = {_UPLINK: len(self._fleet.gateways)}
            sizes |= {name: len(workers) for name, workers in self._fleet.workers.items()}
            for number, (site, children) in enumerate(sizes.items()):
                self._brokers[site] = broker = Broker.on_loopback(
                    self._scratch / f"broker-{number}",
                    children * self._workload.model_bytes,
                    log=self._log(f"{site}/gateway.broker" if site else "server/broker"),
                )
                stack.callback(broker.stop)
                broker.launch()
            for broker in self._brokers.values():
                broker.wait_ready()
            for device in self._fleet.devices:
                self._start(device)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def endpoint(self, site: str = _UPLINK) -> Endpoint:
        return self._fleet.endpoint(LOOPBACK, self._brokers[site].port)

    def play(self, round_: int) -> list[Notice]:
        """Play the events up to `round_`. In a resumed run those include the earlier ones."""
        due = [event for event in self._fleet.events if self._played < event.round <= round_]
        self._played, notices = round_, []
        for event in sorted(due, key=lambda event: event.round):
            for device in self._fleet.matching(event.device):
                self._apply(event.action, device)
            if event.round == round_:
                notices.append(Notice(round_, "emulated", event.device, event.action))
        if due:
            self._await_fork_server()
        return notices

    def _apply(self, action: str, device: str) -> None:
        if action in ("freeze", "thaw"):
            self._command(action, device)
        elif action in ("kill", "restart"):
            self._command("kill", device)
            broker = self._brokers.get(device)
            if broker:
                self._await_fork_server()
                broker.stop()
            if action == "restart":
                if broker:
                    broker.start()
                self._start(device)

    def _start(self, device: str) -> None:
        gateway, worker = gateway_of(device), worker_of(device)
        site, network = self.endpoint(gateway), self._fleet.network
        cache = self._scratch / "caches" / _file_name(device_name(gateway, worker or ".own"))
        settings: WorkerSettings | GatewaySettings
        if worker:
            load = self._workload
            tasks = (load.task,) if load.task else ()
            limit = network.worker_cache_mb
            settings = WorkerSettings(
                gateway, worker, site, cache, limit, tasks, load.code, load.app
            )
        else:
            workers, limit = self._fleet.workers[gateway], network.gateway_cache_mb
            settings = GatewaySettings(gateway, workers, self.endpoint(), site, cache, limit)
        settings = with_data(settings, self._fleet.boards[device])
        log = self._log(device if worker else f"{gateway}/gateway")
        rates = rates_of(self._fleet, device, self._delay_scale, self._scratch)
        schedule = replace(self._schedules[device], rates=rates)
        self._command("start", DeviceSpec(device, settings, schedule, log))

    def _log(self, name: str) -> Path:
        path = (self._logs or self._scratch / "logs").absolute() / _file_name(f"{name}.log")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _start_fork_server(self) -> None:
        command = [sys.executable, "-P", "-m", "hgc_fl.emulation.fork_server", str(self._scratch)]
        workload, workers = self._workload, sum(map(len, self._fleet.workers.values()))
        with self._log("server/fork-server").open("ab") as log:
            self._fork_server = subprocess.Popen(
                [*command, str(workload.app or ""), *(() if workload.app else workload.modules)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                env={
                    **os.environ,
                    **_ONE_THREAD,
                    "PYTHONUNBUFFERED": "1",
                    "PYTHONIOENCODING": "utf-8",
                    SHARERS: str(workers),
                },
                start_new_session=True,
            )

    def _command(self, action: str, subject: object) -> None:
        assert self._fork_server.stdin
        with suppress(BrokenPipeError):  # `_await_fork_server` reports it.
            self._fork_server.stdin.write(pickle.dumps((action, subject)))
        self._unanswered += 1

    def _await_fork_server(self) -> None:
        assert self._fork_server.stdout
        while self._unanswered:
            answering = select.select([self._fork_server.stdout], [], [], _ANSWER_S)[0]
            if not (answering and (answers := self._fork_server.stdout.read(self._unanswered))):
                log = self._log("server/fork-server")
                raise RunError(f"the process that starts the devices does not answer; see {log}")
            self._unanswered -= len(answers)

    def _stop_fork_server(self) -> None:
        with self._fork_server as fork_server:
            assert fork_server.stdin
            fork_server.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                fork_server.wait(10)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(fork_server.pid, signal.SIGKILL)
