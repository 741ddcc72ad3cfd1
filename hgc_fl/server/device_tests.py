"""Has models scored on the devices' test parts, beside the rounds and without holding them up.

A *test* is one model's scoring on every test part. A part is scored by the device that it is from,
or by a worker that holds its replica. The server repeats what is owed until it has the answers.
"""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from device_agents.protocol.messages import (
    Evaluate,
    Evaluated,
    Fetch,
    Incoming,
    Message,
    Piece,
    Scoring,
)
from device_agents.protocol.names import gateway_of, worker_of
from device_agents.protocol.ports import HEARTBEAT_S, Clock
from device_agents.shards.store import PIECE_BYTES
from hgc_fl.server.channel import Channel
from hgc_fl.server.tuning import TICK_S

Holders = Callable[[Collection[int]], tuple[int, Mapping[int, list[str]]]]
"""Returns the current plan's id, and for each of some shards the workers that can score it now."""


@dataclass
class DeviceTest:
    """The test of the model after `round`, with the `reports` that have come, by shard.

    A shard that is `owed` is given up once it has had no holder for `patience_s`.
    """

    round: int
    model: bytes
    owed: set[int]
    patience_s: float
    on_end: Callable[["DeviceTest"], None]
    reports: dict[int, str] = field(default_factory=dict)
    id: int = field(default_factory=lambda: secrets.randbits(52))

    def __post_init__(self) -> None:
        self.digest = hashlib.sha256(self.model).hexdigest()


class ScoringChannel:
    """Wraps a channel, and runs tests on it whenever it is listened to.

    `homes` has the device of each shard's data. Set `holders` before the first test. Tests end in
    the order in which they began.
    """

    def __init__(self, channel: Channel, homes: Mapping[int, str], clock: Clock) -> None:
        self.silence_s, self.carries_data = channel.silence_s, channel.carries_data
        self.holders: Holders = lambda _: (0, {})
        self.open: list[DeviceTest] = []
        self.scorers: dict[int, str] = {}
        """The worker that is asked for each shard that is owed, where one can be."""
        self._channel, self._homes, self._clock = channel, homes, clock
        self._held_at: dict[int, float] = defaultdict(clock)
        self._sent: dict[str, Evaluate] = {}
        self._advanced_at = self._repeated_at = 0.0

    def round_trip_s(self, peer: str) -> float:
        return self._channel.round_trip_s(peer)

    def send(self, peer: str, message: Message) -> None:
        self._channel.send(peer, message)

    def receive(self) -> Iterable[tuple[str, Incoming]]:
        """Return the messages that have arrived, but for those about tests."""
        received = list(self._channel.receive())
        others = [(gateway, own) for gateway, own in received if not self._take(gateway, own)]
        is_due = self._clock() - self._advanced_at >= TICK_S
        if self.open and (is_due or not self.open[0].owed):
            self._advance()
        return others

    def start(self, test: DeviceTest) -> None:
        self.open.append(test)
        self._advance()

    def give_up(self) -> None:
        """End the open tests with the reports that they have."""
        for test in self.open:
            test.owed.clear()
        self._advance()

    def _take(self, gateway: str, message: Incoming) -> bool:
        """Serve a piece of a model, or keep a report. Return whether the message was either."""
        if isinstance(message, Fetch):
            test = next((test for test in self.open if test.digest == message.digest), None)
            if test and 0 <= message.offset <= len(test.model):
                body = memoryview(test.model)[message.offset :][:PIECE_BYTES]
                self._channel.send(gateway, Piece(message.digest, message.offset, body))
            return bool(test)
        if not isinstance(message, Evaluated):
            return False
        for test in self.open:
            is_asked = gateway_of(self.scorers.get(message.shard, "")) == gateway
            if test.id == message.id and message.shard in test.owed and is_asked:
                test.owed.remove(message.shard)
                test.reports[message.shard] = message.report
        return True

    def _advance(self) -> None:
        """Choose who scores what, end the tests that are over, and tell the gateways."""
        now = self._advanced_at = self._clock()
        plan, holders = self.holders({shard for test in self.open for shard in test.owed})
        self.scorers = {shard: self._scorer(shard, own) for shard, own in holders.items() if own}
        self._held_at.update(dict.fromkeys(self.scorers, now))
        for test in self.open:
            unheld = test.owed - self.scorers.keys()
            test.owed -= {
                shard for shard in unheld if now - self._held_at[shard] >= test.patience_s
            }
        while self.open and not self.open[0].owed:
            test = self.open.pop(0)
            test.on_end(test)
        self._tell_gateways(plan, now)

    def _scorer(self, shard: int, holders: list[str]) -> str:
        """Return the holder that has begun on a shard, or else its home, or else any."""
        preferred = self.scorers.get(shard), self._homes[shard]
        return next((worker for worker in preferred if worker in holders), None) or holders[0]

    def _tell_gateways(self, plan: int, now: float) -> None:
        """Send each gateway what its site owes, if that has changed or a heartbeat has passed."""
        owed: dict[str, list[Scoring]] = {gateway: [] for gateway in self._sent}
        for test in self.open:
            for shard in sorted(test.owed & self.scorers.keys()):
                worker = self.scorers[shard]
                scoring = Scoring(test.id, worker_of(worker), shard, test.digest, len(test.model))
                owed.setdefault(gateway_of(worker), []).append(scoring)
        if repeats := now - self._repeated_at >= HEARTBEAT_S:
            self._repeated_at = now
        asked = {gateway: Evaluate(plan, tuple(own)) for gateway, own in owed.items()}
        for gateway, message in asked.items():
            if repeats or message != self._sent.get(gateway):
                self._channel.send(gateway, message)
        self._sent = {gateway: message for gateway, message in asked.items() if message.scorings}
