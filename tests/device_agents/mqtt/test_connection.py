"""One connection to a real broker."""

import asyncio
import socket
from contextlib import suppress
from unittest.mock import Mock

from broker.process import LOOPBACK, Broker
from device_agents.kit.settings import Endpoint
from device_agents.mqtt.connection import Connection
from device_agents.protocol.chunks import CHUNK_BYTES
from tests.harness.runs import wait_until

PACKET_BYTES = 6 + len("echo") + CHUNK_BYTES


def unread(sock):
    with suppress(BlockingIOError):
        return len(sock.recv(1 << 20, socket.MSG_PEEK))
    return 0


def test_chunks_that_have_piled_up_are_read_in_one_turn_of_the_loop(tmp_path):
    chunks, seen = [bytes([n]) * CHUNK_BYTES for n in range(2)], []

    def received(_topic, payload):
        seen.append(payload)
        asyncio.get_running_loop().call_soon(seen.append, "a later turn")

    async def echo(endpoint):
        connection = Connection(endpoint, ["echo"], Mock(received=received, new_will=lambda: None))
        while not connection.up:
            await asyncio.sleep(0.01)
        client, size = connection._client, len(chunks) * PACKET_BYTES
        client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * size)
        for chunk in chunks:
            connection.publish("echo", chunk, acknowledged=False)
        wait_until(lambda: client.loop_write() or not client.want_write(), "the chunks to leave")
        wait_until(lambda: unread(client.socket()) == size, "the chunks to return")
        while len(seen) < 2 * len(chunks):
            await asyncio.sleep(0.01)
        connection.close()

    with Broker.on_loopback(tmp_path, 1 << 20) as broker:
        asyncio.run(asyncio.wait_for(echo(Endpoint(LOOPBACK, broker.port)), 30))
    assert seen[: len(chunks)] == chunks
