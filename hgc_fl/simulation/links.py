"""The link between a device and its parent, on a virtual clock, with an emulation's delays.

As there, models and sums take their drawn time and that of the link's rate, and all other messages
pass at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from device_agents.mqtt.meter import Meter
from device_agents.mqtt.tcp import Tries
from device_agents.protocol.messages import (
    OWN,
    BackupTask,
    Cancel,
    Incoming,
    Message,
    Reply,
    Sample,
    Status,
    Work,
)
from hgc_fl.emulation.schedule import Schedule, Transfer
from hgc_fl.simulation.pipes import Load, Pipe
from hgc_fl.simulation.timeline import Timeline

_TRANSIT_S = 1e-3
"""What a message takes beyond its delays, which is about what the agents and a broker need."""

_HEADER_BYTES, _NOTE_BYTES = 160, 100
"""Typical sizes. The real ones vary with the digits of random ids, and runs would not repeat."""

Deliver = Callable[[Incoming, float], None]
"""Takes a message, and the time at which its first bytes arrived."""


@dataclass(frozen=True)
class Medium:
    """What carries a link's messages: an uplink, or the network that a site's workers share.

    A model has `model_bytes` on it, and a sum `sum_bytes`.
    """

    down: Pipe
    up: Pipe
    meter: Meter
    model_bytes: int
    sum_bytes: int


class VirtualLink:
    """Both ends of the link above the child called `name`.

    A gateway passes a long message on while that is still arriving. Here it gets the message when
    it is whole, and what it then sends may have begun to cross at `since`, which comes to the same.
    """

    def __init__(
        self,
        name: str,
        timeline: Timeline,
        schedule: Schedule,
        medium: Medium,
        to_child: Deliver,
        to_parent: Deliver,
    ) -> None:
        self._name, self._timeline, self._schedule, self._medium = name, timeline, schedule, medium
        self._to_child, self._to_parent = to_child, to_parent
        self._loads: dict[Load, list[BackupTask]] = {}
        """What is under way, each with the backup tasks that must not overtake it."""
        self._uploads: dict[bool, Transfer] = {}
        """What was drawn for the next reply, and for the next probe's."""
        self._work: Work | None = None
        self._tries = Tries()

    def send_down(self, message: Message, since: float) -> None:
        models = [load for load in self._loads if isinstance(load.message, Work)]
        if isinstance(message, Work):
            if not (message.probe and any(m.is_long and m.message.probe for m in models)):
                self._send_model(message, since)
        elif isinstance(message, BackupTask) and (
            ahead := [load for load in models if load.message.id == message.id]
        ):
            self._loads[ahead[-1]].append(message)
        else:
            if isinstance(message, Cancel) and not message.parts:
                self._withdraw(Work, message.id if message.lasting else 0)
            self._pass(self._to_child, message)

    def send_up(self, message: Incoming, since: float) -> None:
        if isinstance(message, Reply):
            self._send_sum(message, since)
            return
        if isinstance(message, Status):
            (sent, failed), self._tries = self._tries, Tries()
            tries = (Sample("", "tries", 0.0, sent, failed=failed),) if sent else ()
            transfers = (*self._medium.meter.drain(self._name), *tries)
            message = replace(message, busy=message.busy or self.busy(), transfers=transfers)
        self._pass(self._to_parent, message)

    def withdraw(self, lasting: int = 0) -> None:
        """Drop the unsent replies to the current round, or to the `lasting` work of this id."""
        self._withdraw(Reply, lasting)

    def busy(self) -> bool:
        """Return whether a model or a sum is under way."""
        return bool(self._loads)

    def break_off(self) -> None:
        """Lose all that is under way, as when a process at either end is killed."""
        for load in self._loads:
            load.dropped = True
        self._loads.clear()

    def _pass(self, deliver: Deliver, message: Incoming) -> None:
        self._timeline.at(_TRANSIT_S, lambda: deliver(message, self._timeline.now))

    def _send_model(self, work: Work, since: float) -> None:
        """Send `work` over the medium, and then delay it. A link's first model travels whole."""
        download, self._uploads[work.probe] = self._schedule.transfers(work)
        delay_s, size = self._count(download), self._medium.model_bytes
        load = self._new_load(work, size if self._work else max(size, len(work.body)), since)
        self._work = replace(work, body=b"") if not (work.probe and self._work) else self._work
        sent_at = self._timeline.now

        def crossed() -> None:
            paced_s = self._timeline.now - sent_at
            self._timeline.at(delay_s, partial(self._arrive, self._to_child, load, paced_s))

        self._medium.down.carry(load, crossed)

    def _send_sum(self, reply: Reply, since: float) -> None:
        """Delay `reply`, and then send it over the medium."""
        assert self._work
        upload = self._uploads[reply.probe]
        if reply.part != OWN:
            upload = self._schedule.backup_transfer(self._work, reply.part)
        delay_s = self._count(upload)
        load = self._new_load(reply, self._medium.sum_bytes if len(reply.body) else 0, since)
        load.since += delay_s
        sent_at = load.whole_at = self._timeline.now + delay_s

        def crossed() -> None:
            self._arrive(self._to_parent, load, self._timeline.now - sent_at)

        self._timeline.on(sent_at, partial(self._medium.up.carry, load, crossed))

    def _new_load(self, message: Work | Reply, body_bytes: int, since: float) -> Load:
        size = body_bytes + _HEADER_BYTES + _NOTE_BYTES * len(getattr(message, "notes", ()))
        load = Load(self._name, message, size, since, self._timeline.now)
        self._loads[load] = []
        return load

    def _count(self, transfer: Transfer) -> float:
        """Count a transfer's tries, and return its seconds."""
        self._tries = self._tries.after_delivery(transfer.tries)
        return transfer.seconds + _TRANSIT_S

    def _arrive(self, deliver: Deliver, load: Load, paced_s: float) -> None:
        """Deliver a load that has spent `paced_s` on the medium, and then what waited behind it."""
        if not load.dropped:
            now, paced_s = self._timeline.now, paced_s if load.is_long else 0.0
            behind = self._loads.pop(load)
            deliver(replace(load.message, paced_ms=1e3 * paced_s), now - paced_s)
            for task in behind:
                deliver(task, now)

    def _withdraw(self, kind: type[Work | Reply], lasting: int) -> None:
        """Drop the unsent messages of a `kind`, of the round or of the `lasting` work of this id.

        A short model leaves its sender at once, so it cannot be withdrawn.
        """
        for load in list(self._loads):
            message = load.message
            is_unsent = load.crossed < load.size and (load.is_long or kind is Reply)
            is_meant = not message.probe and (message.id if message.lasting else 0) == lasting
            if isinstance(message, kind) and is_unsent and is_meant:
                load.dropped = True
                del self._loads[load]
