"""Measures the rates of a parent's links passively, from the transfers that cross them anyway."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass

from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import Sample

_MIN_SAMPLE_BYTES = 3 * CHUNK_BYTES


@dataclass
class _Stretch:
    """A part of a transfer in which its sender waited for nothing but the link.

    `own` counts the bytes of this transfer, and `shared` all bytes on its link in that time.
    """

    began: float
    link_bytes_before: int
    seconds: float = 0.0
    own: int = 0
    shared: int = 0


@dataclass
class _TimedTransfer:
    """A transfer that is being timed. Only its `longest` stretch becomes a sample."""

    transfer: int
    current: _Stretch
    longest: _Stretch
    size: int = 0


class Meter:
    """Turns the arrival times of chunks into samples of each link's rate.

    With `shared`, all children are behind one link, as a site's workers are.

    A sample of the kind "down" or "up" says that in `ms`, `done` bytes of one child crossed, and
    `shared` bytes of all on that link. "model" and "reply" give those messages' bytes as `done`.
    """

    def __init__(self, shared: bool) -> None:
        self._shared = shared
        self._link_bytes: Counter[tuple[str, str]] = Counter()
        self._timed: dict[tuple[str, str, int], _TimedTransfer] = {}
        self._samples: dict[str, deque[Sample]] = defaultdict(lambda: deque(maxlen=8))
        self._recent: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=16))
        self._rates: dict[str, float] = {}
        self._sizes: dict[tuple[str, str], deque[int]] = defaultdict(lambda: deque(maxlen=2))
        self._new_sizes: set[tuple[str, str]] = set()

    def rate(self, peer: str) -> float:
        """Return the bytes a second of the link to `peer`, or infinity if that is not known."""
        return self._rates.get(self._link(peer), math.inf)

    def count(
        self,
        peer: str,
        direction: str,
        lane: int,
        transfer: int,
        size: int,
        waited: bool,
        last: bool,
        now: float,
    ) -> None:
        """Record that `size` more bytes of a transfer have crossed, "up" or "down".

        `waited` says that they were held up by something other than the link, so their time is left
        out. `last` says that the transfer ends with them.
        """
        key, link = (peer, direction, lane), (self._link(peer), direction)
        self._link_bytes[link] += size
        if key in self._timed and self._timed[key].transfer != transfer:
            self._record_sample(peer, direction, self._timed.pop(key))
        if (timed := self._timed.get(key)) is None:
            stretch = _Stretch(now, self._link_bytes[link])
            timed = self._timed[key] = _TimedTransfer(transfer, stretch, stretch)
        elif waited:
            timed.current = _Stretch(now, self._link_bytes[link])
        else:
            stretch = timed.current
            stretch.seconds, stretch.own = now - stretch.began, stretch.own + size
            stretch.shared = self._link_bytes[link] - stretch.link_bytes_before
            if stretch.own > timed.longest.own:
                timed.longest = stretch
        timed.size += size
        if last:
            self._record_sample(peer, direction, self._timed.pop(key))

    def weigh(self, peer: str, kind: str, size: int) -> None:
        """Record how many bytes of a "model" or a "reply" really travelled."""
        if not self._shared:  # The server's link sees the same messages.
            self._sizes[peer, kind].append(size)
            self._new_sizes.add((peer, kind))

    def drain(self, peer: str) -> tuple[Sample, ...]:
        """Return the samples of `peer` since the last call.

        A message's size is the larger of the last two, since training and evaluation alternate.
        """
        samples = list(self._samples.pop(peer, ()))
        for kind in ("model", "reply"):
            if (peer, kind) in self._new_sizes:
                self._new_sizes.remove((peer, kind))
                samples.append(Sample(peer, kind, 0.0, max(self._sizes[peer, kind])))
        return tuple(samples)

    def _link(self, peer: str) -> str:
        """Return the key of the link to `peer`, which is the same for all if they share one."""
        return "" if self._shared else peer

    def _record_sample(self, peer: str, direction: str, timed: _TimedTransfer) -> None:
        """Record a sample from a transfer's longest stretch, and update the link's rate.

        A stretch that is short, or a small part of its transfer, is ignored.
        """
        stretch, link = timed.longest, self._link(peer)
        if stretch.own >= max(_MIN_SAMPLE_BYTES, timed.size / 4) and stretch.seconds > 0:
            sample = Sample(
                peer, direction, 1e3 * stretch.seconds, stretch.own, shared=stretch.shared
            )
            self._samples[peer].append(sample)
            self._recent[link].append(stretch.shared / stretch.seconds)
            # A slow child says little about the link that it shares, so the fast ones decide.
            self._rates[link] = sorted(self._recent[link])[2 * len(self._recent[link]) // 3]
