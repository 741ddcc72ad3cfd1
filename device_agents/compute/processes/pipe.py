"""Sends messages between two processes of one device, over a socket pair."""

from __future__ import annotations

import json
import select
import socket
from typing import Any

import numpy as np

from device_agents.compute.app_messages import sizes_of, split
from device_agents.protocol.messages import Body

_JOINED_BYTES = 1 << 17
"""Up to this size, one copy costs less than a system call for each part."""


class Pipe:
    """One end of a connection on which each message is a JSON document and some buffers."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        self._poll = select.poll()
        self._poll.register(end, select.POLLIN)

    def send(self, document: object, *buffers: Body) -> None:
        """Send `document` as JSON, and the raw `buffers` with it, as one message."""
        parts = [json.dumps(document).encode(), *buffers]
        parts.insert(0, sizes_of(parts))
        size = sum(map(len, parts))
        parts.insert(0, size.to_bytes(8, "little"))
        for part in [b"".join(parts)] if size < _JOINED_BYTES else parts:
            self.socket.sendall(part)

    def wait(self, seconds: float) -> bool:
        """Return whether a message, or the end of the pipe, came within `seconds`."""
        return bool(self._poll.poll(min(1e3 * max(seconds, 0.0), 2**31 - 1)))

    def receive(self) -> tuple[Any, list[memoryview]]:
        """Wait for a message, and return its document and buffers. Raise `EOFError` at the end."""
        head, *buffers = split(self._read(int.from_bytes(self._read(8), "little")))
        return json.loads(bytes(head)), buffers

    def _read(self, size: int) -> memoryview:
        """Read exactly `size` bytes. Raise `EOFError` if the other process has ended."""
        buffer, done = np.empty(size, np.uint8).data, 0
        while done < size:
            if not (count := self.socket.recv_into(buffer[done:])):
                raise EOFError
            done += count
        return buffer
