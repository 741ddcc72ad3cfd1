"""What the server needs of its way to the gateways: a broker, or Flower's SuperNodes."""

from collections.abc import Iterable
from typing import Protocol

from device_agents.protocol.messages import Incoming, Message


class Channel(Protocol):
    """The server's way to its gateways."""

    silence_s: float
    carries_data: bool
    """Whether the data that lives on devices can be surveyed and copied over it."""

    def send(self, peer: str, message: Message) -> None: ...

    def receive(self) -> Iterable[tuple[str, Incoming]]:
        """Return what has arrived, after waiting a moment if that is nothing."""
