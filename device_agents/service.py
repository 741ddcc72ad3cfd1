"""Runs a worker or a gateway as a process: its links, its clock, and its two threads.

The user's code runs on the main thread, where it expects to be and can be interrupted. Messages and
heartbeats are served by a second thread. Slow work is passed between threads as a `Step`: a
function that runs on the other thread, and returns a callback for the messages' thread.
"""

from __future__ import annotations

import asyncio
import json
import math
import os
import queue
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import NoReturn

from device_agents.compute import interruption
from device_agents.compute.loader import Loader
from device_agents.compute.local_data import LocalData
from device_agents.delivery.parcels import Parcels
from device_agents.delivery.publishing import Subscription
from device_agents.delivery.testing import SiteTests, WorkerTests
from device_agents.kit.settings import GatewaySettings, WorkerSettings
from device_agents.kit.shelf import Shelf
from device_agents.mqtt.link import Link
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import (
    Assign,
    Examine,
    Fetch,
    Findings,
    Incoming,
    Inventory,
    Message,
    Piece,
    Ping,
    Survey,
)
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, PARENT, Port, RoundTripTo, Send
from device_agents.protocol.topics import Hop
from device_agents.roles.child import Child
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Step, Worker
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.local.site_keeper import SiteKeeper
from device_agents.sums.encoding import Computation

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Parts:
    """Hooks that wrap an agent's uplink and its computation. The emulator adds its delays here."""

    def uplink(self, link: Link) -> Port:
        return link

    def computation(self, computation: Computation) -> Computation:
        return computation


def run(
    settings: WorkerSettings | GatewaySettings,
    parts: Parts | None = None,
    heartbeat_s: float = HEARTBEAT_S,
) -> NoReturn:
    """Serve until SIGTERM or SIGINT, and then end the process, even if a task hangs.

    `heartbeat_s` is that between a gateway and its workers, which a large emulation lengthens.
    """
    loop, signals = asyncio.new_event_loop(), _signal_socket()
    steps: queue.SimpleQueue[Step] = queue.SimpleQueue()

    def offload(step: Step) -> None:
        """Queue `step` for the main thread, and withdraw any pending interruption."""
        interruption.withdraw()
        steps.put(step)

    def serve() -> None:
        """Run the messages' loop, and end the whole process when that ends."""
        status = 1
        try:
            loop.run_until_complete(
                _serve(settings, parts or Parts(), offload, signals, heartbeat_s)
            )
            status = 0
        except Exception:
            traceback.print_exc()
        finally:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            os._exit(status)

    interruption.install()
    threading.Thread(target=serve, name="hgc-messages", daemon=True).start()
    while True:
        loop.call_soon_threadsafe(steps.get()())


def _signal_socket() -> socket.socket:
    """Return a socket on which each signal's number arrives, whatever the main thread is doing."""
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.detach(), warn_on_full_buffer=False)
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: None)

    def forget() -> None:
        """Restore default signals in a process that the user's code has forked."""
        signal.set_wakeup_fd(-1)
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    os.register_at_fork(after_in_child=forget)
    return ours


async def _serve(
    settings: WorkerSettings | GatewaySettings,
    parts: Parts,
    offload: Callable[[Step], None],
    signals: socket.socket,
    heartbeat_s: float,
) -> None:
    """Build the agent and its links, and serve them until a stop signal arrives on `signals`.

    `offload` runs a step on the main thread.
    """
    loop = asyncio.get_running_loop()
    agent: Child
    workers: Link | None = None
    if isinstance(settings, WorkerSettings):
        hop = Hop.site(settings.site.prefix, settings.gateway)
        links = [parts.uplink(Link.to_parent(settings.site, hop, settings.name))]
        busy = partial(links[0].busy, PARENT)
        send_up, trip_s = links[0].send, links[0].round_trip_s
        local = LocalData(Keeper(settings, send_up, time.monotonic, _side_thread(), busy, trip_s))
        loader = Loader(settings, local)

        def load(assign: Assign) -> Computation:
            return parts.computation(loader.load(assign))

        threads = offload, interruption.request, loop.call_soon_threadsafe
        agent = worker = Worker(links[0], local, time.monotonic, load, *threads)
        agent.heartbeat_s, tick_s = heartbeat_s, 1.2 * heartbeat_s
        tests = partial(WorkerTests, worker=worker, loader=loader, local=local)
        deliveries = _Deliveries(settings, tests, send_up, busy, trip_s)
    else:
        up, down = Hop.uplink(settings.uplink.prefix), Hop.site(settings.site.prefix, settings.name)
        uplink = Link.to_parent(settings.uplink, up, settings.name)
        site = workers = Link.to_children(settings.site, down, settings.workers)
        uplink.relays = site.relays = True
        links = [parts.uplink(uplink), site]

        def send(peer: str, message: Message) -> None:
            link = links[0] if peer == PARENT else site
            link.send(peer, message)

        def round_trip_s(peer: str) -> float:
            link = links[0] if peer == PARENT else site
            return link.round_trip_s(peer)

        def from_worker(worker: str, message: Incoming) -> None:
            if not (deliveries.receive(worker, message) or keeper_driver.receive(worker, message)):
                gateway.receive_from(worker, message)

        busy, alarm = partial(links[0].busy, PARENT), _Alarm()
        keeper = SiteKeeper(settings, send, time.monotonic, _side_thread(), busy, round_trip_s)
        local = LocalData(keeper)
        agent = gateway = Gateway(
            settings.workers, links[0], site.send, local, time.monotonic, alarm, heartbeat_s
        )
        alarm.ring = agent.watch
        tick_s = 0.1
        relay = partial(SiteTests, workers=settings.workers)
        deliveries = _Deliveries(settings, relay, send, busy, round_trip_s)
        links[1].open(from_worker, agent.parent.ping)

    examiners = {brief: _Examiner(settings, links[0], workers) for brief in (False, True)}
    keeper_driver = _KeeperDriver(local.keeper, agent)

    def from_parent(_: str, message: Incoming) -> None:
        """Route a message from the parent to the part of the agent that it is for."""
        if isinstance(message, Examine):
            examiners[message.brief](message)  # A brief one does not wait for a whole one.
        elif not (deliveries.receive(PARENT, message) or keeper_driver.receive(PARENT, message)):
            agent.receive(message)
        if isinstance(message, Ping):  # An idle worker then wakes once a second, and not twice.
            tick()

    def tick() -> None:
        """Do the agent's periodic work, and set the timer for the next time."""
        ticker(time.monotonic() + tick_s)
        keeper_driver.advance()
        deliveries.tick()
        agent.tick()

    ticker = _Alarm()
    ticker.ring = tick
    links[0].open(from_parent, agent.report)
    tick()
    while not set(await loop.sock_recv(signals, 64)).intersection(_STOP_SIGNALS):
        pass
    for link in links:
        link.close()


