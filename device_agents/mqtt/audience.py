"""What a parent knows of its children's links, and so in which form each gets a long message."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from device_agents.mqtt.inbox import Receipt
from device_agents.protocol.blocks import NOT_BEGUN, Base, Begun, Edition
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Assign, Body, Status

_HEARD_S = 10.0


@dataclass
class _Child:
    boot: int
    capabilities: Capability
    heard: float
    connection: int
    timed: bool = True
    version: int = 0
    """Of the model that it has, or 0."""
    begun: Begun = NOT_BEGUN


class Audience:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._children: dict[str, _Child] = {}
        self._first = self._version = 1 + secrets.randbits(60)
        self._latest: Edition | None = None
        self._loads: dict[int, dict[str, int]] = {}

    def hear(self, name: str, status: Status, now: float) -> bool:
        """Take a heartbeat, and say whether it is from a new process."""
        child = self._children.get(name)
        if child and child.boot == status.boot:
            child.heard, child.connection = now, status.connection
            return False
        self._children[name] = _Child(status.boot, status.capabilities, now, status.connection)
        return True

    def note_assignment(self, name: str, assign: Assign) -> None:
        self._loads.setdefault(assign.plan, {})[name] = len(assign.terms)

    def keep(self, plans: Sequence[int]) -> None:
        self._loads = {plan: loads for plan, loads in self._loads.items() if plan in plans}
        if not plans:
            self._latest = None

    def present(self, plan: int, now: float) -> list[str]:
        """Return those whom a broadcast is for, and first those who have the most to compute."""
        heard = {name for name, child in self._children.items() if now - child.heard < _HEARD_S}
        loads = self._loads.get(plan, {})
        return sorted(filter(heard.__contains__, self._names), key=lambda n: -loads.get(n, 0))

    def reads_blocks(self, name: str) -> bool:
        return name in self._children and Capability.BLOCKS in self._children[name].capabilities

    def silences(self, now: float, having: Capability = Capability.NONE) -> dict[str, float]:
        """Return the seconds since each child's last heartbeat, if it has that capability."""
        children = self._children.copy().items()  # The server asks from another thread.
        return {name: now - child.heard for name, child in children if having in child.capabilities}

    def is_on(self, name: str, connection: int) -> bool:
        """Say whether a child's latest heartbeat came over that connection."""
        return name in self._children and self._children[name].connection == connection

    def is_timed(self, name: str) -> bool:
        return name in self._children and self._children[name].timed

    def note_receipt(self, name: str, receipt: Receipt) -> None:
        """A version from an earlier parent is of no use."""
        if child := self._children.get(name):
            ours = self._first < receipt.version <= self._version
            child.version, child.timed = receipt.version if ours else 0, receipt.timed
            later = max(self._first, child.version) < receipt.begun.version <= self._version
            child.begun = receipt.begun if later else NOT_BEGUN

    def base(self, names: Sequence[str]) -> Base:
        """Return what all these children have of the model."""
        children = [self._children[name] for name in names]
        versions = {child.version for child in children}
        begun = children[0].begun if len(children) == 1 else NOT_BEGUN
        return Base(min(versions), len(versions) == 1, begun)

    def edition(self, body: Body) -> Edition:
        """Return `body` as the next version of the model, unless it is the latest already."""
        if self._latest is None or self._latest.body is not body:
            self._version += 1
            follow = self._latest.followed_by if self._latest else Edition
            self._latest = follow(body, self._version)
        return self._latest
