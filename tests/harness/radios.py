"""Imitates Wi-Fi that saves power, as a relay between a device and its broker.

An idle Pi Zero W was measured at a median round trip of 125 ms, and 375 to 554 ms at the 90th
percentile, against 6 ms with saving off, in a report to the Raspberry Pi kernel's maintainers.
"""

import asyncio
import json
import math
import random
import threading
import time
from contextlib import suppress

from broker.process import LOOPBACK
from tests.harness.kits import kit_of

_DOZES_AFTER_S = 0.2
_MEDIAN_S, _SIGMA = 0.125, 1.0


class Relays:
    """TCP relays on loopback, each between a device and its broker.

    With `asleep`, what goes to the device after a quiet moment is held for a lognormal time. `held`
    counts how often that has happened.
    """

    def __init__(self, asleep, seed=0):
        self.held = 0
        self._asleep, self._rng = asleep, random.Random(seed)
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

    def put_before(self, kits, worker):
        """Make a worker's kit reach its site's broker through a relay."""
        path = kit_of(kits, worker) / "agent.json"
        settings = json.loads(path.read_text())
        settings["site"]["port"] = self.to(settings["site"]["port"])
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
        passed_at = time.monotonic()

        async def carry(source, sink, may_hold):
            nonlocal passed_at
            with suppress(OSError):
                while data := await source.read(1 << 16):
                    if may_hold and time.monotonic() - passed_at > _DOZES_AFTER_S:
                        self.held += 1
                        await asyncio.sleep(self._rng.lognormvariate(math.log(_MEDIAN_S), _SIGMA))
                    passed_at = time.monotonic()
                    sink.write(data)
                    await sink.drain()
            sink.close()

        with suppress(OSError, asyncio.CancelledError):
            from_broker, to_broker = await asyncio.open_connection(LOOPBACK, port)
            down, up = (from_broker, to_device, self._asleep), (from_device, to_broker, False)
            await asyncio.gather(carry(*down), carry(*up))
        to_device.close()
