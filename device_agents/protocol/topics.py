"""The names of MQTT topics. A sender is known by the topic that it wrote to, never by its payload.

A fleet has one *hop* from the server to its gateways, and one from each gateway to its workers.
Every hop has a parent, children, and the same four kinds of topic:

    HOP/all          the parent writes, every child reads
    HOP/to/CHILD     the parent writes, that child reads
    HOP/from/CHILD   that child writes, the parent reads
    HOP/echo/CHILD   that child writes and reads, to prove that its publishes arrive

The parent's own echo topic is HOP/echo.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote


def slug(name: str) -> str:
    """Return `name` in ASCII without spaces, fit for a topic, an access list or a certificate."""
    return quote(name, safe="")


def as_delivered(topic: str) -> str:
    """Return a topic as RabbitMQ delivers it, with a slash for each dot."""
    return topic.replace(".", "/")


@dataclass(frozen=True)
class Hop:
    """The topics between one parent and its children."""

    root: str

    @classmethod
    def uplink(cls, prefix: str) -> Hop:
        """Return the hop between the server and its gateways."""
        return cls(f"{prefix}/uplink")

    @classmethod
    def site(cls, prefix: str, gateway: str) -> Hop:
        """Return the hop between `gateway` and its workers."""
        return cls(f"{prefix}/site/{slug(gateway)}")

    @property
    def broadcast(self) -> str:
        return f"{self.root}/all"

    @property
    def from_anyone(self) -> str:
        """The wildcard with which a parent subscribes to all its children."""
        return f"{self.root}/from/+"

    def from_all(self, names: Iterable[str]) -> str:
        """Return `from_anyone`, or a wider wildcard if a dot may split a name into two levels."""
        return f"{self.root}/from/#" if any("." in name for name in names) else self.from_anyone

    def to_child(self, name: str) -> str:
        return f"{self.root}/to/{slug(name)}"

    def from_child(self, name: str) -> str:
        return f"{self.root}/from/{slug(name)}"

    def echo(self, child: str | None = None) -> str:
        """Return the topic on which `child`, or else the parent, publishes to itself."""
        return f"{self.root}/echo" if child is None else f"{self.root}/echo/{slug(child)}"