class _Deliveries:
    """Runs the parts that fetch models outside a round: for tests, and for publishing.

    `tests` makes this device's part in tests. An agent without a kit keeps no published model.
    """

    def __init__(
        self,
        settings: WorkerSettings | GatewaySettings,
        tests: Callable[[Parcels, Send], SiteTests | WorkerTests],
        send: Send,
        busy: Callable[[], bool],
        round_trip_s: RoundTripTo,
    ) -> None:
        def parcels(name: str) -> Parcels:
            return Parcels(settings.cache / name, send, time.monotonic, busy, round_trip_s)

        self._parts: list[SiteTests | WorkerTests | Subscription] = [tests(parcels("tests"), send)]
        if settings.origin:
            shelf, tasks = Shelf(settings.origin.folder), getattr(settings, "tasks", ())
            self._parts.append(
                Subscription(shelf, tasks, parcels("bundles"), send, time.monotonic, _side_thread())
            )

    def receive(self, peer: str, message: Incoming) -> bool:
        """Give the parts a message, and return whether it was only for one of them."""
        return any(part.receive(peer, message) for part in self._parts)

    def tick(self) -> None:
        for part in self._parts:
            part.tick()


class _KeeperDriver:
    """Runs the `Keeper`, which surveys and replicates devices' data, between other work."""

    def __init__(self, keeper: Keeper, agent: Child) -> None:
        self._keeper, self._agent = keeper, agent
        self._due = False

    def receive(self, peer: str, message: Incoming) -> bool:
        """Give the keeper a message about data, and return whether it was one."""
        about_data = isinstance(message, (Survey, Inventory, Fetch, Piece))
        if about_data:
            self._keeper.receive(peer, message)
        if about_data or isinstance(message, Assign):
            self._advance_soon()
        return about_data

    def advance(self) -> None:
        """Let the keeper do a little work, and wake the agent if a replica has become whole."""
        self._due, whole = False, self._keeper.whole
        if self._keeper.advance():
            self._advance_soon()
        if self._keeper.whole != whole:
            self._agent.tick()

    def _advance_soon(self) -> None:
        """Schedule one call of `advance` for the loop's next turn."""
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_soon(self.advance)


class _Alarm:
    """A resettable timer. Call it with the time at which to call `ring`, or with infinity."""

    ring: Callable[[], None]

    def __init__(self) -> None:
        self._at = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def __call__(self, at: float) -> None:
        if at != self._at:
            if self._timer:
                self._timer.cancel()
            self._at, loop = at, asyncio.get_running_loop()
            self._timer = loop.call_at(at + 1e-3, self.ring) if at < math.inf else None


def _side_thread() -> Callable[[Step], None]:
    """Return a function that runs steps on a background thread, which starts with the first.

    It is a daemon, so a hung task cannot hold up the exit.
    """
    loop = asyncio.get_running_loop()
    steps: queue.SimpleQueue[Step] = queue.SimpleQueue()

    def serve() -> None:
        while True:
            loop.call_soon_threadsafe(steps.get()())

    thread = threading.Thread(target=serve, name="hgc-side", daemon=True)

    def offload(step: Step) -> None:
        if thread.ident is None:
            thread.start()
        steps.put(step)

    return offload


class _Examiner:
    """Answers the server's `Examine` by running this device's doctor on a background thread.

    The doctor runs once for each request, however often that is repeated.
    """

    def __init__(
        self, settings: WorkerSettings | GatewaySettings, uplink: Port, site: Link | None
    ) -> None:
        self._settings, self._uplink, self._site = settings, uplink, site
        self._offload = _side_thread()
        self._findings: Findings | None = None
        self._running = False

    def __call__(self, request: Examine) -> None:
        """Pass the request on to a gateway's workers, and answer it or start the doctor."""
        if self._site:
            for worker in self._site.silences(Capability.READINGS) if request.brief else [EVERYONE]:
                self._site.send(worker, request)
        if self._findings and self._findings.id == request.id:
            self._uplink.send(PARENT, self._findings)
        elif not self._running:
            self._running = True
            self._offload(lambda: self._examine(request))

    def _examine(self, request: Examine) -> Callable[[], None]:
        """Make the report, on the background thread, and return the callback that sends it."""
        from device_agents.doctor import brief_report, examine

        if request.brief:
            silent_s = self._site.silences() if self._site else {}
            report = {**brief_report(self._settings), "silent_s": silent_s}
        else:
            report = asdict(examine(self._settings))
        findings = Findings(request.id, "", json.dumps(report))

        def done() -> None:
            self._findings, self._running = findings, False
            self._uplink.send(PARENT, findings)

        return done
