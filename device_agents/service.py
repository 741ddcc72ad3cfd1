"""Runs a worker or a gateway as a process: its links, its clock, and a worker's second thread."""

from __future__ import annotations

import asyncio
import json
import queue
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import asdict

from device_agents.compute.loader import Loader
from device_agents.kit.settings import MEGABYTE, GatewaySettings, WorkerSettings
from device_agents.mqtt.link import Link
from device_agents.protocol.messages import Assign, Examine, Findings, Incoming
from device_agents.protocol.ports import EVERYONE, PARENT, Port
from device_agents.protocol.topics import Hop
from device_agents.roles.child import Child
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Step, Worker
from device_agents.shards.cache import Cache
from device_agents.sums.encoding import Computation


class Parts:
    """The parts that an agent is built from. The emulator wraps them to add its delays."""

    def uplink(self, link: Link) -> Port:
        return link

    def computation(self, computation: Computation) -> Computation:
        return computation


def run(settings: WorkerSettings | GatewaySettings, parts: Parts | None = None) -> None:
    """Serve until SIGTERM or SIGINT."""
    asyncio.run(_serve(settings, parts or Parts()))


async def _serve(settings: WorkerSettings | GatewaySettings, parts: Parts) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    cache = Cache(settings.cache, settings.cache_mb * MEGABYTE)
    agent: Child
    if isinstance(settings, WorkerSettings):
        hop = Hop.site(settings.site.prefix, settings.gateway)
        links = [parts.uplink(Link.to_parent(settings.site, hop, settings.name))]
        loader = Loader(settings, cache)

        def load(assign: Assign) -> Computation:
            return parts.computation(loader.load(assign))

        agent, tick_s = Worker(links[0], cache, time.monotonic, load, _second_thread()), 1.0
    else:
        up, down = Hop.uplink(settings.uplink.prefix), Hop.site(settings.site.prefix, settings.name)
        links = [
            parts.uplink(Link.to_parent(settings.uplink, up, settings.name)),
            Link.to_children(settings.site, down, settings.workers),
        ]
        agent = Gateway(settings.workers, links[0], links[1].send, cache, time.monotonic)
        tick_s = 0.2
        links[1].open(agent.receive_from, agent.parent.ping)

    examine = _Examiner(settings, links)

    def from_parent(_: str, message: Incoming) -> None:
        if isinstance(message, Examine):
            examine(message)
        else:
            agent.receive(message)

    def tick() -> None:
        loop.call_later(tick_s, tick)
        agent.tick()

    links[0].open(from_parent, agent.report)
    tick()
    await stop.wait()
    for link in links:
        link.close()


def _second_thread() -> Callable[[Step], None]:
    """Start a thread that runs steps. It is a daemon, so a hung task cannot hold up the exit."""
    loop = asyncio.get_running_loop()
    steps: queue.SimpleQueue[Step] = queue.SimpleQueue()

    def serve() -> None:
        while True:
            loop.call_soon_threadsafe(steps.get()())

    threading.Thread(target=serve, name="hgc-compute", daemon=True).start()
    return steps.put


class _Examiner:
    """Runs this device's doctor for the server, once for each request however often it comes."""

    def __init__(self, settings: WorkerSettings | GatewaySettings, links: list[Port]) -> None:
        self._settings = settings
        self._links = links
        self._offload = _second_thread()
        self._findings: Findings | None = None
        self._running = False

    def __call__(self, request: Examine) -> None:
        for site in self._links[1:]:
            site.send(EVERYONE, request)
        if self._findings and self._findings.id == request.id:
            self._links[0].send(PARENT, self._findings)
        elif not self._running:
            self._running = True
            self._offload(lambda: self._examine(request.id))

    def _examine(self, request: int) -> Callable[[], None]:
        from device_agents.doctor import examine

        findings = Findings(request, "", json.dumps(asdict(examine(self._settings))))

        def done() -> None:
            self._findings, self._running = findings, False
            self._links[0].send(PARENT, findings)

        return done
