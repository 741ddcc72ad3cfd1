"""Polls the devices for their readings (heat, throttling, power, memory, disk) during a run."""

import json
import secrets
from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from contextlib import suppress
from statistics import median
from typing import Any

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Examine, Findings, Incoming, Message, Status
from device_agents.protocol.names import device_name
from device_agents.protocol.ports import Clock
from hgc_fl.records.events import Notice, Observer, Sensed
from hgc_fl.records.readings import Values, causes, expected, explanation
from hgc_fl.server.channel import Channel

_EVERY_S = 5.0
_EACH_DEVICE_S = 0.2
"""A large fleet is asked less often, so that the server takes five readings a second at most."""

_TIMES_KEPT = 32


class SensingChannel:
    """Wraps a channel, and polls the devices for their readings every few seconds.

    Readings and warnings go to `observer`. The caller sets `round` whenever a round begins.
    """

    def __init__(
        self, channel: Channel, devices: Collection[str], observer: Observer, clock: Clock
    ) -> None:
        self.silence_s, self.carries_data = channel.silence_s, channel.carries_data
        self.round = 0
        self._channel, self._observer, self._clock = channel, observer, clock
        self._devices, self._unheard = frozenset(devices), set(devices)
        self._every_s = max(_EVERY_S, _EACH_DEVICE_S * len(devices))
        self._able_gateways: set[str] = set()
        """Those with `Capability.READINGS`. Any other would answer by running its whole doctor."""
        self._request = Examine(0, brief=True)
        self._asked_in_round, self._next_ask_at = 0, 0.0
        self._awaited: set[str] = set()
        self._shard_ms: dict[str, deque[tuple[str, float]]] = defaultdict(
            lambda: deque(maxlen=_TIMES_KEPT)
        )
        """Each worker's times since its last reading, with their kinds of work."""
        self._warned: set[tuple[str, str]] = set()

    def round_trip_s(self, peer: str) -> float:
        return self._channel.round_trip_s(peer)

    def send(self, peer: str, message: Message) -> None:
        self._channel.send(peer, message)

    def receive(self) -> Iterable[tuple[str, Incoming]]:
        """Return the messages that have arrived, unchanged.

        Pass on the readings of heat, power and memory among them, and ask for more if that is due.
        """
        received = list(self._channel.receive())
        for gateway, message in received:
            if isinstance(message, Status):
                self._take_status(gateway, message)
            elif isinstance(message, Findings) and message.id == self._request.id:
                self._take_findings(device_name(gateway, message.device), message.report)
        # A device's first reading loads code, which is better done before the first round.
        if self._clock() >= self._next_ask_at and (self.round or not self._unheard):
            self._ask()
        return received

    def _ask(self) -> None:
        """Ask for the devices' readings, such as heat, through every gateway that can give them."""
        self._request = Examine(secrets.randbits(52), brief=True)
        self._asked_in_round, self._next_ask_at = self.round, self._clock() + self._every_s
        self._awaited = set(self._devices)
        for gateway in self._able_gateways if self.carries_data else ():  # SuperNodes are too slow.
            self._channel.send(gateway, self._request)

    def _take_status(self, gateway: str, status: Status) -> None:
        """Note from a heartbeat who is up, whether its gateway gives readings, and shard times."""
        if Capability.READINGS in status.capabilities:
            self._able_gateways.add(gateway)
        else:
            self._able_gateways.discard(gateway)
        if self._unheard:
            self._unheard -= {gateway, *(device_name(gateway, w.name) for w in status.workers)}
        for sample in status.samples:
            if sample.kind == "compute" and sample.done:
                device = device_name(gateway, sample.device)
                if device in self._devices:
                    self._shard_ms[device].append((sample.work, sample.typical_ms))

    def _take_findings(self, device: str, report: str) -> None:
        """Pass the readings in a device's JSON `report`, such as its heat, to the observer.

        Only its first answer to a request counts, and a malformed report is ignored.
        """
        if device not in self._awaited:
            return
        self._awaited.remove(device)
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            document = json.loads(report)
            values: dict[str, Any] = expected(document["readings"])
            if board := document.get("board"):
                values["board"] = str(board)[:16]
            if times := self._shard_ms.pop(device, None):
                values["shard_ms"] = round(_median_of_slowest_kind(times), 2)
            self._observer(Sensed(self._asked_in_round, device, values))
            self._warn(device, values)

    def _warn(self, device: str, values: Values) -> None:
        """Warn if a device's readings show a new cause of slowness, such as heat.

        Each cause is reported once for each board. All emulated devices count as one board.
        """
        problems = {(values.get("board", device), cause) for cause in causes(values)}
        if not problems <= self._warned:
            self._warned |= problems
            # Its shards were timed since the reading before, so mostly without this cause.
            untimed = {key: value for key, value in values.items() if key != "shard_ms"}
            text = explanation([untimed], [])
            self._observer(Notice(max(self.round, 1), "warning", device, text))


def _median_of_slowest_kind(times: Collection[tuple[str, float]]) -> float:
    """Return the median time of the slowest kind of work, from pairs of a kind and its ms.

    An app's evaluation is quicker than its training, and must not be mixed with it.
    """
    kinds = {kind for kind, _ in times}
    return max(median(ms for own, ms in times if own == kind) for kind in kinds)
