"""Turns what peers of release 0.1.0 say in another way into today's form, as it arrives."""

from __future__ import annotations

import math
from dataclasses import replace

from device_agents.protocol.arrays import Array
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import OWN, Coefficient, Note, Status, Term


def coefficient_of(term: Term) -> Coefficient:
    """Return a term's coefficient, which is complex only if a server of 0.1.0 sent it."""
    return complex(term.real, term.imag) if term.imag else term.real


def as_pairs(array: Array) -> Array:
    """View floats as complex numbers, two neighbours to each, to apply a complex coefficient."""
    return array.view(f"c{2 * array.itemsize}")


def with_parts(status: Status) -> Status:
    """Return a heartbeat with `holding` and `parts` filled in, if its agent does not send them.

    Such a child holds a model only while it works, and has no part but its own.
    """
    if Capability.BACKUPS in status.capabilities or not status.working:
        return status
    return replace(status, holding=status.working, parts=(OWN,))


def size_of(note: Note) -> float:
    """Return the norm of a shard's contribution. An agent of 0.1.0 sends 0 if squares underflow."""
    return max(note.norm, math.hypot(note.real, note.imag))
