"""The interface through which the server talks to its gateways."""

from collections.abc import Iterable
from typing import Protocol

from device_agents.protocol.messages import Incoming, Message


class Channel(Protocol):
    """The server's connection to its gateways: an MQTT broker, or Flower's SuperNodes."""

    silence_s: float
    """How long a gateway may be silent on this channel before it counts as gone."""
    carries_data: bool
    """Whether the data that lives on devices can be surveyed and copied over it."""

    def send(self, peer: str, message: Message) -> None: ...

    def round_trip_s(self, peer: str) -> float:
        """Return the time to a gateway and back on an idle link, or 0 if that is not known."""

    def receive(self) -> Iterable[tuple[str, Incoming]]:
        """Return each message that has arrived, with its gateway. If none has, wait briefly."""
