"""Keeps a radio that sleeps awake, while a run lasts.

Wi-Fi that saves power dozes after a moment without traffic, and what comes down meanwhile waits at
the access point. A child sees that in its parent's pings: those that follow a quiet moment are
late. It then leaves no quiet moment. If pings are late all the same, the cause was another, such as
a busy processor, and it stops. Either finding is tested again after a while.
"""

from __future__ import annotations

import logging
import math
from collections import deque

log = logging.getLogger(__name__)

QUIET_S = 0.1
"""Half of the time after which a Raspberry Pi's radio dozes."""

_LATE_S = 0.02
"""Beyond the jitter of a radio that is awake, and short beside the 0.1 s between two beacons."""
_PINGS, _LATE_PINGS = 5, 4
_BELIEVED_S = 120.0
"""A new test costs a few slow pings. It is also how long after its last work a run is taken to
last, since a server that was killed does not say that its run is over."""


class Radio:
    """Times are on the child's clock, except for a ping's `sent_at`."""

    def __init__(self) -> None:
        self._traffic_at = -math.inf
        self._run_until = self._sleeps_until = self._futile_until = -math.inf
        self._offsets: deque[float] = deque(maxlen=30)
        """Our clock less the parent's, as each ping came in. The least is of a quick one."""
        self._judged: deque[float] = deque(maxlen=_PINGS)
        self._judged_awake = False

    def note_traffic(self, now: float) -> None:
        self._traffic_at = now

    def note_work(self, now: float) -> None:
        self._run_until = now + _BELIEVED_S

    def note_end_of_run(self) -> None:
        self._run_until = -math.inf

    def note_ping(self, sent_at: float, waited_s: float, now: float) -> None:
        """Call this before `note_traffic`. The ping has been on this machine for `waited_s`."""
        self._offsets.append(now - sent_at)
        awake = self._kept_awake(now)
        if awake != self._judged_awake:
            self._judged_awake = awake
            self._judged.clear()
        if not awake and waited_s >= _LATE_S / 2:
            self._judged.clear()  # This device is slow itself, and more traffic would be harmful.
        elif awake or now - self._traffic_at > 2 * QUIET_S:
            self._judged.append(now - sent_at)
        quick = min(self._offsets)
        if sum(offset > quick + _LATE_S for offset in self._judged) < _LATE_PINGS:
            return
        self._judged.clear()
        if awake:
            log.info("traffic does not make this link quicker, so its radio is left alone")
            self._sleeps_until, self._futile_until = now, now + _BELIEVED_S
        elif now >= self._futile_until:
            if self._sleeps_until == -math.inf:
                log.info("this link's radio seems to sleep, so it is kept awake during runs")
            self._sleeps_until = now + _BELIEVED_S

    def stir_at(self, now: float) -> float:
        """Return when something has to be sent to keep the radio awake, or infinity."""
        return self._traffic_at + QUIET_S if self._kept_awake(now) else math.inf

    def _kept_awake(self, now: float) -> bool:
        return now < min(self._run_until, self._sleeps_until)
