"""The keepers of a whole fleet, and the server's view of them, joined without sockets."""

from collections import deque
from functools import partial

import numpy as np

from device_agents.compute.local_data import LocalData
from device_agents.kit.settings import Endpoint, GatewaySettings, WorkerSettings
from device_agents.protocol.messages import APP, Assign, Fetch, Job
from device_agents.protocol.names import device_name, gateway_of, is_worker, worker_of
from device_agents.protocol.ports import EVERYONE, PARENT
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.local.site_keeper import SiteKeeper
from hgc_fl.fleet import parse_fleet
from hgc_fl.fleet.sources import with_data
from hgc_fl.server.device_data import DeviceData
from hgc_fl.training.gradient.on_devices import read_options_of
from hgc_fl.training.problem import Problem

NOWHERE = Endpoint("127.0.0.1", 1)


def one_site(*paths, training="", share="device"):
    """Return a fleet file in which the workers g/1, g/2, ... have these `data`."""
    workers = (
        f'{{ name = "{number}", data = "{path}", share = "{share}" }}'
        for number, path in enumerate(paths, 1)
    )
    return f'[training]\n{training}\n[[gateway]]\nname = "g"\nworker = [{", ".join(workers)}]\n'


class Boards:
    """A fleet's keepers, and the server's channel to them. `heard` has what reached the server."""

    silence_s, carries_data = 1.0, True

    def __init__(self, folder, text):
        self.folder, self.fleet = folder, parse_fleet(text, "fleet.toml", folder)
        self.now, self.heard, self.local = 0.0, [], {}
        self._steps, self._inbox = deque(), []
        for device in self.fleet.devices:
            self.boot(device)

    def round_trip_s(self, peer):
        return 0.0

    def cache(self, device):
        return self.folder / "caches" / device.replace("/", "-")

    def boot(self, device):
        site, cache, kind = gateway_of(device), self.cache(device), SiteKeeper
        settings = GatewaySettings(site, self.fleet.workers[site], NOWHERE, NOWHERE, cache)
        if is_worker(device):
            settings, kind = WorkerSettings(site, worker_of(device), NOWHERE, cache), Keeper
        settings = with_data(settings, self.fleet.boards[device])

        def offload(step):
            self._steps.append(lambda: step()())

        keeper = kind(settings, partial(self._post, device), lambda: self.now, offload)
        self.local[device] = LocalData(keeper)

    def survey(self, app=False):
        reading = None if app else read_options_of(self.fleet.training)
        self.data = DeviceData(self.fleet, self, reading, self.folder / "server")
        self.data.survey(lambda _: None, 5)
        self.job = Job(APP, 0, self.fleet.shards, run="one", data="{}")
        return self.data

    def problem(self, saved=None):
        problem = Problem.of_devices(self.survey(), saved)
        self.job = problem.job
        return problem

    def plan(self, device, shards):
        """Give a device, and its gateway, a plan with `shards`, and wait until it has them."""
        site = gateway_of(device)
        sources, keep = self.data.sources_for(shards), self.data.homes_allowed_at(site)
        plan = Assign(1, self.job, (), sources=sources, keep=keep)
        for holder in dict.fromkeys([site, device]):
            self.local[holder].want([plan])
            for _ in range(50):
                if not self.local[holder].lacking(plan):
                    break
                self.now += 1
                self.remind()
            else:
                raise TimeoutError(f"{holder} does not get its shards")
        self.receive()
        return plan

    def remind(self):
        """Send the run's survey again, as the server does every few seconds."""
        self.data._asked_at = 0.0
        self.data.tick()
        self.receive()

    def rows(self, device=None):
        """Return all inputs and targets, each shard's from `device` or else from its home."""
        parts = []
        for shard, home in enumerate(self.data.homes):
            plan = self.plan(device or home, [shard])
            if len(held := self.local[device or home].shards(plan)[shard]):
                parts.append(held.take(None))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def without_data(self, device):
        """Give a device the plan of a run whose fleet file has no `data`."""
        self.local[device].want([Assign(2, Job("logistic", 0, 1), ())])
        self.receive()

    def holders(self, marker):
        folders = {device: self.cache(device) for device in self.fleet.devices}
        folders["server"] = self.folder / "server"
        return {
            name
            for name, folder in folders.items()
            if any(marker in path.read_bytes() for path in folder.rglob("*") if path.is_file())
        }

    def send(self, peer, message):
        self._steps.append(partial(self._deliver, peer, PARENT, message))

    def receive(self):
        busy = True
        while busy or self._steps:
            while self._steps:
                self._steps.popleft()()
            busy = sum(local.keeper.advance() for local in self.local.values())
        arrived, self._inbox = self._inbox, []
        return arrived

    def _post(self, sender, peer, message):
        if peer != PARENT:
            for worker in self.fleet.workers[sender] if peer == EVERYONE else [peer]:
                device = device_name(sender, worker)
                self._steps.append(partial(self._deliver, device, PARENT, message))
        elif is_worker(sender):
            self._steps.append(
                partial(self._deliver, gateway_of(sender), worker_of(sender), message)
            )
        elif isinstance(message, Fetch):
            if piece := self.data.store.piece(message):
                self.send(sender, piece)
        else:
            self.heard.append(message)
            self._inbox.append((sender, message))

    def _deliver(self, device, peer, message):
        if device in self.local:
            self.local[device].keeper.receive(peer, message)
