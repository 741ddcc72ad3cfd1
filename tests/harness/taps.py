"""Listens to all that passes a broker of our own."""

import threading
from contextlib import contextmanager

from device_agents.mqtt.connection import dial


@contextmanager
def tapped(endpoint):
    """Yield a client of a broker without access lists, whose `heard` gathers every payload.

    It comes back within a moment if the broker restarts.
    """
    client, subscribed = dial(endpoint), threading.Event()
    client.heard = bytearray()
    client.on_message = lambda _c, _d, message: client.heard.extend(message.payload)
    client.on_connect = lambda *_: client.subscribe("#", 1)
    client.on_subscribe = lambda *_: subscribed.set()
    client.reconnect_delay_set(0.02, 0.02)
    client.subscribe("#", 1)
    client.loop_start()
    try:
        assert subscribed.wait(30)
        yield client
    finally:
        client.loop_stop()
        client.disconnect()
