"""Detects Wi-Fi power saving, and keeps the radio awake while a run lasts.

Wi-Fi that saves power dozes after a moment without traffic, and what comes down meanwhile waits at
the access point. A child sees that in its parent's pings: those that follow a quiet moment are
late. It then sends a little traffic in every quiet moment. If pings are late all the same, the
cause was another, such as a busy processor, and it stops. Either finding is tested again after a
while.
"""

from __future__ import annotations

import logging
import math
from collections import deque

log = logging.getLogger(__name__)

QUIET_S = 0.1
"""Half of the shortest time after which a radio is taken to doze. A Raspberry Pi's waits for 2 s,
so heartbeats keep it awake without this module."""

_LATE_S = 0.02
"""A ping with more delay is late. It is beyond the jitter of a radio that is awake, and short
beside the 0.1 s between two beacons."""
_PINGS, _LATE_PINGS = 5, 4
_FINDING_LASTS_S = 120.0
"""How long a finding holds, since a new test costs a few slow pings. It is also how long after its
last work a run is taken to last, since a server that was killed does not say that its run is over.
"""


class Radio:
    """Decides, from the delays of the parent's pings, when a child must send to stay awake.

    Times are on the child's clock, except for a ping's `sent_at`.
    """

    def __init__(self) -> None:
        self._traffic_at = -math.inf
        self._run_until = self._sleeps_until = self._futile_until = -math.inf
        self._offsets: deque[float] = deque(maxlen=30)
        """Our clock less the parent's, as each ping came in. The least is of a quick one."""
        self._tested_offsets: deque[float] = deque(maxlen=_PINGS)
        self._tested_while_awake = False

    def note_traffic(self, now: float) -> None:
        self._traffic_at = now

    def note_work(self, now: float) -> None:
        """Record that a run is on, since work or a plan has arrived."""
        self._run_until = now + _FINDING_LASTS_S

    def note_end_of_run(self) -> None:
        self._run_until = -math.inf

    def note_ping(self, sent_at: float, waited_s: float, now: float) -> None:
        """Record a ping's delay. If most recent pings were late, start or stop keeping awake.

        The ping has been on this machine for `waited_s`. Call this before `note_traffic`.
        """
        self._offsets.append(now - sent_at)
        awake = self._kept_awake(now)
        if awake != self._tested_while_awake:
            self._tested_while_awake = awake
            self._tested_offsets.clear()
        if not awake and waited_s >= _LATE_S / 2:
            # This device is slow itself, and more traffic would be harmful.
            self._tested_offsets.clear()
        elif awake or now - self._traffic_at > 2 * QUIET_S:
            self._tested_offsets.append(now - sent_at)
        quick = min(self._offsets)
        if sum(offset > quick + _LATE_S for offset in self._tested_offsets) < _LATE_PINGS:
            return
        self._tested_offsets.clear()
        if awake:
            log.info("keeping the Wi-Fi awake did not shorten its delays, so that is paused")
            self._sleeps_until, self._futile_until = now, now + _FINDING_LASTS_S
        elif now >= self._futile_until:
            if self._sleeps_until == -math.inf:
                log.info("the Wi-Fi seems to save power, so it is kept awake during runs")
            self._sleeps_until = now + _FINDING_LASTS_S

    def next_traffic_at(self, now: float) -> float:
        """Return when something has to be sent to keep the radio awake, or infinity."""
        return self._traffic_at + QUIET_S if self._kept_awake(now) else math.inf

    def _kept_awake(self, now: float) -> bool:
        """Return whether a run is on, and the radio is believed to sleep without traffic."""
        return now < min(self._run_until, self._sleeps_until)
