"""What a fleet file's timings, events and traces make of each device's delays and rates.

An emulation and a simulation both draw from these schedules, and so meet the same delays.
"""

import math
import random
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from device_agents.protocol.messages import Work
from device_agents.protocol.names import gateway_of, is_worker
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.fleet import TIMINGS, timings
from hgc_fl.fleet.traces import Moment, Trace

_LEAST_SCALE = 1e-6
_LONGEST_SCALED_DELAY_MS = 3_600_000
_RATES = ("mbit", "site_mbit")
_TRACED_SLICE_S = 0.05
"""How often a transfer under way looks up a rate that follows a trace."""
_PROGRESS = struct.Struct("qd")


class Transfer(NamedTuple):
    """One drawn transfer: how long it takes, and how often it is sent until it gets through."""

    seconds: float
    tries: int


@dataclass(frozen=True)
class Delay:
    """A device's timings, as in the fleet file, from which its delays are drawn."""

    shard_ms: float = 0.0
    jitter_ms: float = 0.0
    transfer_ms: float = 0.0
    failure_rate: float = 0.0
    transfer_jitter_ms: float = 0.0

    def transfer(self, rng: random.Random) -> Transfer:
        """Draw a transfer: a geometric number of tries, plus exponential jitter."""
        tries = 1 + int(rng.expovariate(1) // -math.log(max(self.failure_rate, 1e-300)))
        ms = tries * self.transfer_ms
        if self.transfer_jitter_ms:
            ms += rng.expovariate(1) * self.transfer_jitter_ms
        return Transfer(ms / 1e3, tries)


@dataclass(frozen=True)
class Schedule:
    """A device's timings and rates over a run, with all times multiplied by `scale`.

    `planned` has those of the fleet file and its events, and `trace` overrides them. `now` says
    how far the run has come. Draws depend only on `seed` and the work, and not on the past.
    """

    planned: Trace
    trace: Trace
    seed: str
    scale: float
    now: Callable[[], Moment]

    def at(self, round_: int) -> Delay:
        """Return the timings of work of `round_` that begins now."""
        moment = self.now()._replace(round=round_) if self.trace.rows else Moment(round_)
        return Delay(
            **{
                key: value * self.scale if key.endswith("_ms") else value
                for key, value in self._values(moment).items()
                if key in TIMINGS
            }
        )

    def bytes_per_s(self, field: str) -> float:
        """Return the rate that "mbit" or "site_mbit" now gives, which may be infinite."""
        mbit = self._values(self.now() if self.trace.rows else Moment()).get(field, math.inf)
        return mbit * 1e6 / 8 / self.scale

    def slice_s(self, field: str) -> float:
        """Return for how long a transfer may count on the present rate of `field`."""
        return _TRACED_SLICE_S * self.scale if field in self.trace.fields else math.inf

    def has(self, *fields: str) -> bool:
        """Return whether any of these timings or rates ever slows the device."""
        rows = (*self.planned.rows, *self.trace.rows)
        return bool(self.scale) and any(row.get(field) for row in rows for field in fields)

    def transfers(self, work: Work) -> tuple[Transfer, Transfer]:
        """Draw the download of `work`, and the upload of its reply."""
        delay, rng = self.at(work.round), self._generator(work, "link")
        return delay.transfer(rng), delay.transfer(rng)

    def backup_transfer(self, work: Work, part: int) -> Transfer:
        """Draw the upload of the reply to a backup task."""
        return self.at(work.round).transfer(self._generator(work, f"part {part}"))

    def computing_s(self, work: Work) -> tuple[float, float]:
        """Draw the jitter of `work`, and return it with the time for each shard."""
        delay = self.at(work.round)
        jitter_ms = self._generator(work, "task").expovariate(1) * delay.jitter_ms
        return jitter_ms / 1e3, delay.shard_ms / 1e3

    def _values(self, moment: Moment) -> Mapping[str, float]:
        return {**self.planned.at(moment), **self.trace.at(moment)}

    def _generator(self, work: Work, purpose: str) -> random.Random:
        return random.Random(f"{self.seed} {purpose} {work.round} {work.length} {work.probe}")


def schedules(
    fleet: Fleet, scale: float, now: Callable[[], Moment] = Moment
) -> dict[str, Schedule]:
    """Return each device's schedule, by its full name."""
    steps = {
        device: {0: timings(board) | {k: v for k in _RATES if (v := getattr(board, k, None))}}
        for device, board in fleet.boards.items()
    }
    changes = [event for event in fleet.events if event.action == "change"]
    for event in sorted(changes, key=lambda event: event.round):
        for device in fleet.matching(event.device):
            steps[device][event.round] = steps[device][max(steps[device])] | timings(event)
    return {
        device: Schedule(
            Trace("round", tuple(own), tuple(own.values())),
            fleet.traces.get(device, Trace()),
            f"{fleet.training.seed} {device}",
            scale,
            now,
        )
        for device, own in steps.items()
    }


def rate_of(device: str) -> tuple[str, str]:
    """Return the gateway and its field that give the rate of the link above `device`."""
    return gateway_of(device), "site_mbit" if is_worker(device) else "mbit"


def check_delay_scale(fleet: Fleet, scale: float) -> None:
    """Raise `InputError` for a scale that is out of range, or stretches a delay beyond an hour."""
    longest_ms = 1.0
    for schedule in schedules(fleet, 1.0).values():
        for row in (*schedule.planned.rows, *schedule.trace.rows):
            megabit_ms = (1000 / row[key] for key in _RATES if key in row)
            longest_ms = max([longest_ms, *megabit_ms, *(row[k] for k in row if k.endswith("_ms"))])
    most = max(1, int(_LONGEST_SCALED_DELAY_MS / longest_ms))
    if not (scale == 0 or _LEAST_SCALE <= scale <= most):
        raise InputError(
            f"--delay-scale = {scale:g} is out of range, since no delay may be stretched beyond an "
            f"hour; use 0, or from {_LEAST_SCALE:f} to {most}"
        )


@dataclass(frozen=True)
class SharedProgress:
    """How far an emulated run has come, in a file that every device reads.

    A trace's seconds pass `scale` times more slowly than real ones.
    """

    path: Path
    scale: float

    def write(self, moment: Moment) -> None:
        """Say that the run is at `moment` now. The seconds go on by themselves."""
        draft = self.path.with_suffix(".new")
        draft.write_bytes(_PROGRESS.pack(moment.round, time.monotonic() - moment.seconds))
        draft.replace(self.path)

    def read(self) -> Moment:
        """Return the present moment, which is the run's start until one has been written."""
        if not (self.scale and self.path.exists()):
            return Moment(1)
        round_, began = _PROGRESS.unpack(self.path.read_bytes())
        return Moment(round_, (time.monotonic() - began) / self.scale)
