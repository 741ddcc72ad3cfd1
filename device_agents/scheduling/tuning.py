"""When a child is late, when it is suspect, and when it is gone. The constants are all here.

    late      its part has taken longer than expected, by a margin
    suspect   it has not answered a ping within its patience
    gone      its connection has closed, or it has been silent for several times its patience

Work may be handed on from a child that is late or suspect. Only one that is gone changes the
roster, the plan and the log.
"""

from __future__ import annotations

import math

SILENCE_S = 5.0
"""Five heartbeats. TCP's first retransmissions, and a roam between access points, take less."""

_LONGEST_SILENCE = 3
"""However slow everybody is, a child is gone after this many times `SILENCE_S`."""

_LEAST_PATIENCE = 0.05
"""As a part of the silence. One lost packet costs about as much."""

ROUND_TRIPS = 30
"""The longest of this many round trips is a link's tail."""

LEAST_MARGIN_S = 0.06
"""Below this, lateness is the noise of schedulers and sockets."""

GATEWAY_SLACK = 1.5
"""The server's margins are this much wider, so that a site can first repair itself and say so."""

USUAL = 0.8
"""The quantile of a child's times that shows how much they vary."""

SLOWER = 1.4
"""A shard that takes this many times its forecast shows a change, and no noise."""

_DOUBTS = 2.5
"""Fewer than one estimate in a hundred is too low by this many standard deviations."""

LOOK_S = 0.001
"""For each child, a parent lets this much pass between two looks at a round that is in time."""


def margin_s(typical_s: float, usual_s: float) -> float:
    """Return how long after its typical time a child is late."""
    return max(LEAST_MARGIN_S, 0.1 * typical_s, 1.5 * (usual_s - typical_s))


def overrun(sigma: float) -> float:
    """Return by what part of its estimate a shard may run over, and still be in time."""
    return math.expm1(_DOUBTS * sigma)


def patience_s(tail_s: float, peers_s: float, silence_s: float) -> float:
    """Return twice the longer of a link's own tail, and the time that most children take now.

    A parent that is slow itself reads every answer late, so both grow with its own trouble.
    """
    return max(_LEAST_PATIENCE * silence_s, 2 * tail_s, 2 * peers_s)


def gone_after_s(patience: float, silence_s: float) -> float:
    return min(max(silence_s, 5 * patience), _LONGEST_SILENCE * silence_s)
