"""One direction of a link of limited rate, on a virtual clock."""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from device_agents.mqtt.meter import Meter
from device_agents.protocol.chunks import CHUNK_BYTES, lane_of
from device_agents.protocol.messages import Reply, Work
from hgc_fl.emulation.schedule import Schedule
from hgc_fl.simulation.timeline import Action, Timeline

_PIECES = 16
"""A long message crosses in this many pieces, between which it can be dropped or overtaken."""

_numbers = count(1)


@dataclass(eq=False)
class Load:
    """A model or a sum on its way to or from the child `peer`.

    It may begin to cross at `since`, but its sender has its last chunk only at `whole_at`.
    """

    peer: str
    message: Work | Reply
    size: int
    since: float
    whole_at: float
    crossed: int = 0
    dropped: bool = False
    number: int = field(default_factory=_numbers.__next__)

    @property
    def is_long(self) -> bool:
        return self.size > CHUNK_BYTES


class Pipe:
    """Carries loads "down" or "up", a piece of each in turn. Probes yield to all others.

    `meter` sees every piece, as a real parent's does, and so the planner learns the rate.
    """

    def __init__(
        self, timeline: Timeline, direction: str, site: Schedule, field: str, meter: Meter
    ) -> None:
        """Its rate is the `field` of the gateway whose schedule is `site`."""
        self.carried_bytes = 0
        self._timeline, self._direction, self._meter = timeline, direction, meter
        self._bytes_per_s, self._slice_s = partial(site.bytes_per_s, field), site.slice_s(field)
        self._queue: dict[Load, Action] = {}
        self._free_at, self._is_moving = 0.0, False

    def carry(self, load: Load, done: Action) -> None:
        """Call `done` once `load` has crossed, unless it is dropped before."""
        self._queue[load] = done
        if not self._is_moving:
            self._send_piece()

    def _send_piece(self) -> None:
        """Put the next piece on the link. It may begin in the past, if its load's `since` does."""
        self._queue = {load: done for load, done in self._queue.items() if not load.dropped}
        self._is_moving = bool(self._queue)
        if self._queue:
            load = min(self._queue, key=lambda load: load.message.probe)
            size = min(load.size - load.crossed, max(CHUNK_BYTES, load.size // _PIECES))
            rate = self._bytes_per_s()
            size = math.ceil(min(size, rate * self._slice_s))
            self._free_at = max(self._free_at, load.since) + size / rate
            if load.crossed + size >= load.size:
                last_s = min(min(load.size, CHUNK_BYTES) / rate, self._slice_s)
                self._free_at = max(self._free_at, load.whole_at + last_s)
            self._timeline.on(self._free_at, lambda: self._take_piece(load, size))

    def _take_piece(self, load: Load, size: int) -> None:
        self.carried_bytes += size
        load.crossed += size
        is_last = load.crossed >= load.size
        if load.is_long:
            transfer = load.peer, self._direction, lane_of(load.message), load.number
            self._meter.count(*transfer, size, False, is_last, self._free_at)
        if is_last and not load.dropped:
            self._timeline.at(0, self._queue.pop(load))
        else:
            self._queue[load] = self._queue.pop(load)
        self._send_piece()
