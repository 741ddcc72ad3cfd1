"""Tracks what each child can read and which model it has, so that its parent can send less."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from device_agents.mqtt.inbox import Receipt
from device_agents.protocol.blocks import NO_PARTIAL_MODEL, Base, PartialModel, VersionedBody
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Assign, Body, Status

_PRESENT_FOR_S = 10.0
_ROUND_TRIPS_KEPT = 8
"""A child's round trip is the least of this many pings that no long message has delayed."""


@dataclass
class _Child:
    """What is known of one child's process. `heard` is the time of its last heartbeat."""

    boot: int
    capabilities: Capability
    heard: float
    connection: int
    timed: bool = True
    """Whether the child lets the rate of its link be measured."""
    version: int = 0
    """The version of the model that the child has, or 0."""
    begun: PartialModel = NO_PARTIAL_MODEL
    round_trips_s: tuple[float, ...] = ()
    ping_at: float = 0.0
    """When the ping left that it has answered last."""


class Audience:
    """A parent's record of its children's links, and of the versions of the model that it sends.

    Versions start at a random number, so that they are not mistaken for an earlier parent's.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._children: dict[str, _Child] = {}
        self._version_before_first = self._version = 1 + secrets.randbits(60)
        self._latest: VersionedBody | None = None
        self._loads: dict[int, dict[str, int]] = {}

    def hear(self, name: str, status: Status, now: float) -> bool:
        """Record a child's heartbeat, and return whether it is from a new process."""
        child = self._children.get(name)
        if child and child.boot == status.boot:
            child.heard, child.connection = now, status.connection
            if child.ping_at != status.ping_at and 0 < status.ping_at <= now:
                child.ping_at = status.ping_at
                if not (status.busy and child.round_trips_s):
                    earlier = child.round_trips_s[1 - _ROUND_TRIPS_KEPT :]
                    child.round_trips_s = (*earlier, now - status.ping_at)
            return False
        self._children[name] = _Child(
            status.boot, status.capabilities, now, status.connection, ping_at=status.ping_at
        )
        return True

    def round_trip_s(self, name: str) -> float:
        """Return how soon a child answers a ping on an idle link, or 0 if that is not known."""
        child = self._children.get(name)
        return min(child.round_trips_s, default=0.0) if child else 0.0

    def note_assignment(self, name: str, assign: Assign) -> None:
        """Record how many shards a child computes in a plan, by which broadcasts are ordered."""
        self._loads.setdefault(assign.plan, {})[name] = len(assign.terms)

    def keep(self, plans: Sequence[int]) -> None:
        """Forget the loads of all plans but `plans`. With none, also drop the run's model."""
        self._loads = {plan: loads for plan, loads in self._loads.items() if plan in plans}
        if not plans:
            self._latest = None

    def present(self, plan: int, now: float) -> list[str]:
        """Return the children heard lately, those with the most shards in `plan` first."""
        heard = {
            name for name, child in self._children.items() if now - child.heard < _PRESENT_FOR_S
        }
        loads = self._loads.get(plan, {})
        return sorted(filter(heard.__contains__, self._names), key=lambda n: -loads.get(n, 0))

    def reads_blocks(self, name: str) -> bool:
        """Return whether a child understands long messages that leave out blocks."""
        return name in self._children and Capability.BLOCKS in self._children[name].capabilities

    def silences(self, now: float, having: Capability = Capability.NONE) -> dict[str, float]:
        """Return the seconds since each child's last heartbeat, if it can do `having`."""
        children = self._children.copy().items()  # The server asks from another thread.
        return {name: now - child.heard for name, child in children if having in child.capabilities}

    def is_on(self, name: str, connection: int) -> bool:
        """Return whether a child's latest heartbeat came over the connection with this id."""
        return name in self._children and self._children[name].connection == connection

    def is_timed(self, name: str) -> bool:
        """Return whether a child is known, and lets the rate of its link be measured."""
        return name in self._children and self._children[name].timed

    def note_receipt(self, name: str, receipt: Receipt) -> None:
        """Record which model a child has. A version from an earlier parent is ignored."""
        if child := self._children.get(name):
            ours = self._version_before_first < receipt.version <= self._version
            child.version, child.timed = receipt.version if ours else 0, receipt.timed
            later = (
                max(self._version_before_first, child.version)
                < receipt.begun.version
                <= self._version
            )
            child.begun = receipt.begun if later else NO_PARTIAL_MODEL

    def base(self, names: Sequence[str]) -> Base:
        """Return what all these children have of the model."""
        children = [self._children[name] for name in names]
        versions = {child.version for child in children}
        begun = children[0].begun if len(children) == 1 else NO_PARTIAL_MODEL
        return Base(min(versions), len(versions) == 1, begun)

    def next_version(self, body: Body) -> VersionedBody:
        """Return `body` as the next version of the model, unless it is the latest already."""
        if self._latest is None or self._latest.body is not body:
            self._version += 1
            successor = self._latest.followed_by if self._latest else VersionedBody
            self._latest = successor(body, self._version)
        return self._latest
