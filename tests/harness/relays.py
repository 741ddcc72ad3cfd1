"""TCP relays on loopback, each between a device and its broker, that imitate a kind of link."""

import asyncio
import json
import math
import random
import threading
import time
from contextlib import suppress
from itertools import accumulate

from broker.process import LOOPBACK
from tests.harness.kits import kit_of


class Relays:
    """A context that runs relays on a thread. A subclass's `_carry` says how they pass bytes on."""

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._servers = []

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def to(self, port):
        """Start a relay to `port`, and return the relay's own port."""
        opening = asyncio.start_server(lambda *ends: self._relay(port, *ends), LOOPBACK, 0)
        self._servers.append(self._call(opening))
        return self._servers[-1].sockets[0].getsockname()[1]

    def put_before(self, kits, device):
        """Make a device's kit reach its parent's broker through a relay."""
        path, broker = kit_of(kits, device) / "agent.json", "site" if "/" in device else "uplink"
        settings = json.loads(path.read_text())
        settings[broker]["port"] = self.to(settings[broker]["port"])
        path.write_text(json.dumps(settings))

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _close(self):
        for server in self._servers:
            server.close()
        relays = asyncio.all_tasks() - {asyncio.current_task()}
        for task in relays:
            task.cancel()
        await asyncio.gather(*relays, return_exceptions=True)

    async def _relay(self, port, from_device, to_device):
        with suppress(OSError, asyncio.CancelledError):
            from_broker, to_broker = await asyncio.open_connection(LOOPBACK, port)
            await self._carry(down=(from_broker, to_device), up=(from_device, to_broker))
        to_device.close()

    async def _carry(self, down, up):
        """Pass one connection's bytes on. Each direction is a reader and a writer."""
        raise NotImplementedError


class Radios(Relays):
    """Wi-Fi that saves power, if it is `asleep`. `held` counts the messages that it has delayed.

    What goes to the device after a quiet moment is held for a lognormal time. An idle Pi Zero W was
    measured at a median round trip of 125 ms, and 375 to 554 ms at the 90th percentile, against
    6 ms with saving off, in a report to the Raspberry Pi kernel's maintainers. A Pi dozes only
    after 2 s; this radio is one that dozes between two heartbeats.
    """

    _DOZES_AFTER_S = 0.2
    _MEDIAN_S, _SIGMA = 0.125, 1.0

    def __init__(self, asleep, seed=0):
        super().__init__()
        self.held = 0
        self._asleep, self._rng = asleep, random.Random(seed)

    async def _carry(self, down, up):
        passed_at = time.monotonic()

        async def carry(source, sink, may_hold):
            nonlocal passed_at
            with suppress(OSError):
                while data := await source.read(1 << 16):
                    if may_hold and time.monotonic() - passed_at > self._DOZES_AFTER_S:
                        self.held += 1
                        median = math.log(self._MEDIAN_S)
                        await asyncio.sleep(self._rng.lognormvariate(median, self._SIGMA))
                    passed_at = time.monotonic()
                    sink.write(data)
                    await sink.drain()
            sink.close()

        await asyncio.gather(carry(*down, self._asleep), carry(*up, False))


class DotsAsSlashes(Relays):
    """Turns each dot in a topic into a slash, as RabbitMQ does. `changed` counts the packets."""

    _PUBLISH, _SUBSCRIBE = 3, 8
    changed = 0

    async def _carry(self, down, up):
        async def carry(source, sink):
            with suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    sink.write(await self._packet(source))
            sink.close()

        await asyncio.gather(carry(*down), carry(*up))

    async def _packet(self, source):
        head = await source.readexactly(2)
        while head[-1] & 128:
            head += await source.readexactly(1)
        body = await source.readexactly(sum((b & 127) << 7 * n for n, b in enumerate(head[1:])))
        ends = {self._PUBLISH: 2 + int.from_bytes(body[:2], "big"), self._SUBSCRIBE: len(body)}
        end = ends.get(head[0] >> 4, 2)
        self.changed += b"." in body[2:end]
        return head + body[:2] + body[2:end].replace(b".", b"/") + body[end:]


class FarLinks(Relays):
    """Links with a round trip, and with a rate in each direction unless `mbit` is None.

    TCP's own windows do not feel the delay, so what limits the bytes in flight is only hgc-fl and
    its brokers. `passed` has, for "down" and "up", when each read came and left, and its bytes.
    """

    def __init__(self, round_trip_s, mbit=None):
        super().__init__()
        self.round_trip_s, self._bytes_per_s = round_trip_s, (mbit or math.inf) * 1e6 / 8
        self.passed = {"down": [], "up": []}

    def most_in_flight(self, direction):
        """Return the most bytes that were ever inside the relays in one direction."""
        passed = self.passed[direction]
        changes = [*((came, n) for came, _, n in passed), *((left, -n) for _, left, n in passed)]
        return max(accumulate(n for _, n in sorted(changes)))

    async def _carry(self, down, up):
        await asyncio.gather(self._delay("down", *down), self._delay("up", *up))

    async def _delay(self, direction, source, sink):
        queue = asyncio.Queue()

        async def take():
            free_at = 0.0
            with suppress(OSError):
                while data := await source.read(1 << 16):
                    now = time.monotonic()
                    free_at = max(free_at, now) + len(data) / self._bytes_per_s
                    due = free_at + self.round_trip_s / 2
                    self.passed[direction].append((now, due, len(data)))
                    queue.put_nowait((due, data))
            queue.put_nowait(None)

        async def give():
            with suppress(OSError):
                while held := await queue.get():
                    if (wait_s := held[0] - time.monotonic()) > 0:
                        await asyncio.sleep(wait_s)
                    sink.write(held[1])
                    await sink.drain()
            sink.close()

        await asyncio.gather(take(), give())
