"""What peers of revision 0 say in another way, turned into today's form as it arrives."""

from __future__ import annotations

import math
from dataclasses import replace

from device_agents.protocol.arrays import Array
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import OWN, Coefficient, Note, Status, Term


def coefficient_of(term: Term) -> Coefficient:
    return complex(term.real, term.imag) if term.imag else term.real


def as_pairs(array: Array) -> Array:
    """Under a complex coefficient, two neighbouring elements are one number."""
    return array.view(f"c{2 * array.itemsize}")


def with_parts(status: Status) -> Status:
    """Such a child holds a model only while it works, and has no part but its own."""
    if Capability.BACKUPS in status.capabilities or not status.working:
        return status
    return replace(status, holding=status.working, parts=(OWN,))


def size_of(note: Note) -> float:
    """Such a child reports a norm of 0 where the squares underflow."""
    return max(note.norm, math.hypot(note.real, note.imag))
