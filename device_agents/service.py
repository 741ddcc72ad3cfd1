"""Runs a worker or a gateway as a process: its links, its clock, and its two threads.

The user's code runs on the main thread, where it expects to be and can be interrupted. Messages
and heartbeats are served by a second one.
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
from device_agents.kit.settings import GatewaySettings, WorkerSettings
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
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, PARENT, Port
from device_agents.protocol.topics import Hop
from device_agents.roles.child import Child
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Step, Worker
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.local.site_keeper import SiteKeeper
from device_agents.sums.encoding import Computation

_STOPPING = (signal.SIGTERM, signal.SIGINT)


class Parts:
    """The parts that an agent is built from. The emulator wraps them to add its delays."""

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
        interruption.withdraw()
        steps.put(step)

    def serve() -> None:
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
    for number in _STOPPING:
        signal.signal(number, lambda *_: None)

    def forget() -> None:
        """A signal to a process that the user's code has forked is not meant for the agent."""
        signal.set_wakeup_fd(-1)
        for number in _STOPPING:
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
    loop = asyncio.get_running_loop()
    agent: Child
    workers: Link | None = None
    if isinstance(settings, WorkerSettings):
        hop = Hop.site(settings.site.prefix, settings.gateway)
        links = [parts.uplink(Link.to_parent(settings.site, hop, settings.name))]
        busy = partial(links[0].busy, PARENT)
        local = LocalData(Keeper(settings, links[0].send, time.monotonic, _side_thread(), busy))
        loader = Loader(settings, local)

        def load(assign: Assign) -> Computation:
            return parts.computation(loader.load(assign))

        threads = offload, interruption.request, loop.call_soon_threadsafe
        agent = Worker(links[0], local, time.monotonic, load, *threads)
        agent.heartbeat_s, tick_s = heartbeat_s, 1.2 * heartbeat_s
    else:
        up, down = Hop.uplink(settings.uplink.prefix), Hop.site(settings.site.prefix, settings.name)
        uplink = Link.to_parent(settings.uplink, up, settings.name)
        site = workers = Link.to_children(settings.site, down, settings.workers)
        uplink.relays = site.relays = True
        links = [parts.uplink(uplink), site]

        def send(peer: str, message: Message) -> None:
            link = links[0] if peer == PARENT else site
            link.send(peer, message)

        def from_worker(worker: str, message: Incoming) -> None:
            if not copying.receive(worker, message):
                gateway.receive_from(worker, message)

        busy, alarm = partial(links[0].busy, PARENT), _Alarm()
        local = LocalData(SiteKeeper(settings, send, time.monotonic, _side_thread(), busy))
        agent = gateway = Gateway(
            settings.workers, links[0], site.send, local, time.monotonic, alarm, heartbeat_s
        )
        alarm.ring = agent.watch
        tick_s = 0.1
        links[1].open(from_worker, agent.parent.ping)

    examiners = {brief: _Examiner(settings, links[0], workers) for brief in (False, True)}
    copying = _Copying(local.keeper, agent)

    def from_parent(_: str, message: Incoming) -> None:
        if isinstance(message, Examine):
            examiners[message.brief](message)  # A brief one does not wait for a whole one.
        elif not copying.receive(PARENT, message):
            agent.receive(message)
        if isinstance(message, Ping):  # An idle worker then wakes once a second, and not twice.
            tick()

    def tick() -> None:
        ticker(time.monotonic() + tick_s)
        copying.advance()
        agent.tick()

    ticker = _Alarm()
    ticker.ring = tick
    links[0].open(from_parent, agent.report)
    tick()
    while not set(await loop.sock_recv(signals, 64)).intersection(_STOPPING):
        pass
    for link in links:
        link.close()


class _Copying:
    """Drives the keeper between other work, and has the agent look again when copies are whole."""

    def __init__(self, keeper: Keeper, agent: Child) -> None:
        self._keeper, self._agent = keeper, agent
        self._due = False

    def receive(self, peer: str, message: Incoming) -> bool:
        """Say whether the message was for the keeper alone."""
        about_data = isinstance(message, (Survey, Inventory, Fetch, Piece))
        if about_data:
            self._keeper.receive(peer, message)
        if about_data or isinstance(message, Assign):
            self._soon()
        return about_data

    def advance(self) -> None:
        self._due, whole = False, self._keeper.whole
        if self._keeper.advance():
            self._soon()
        if self._keeper.whole != whole:
            self._agent.tick()

    def _soon(self) -> None:
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_soon(self.advance)


class _Alarm:
    """Calls `ring` at the time that it was last given."""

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
    """Return a way to run steps on another thread, which starts with the first of them.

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
    """Runs this device's doctor for the server, once for each request however often it comes."""

    def __init__(
        self, settings: WorkerSettings | GatewaySettings, uplink: Port, site: Link | None
    ) -> None:
        self._settings, self._uplink, self._site = settings, uplink, site
        self._offload = _side_thread()
        self._findings: Findings | None = None
        self._running = False

    def __call__(self, request: Examine) -> None:
        if self._site:
            for worker in self._site.silences(Capability.READINGS) if request.brief else [EVERYONE]:
                self._site.send(worker, request)
        if self._findings and self._findings.id == request.id:
            self._uplink.send(PARENT, self._findings)
        elif not self._running:
            self._running = True
            self._offload(lambda: self._examine(request))

    def _examine(self, request: Examine) -> Callable[[], None]:
        from device_agents.doctor import examine, glance

        if request.brief:
            silent_s = self._site.silences() if self._site else {}
            report = {**glance(self._settings), "silent_s": silent_s}
        else:
            report = asdict(examine(self._settings))
        findings = Findings(request.id, "", json.dumps(report))

        def done() -> None:
            self._findings, self._running = findings, False
            self._uplink.send(PARENT, findings)

        return done
