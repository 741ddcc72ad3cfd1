"""All that the round logic sees of the outside: somewhere to send to, and a clock."""

from __future__ import annotations

from typing import Callable, Protocol

from device_agents.protocol.messages import Incoming, Message

PARENT = ""
EVERYONE = "#"
"""Addresses all children. No device may have this name."""

HEARTBEAT_S = 1.0

MAX_BYTES_PER_S = 1e9 / 8
"""About the most that an agent can send. It bounds the bytes that a long round trip can hold."""

Clock = Callable[[], float]
Send = Callable[[str, Message], None]
RoundTripTo = Callable[[str], float]
"""Returns the seconds to a peer and back on an idle link, or 0 if they are not known."""


class Upstream(Protocol):
    """A child's way to its parent."""

    def send(self, peer: str, message: Message) -> None: ...
    def withdraw(self, lasting: int = 0) -> None: ...
    def busy(self, peer: str) -> bool: ...


class Port(Upstream, Protocol):
    """A `Link`, or something that wraps one."""

    def open(self, deliver: Callable[[str, Incoming], None], greet: Callable[[], None]) -> None: ...
    def close(self) -> None: ...
    def round_trip_s(self, peer: str) -> float: ...
    @property
    def problem(self) -> str: ...
