"""Starts the brokers and devices of an emulation, and injects the fleet file's faults."""

import os
import pickle
import shutil
import signal
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from broker.process import LOOPBACK, Broker
from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.guessing import guess
from device_agents.compute.processes.libraries import with_unchanged_environment
from device_agents.compute.processes.pool import WORKERS_ON_BOARD_VARIABLE
from device_agents.compute.processes.process import PARTITION, ForkServer
from device_agents.kit.settings import Endpoint, GatewaySettings, WorkerSettings
from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name, gateway_of, worker_of
from hgc_fl.emulation.capacity import Machine, Workload
from hgc_fl.emulation.device import DeviceSpec
from hgc_fl.emulation.events import DueEvents
from hgc_fl.emulation.rates import rates_of
from hgc_fl.emulation.schedule import SharedProgress, schedules
from hgc_fl.errors import RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.sources import with_data
from hgc_fl.fleet.traces import Moment
from hgc_fl.records.events import Notice
from hgc_fl.records.folder import RunFolder

_UPLINK = ""
_DEVICE_MODULE = DeviceSpec.__module__
_SIGNALS = {"freeze": signal.SIGSTOP, "thaw": signal.SIGCONT}
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _file_name(name: str) -> str:
    """Return `name` as a path that is UTF-8 on disk, whatever the locale."""
    return os.fsdecode(name.encode())


class DeviceForkServer(ForkServer):
    """The process from which devices are forked, so that the heavy imports are made once.

    It may start before there is a run folder, so its output waits in a temporary file.
    """

    def __init__(self, fleet: Fleet, workload: Workload) -> None:
        """Start the process and its imports, and do not wait for them."""
        workers = sum(map(len, fleet.workers.values()))
        output = {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
        variables = {**os.environ, **_ONE_THREAD, **output, WORKERS_ON_BOARD_VARIABLE: str(workers)}
        libraries = with_unchanged_environment(workload.modules)
        if workload.app:
            project = AppProject.on_worker(workload.app, workload.client_scripts)
            libraries = with_unchanged_environment([PARTITION]) | guess(project)
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        super().__init__(stdout=self._output, stderr=self._output, env=variables)
        self.preload(with_unchanged_environment([_DEVICE_MODULE]) | libraries)

    def save_output(self, log: Path) -> None:
        """Append all that the process has printed to `log`. Call this once it has ended."""
        with self._output, suppress(OSError), log.open("ab") as file:
            self._output.seek(0)
            shutil.copyfileobj(self._output, file)


class Testbed:
    """An emulated fleet: a process for each device, and a broker for each site and the uplinks.

    Entering the context starts them, and nothing that it starts outlives this process. `early`
    is a fork server for this workload that has been started already.
    """

    def __init__(
        self,
        fleet: Fleet,
        workload: Workload,
        delay_scale: float,
        folder: RunFolder | None,
        early: DeviceForkServer | None = None,
    ) -> None:
        self._fleet, self._workload, self._folder = fleet, workload, folder
        self._delay_scale, self._early = delay_scale, early
        self._brokers: dict[str, Broker] = {}
        self._fork_ids: dict[str, int] = {}
        machine = Machine.find()
        self._heartbeat_s, self._niceness = machine.heartbeat_s(fleet), machine.niceness(fleet)
        self._events = DueEvents(fleet)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with self._stack as stack:
            self._scratch = Path(tempfile.mkdtemp(prefix="hgc-fl-"))
            stack.callback(shutil.rmtree, self._scratch, ignore_errors=True)
            self._progress = SharedProgress(self._scratch / "progress", self._delay_scale)
            self._schedules = schedules(self._fleet, self._delay_scale, self._progress.read)
            self._fork_server = self._early or DeviceForkServer(self._fleet, self._workload)
            stack.callback(self._fork_server.save_output, self._log_path("server/fork-server"))
            self._fork_server.delete_at_end(self._scratch)
            stack.callback(self._fork_server.close, wait_s=10)
            sizes = {_UPLINK: len(self._fleet.gateways)}
            sizes |= {name: len(workers) for name, workers in self._fleet.workers.items()}
            widening = max(1, self._fleet.coding.bits // USUAL_BITS)
            for number, (site, children) in enumerate(sizes.items()):
                self._brokers[site] = broker = Broker.on_loopback(
                    self._scratch / f"broker-{number}",
                    children * self._workload.model_bytes * widening,
                    log=self._log_path(f"{site}/gateway.broker" if site else "server/broker"),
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
        """Return the address of a site's broker, or by default of the server's."""
        return self._fleet.endpoint(LOOPBACK, self._brokers[site].port)

    def play(self, moment: Moment) -> list[Notice]:
        """Move the traces to `moment`, apply the events that are due, and return their notices."""
        if self._fleet.traces:
            self._progress.write(moment)
        actions, notices = self._events.until(moment.round)
        for action, device in actions:
            self._apply(action, device)
        if actions:
            self._await_fork_server()
        return notices

    def _apply(self, action: str, device: str) -> None:
        """Freeze, thaw, kill or restart a device. A gateway's broker dies and restarts with it.

        The action "change" needs nothing here, since it is part of the device's delay schedule.
        """
        if action in _SIGNALS and device in self._fork_ids:
            self._fork_server.send_signal(self._fork_ids[device], _SIGNALS[action])
        elif action in ("kill", "restart"):
            if device in self._fork_ids:
                self._fork_server.end(self._fork_ids.pop(device))
            broker = self._brokers.get(device)
            if broker:
                self._await_fork_server()
                broker.stop()
            if action == "restart":
                if broker:
                    broker.start()
                self._start(device)

    def _start(self, device: str) -> None:
        """Fork a device's process, and give it its settings and its delays."""
        gateway, worker = gateway_of(device), worker_of(device)
        site, network = self.endpoint(gateway), self._fleet.network
        own = _file_name(device_name(gateway, worker or ".own"))
        cache = self._scratch / "caches" / own
        settings: WorkerSettings | GatewaySettings
        if worker:
            load = self._workload
            tasks = (load.task,) if load.task else ()
            limit = network.worker_cache_mb
            settings = WorkerSettings(
                gateway, worker, site, cache, limit, tasks, load.code, load.app
            )
            settings = replace(settings, client_scripts=load.client_scripts)
        else:
            workers, limit = self._fleet.workers[gateway], network.gateway_cache_mb
            settings = GatewaySettings(gateway, workers, self.endpoint(), site, cache, limit)
        states = self._folder.states.absolute() / own if self._folder else None
        settings = replace(with_data(settings, self._fleet.boards[device]), states=states)
        log = self._log_path(device if worker else f"{gateway}/gateway")
        slowness = self._schedules[device], rates_of(self._schedules, device, self._scratch)
        niceness = self._niceness if worker else 0
        spec = pickle.dumps(
            DeviceSpec(device, settings, *slowness, log, self._heartbeat_s, niceness)
        )
        self._fork_ids[device], pipe = self._fork_server.fork(_DEVICE_MODULE, None, spec)
        pipe.socket.close()

    def _log_path(self, name: str) -> Path:
        """Return the path of the log called `name`, having made its folder."""
        logs = self._folder.logs if self._folder else self._scratch / "logs"
        path = logs.absolute() / _file_name(f"{name}.log")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _await_fork_server(self) -> None:
        """Wait until the fork server has carried out all requests so far."""
        try:
            self._fork_server.catch_up()
        except (OSError, EOFError):
            log = self._log_path("server/fork-server")
            text = f"the process that starts the devices does not answer; see {log}"
            raise RunError(text) from None
