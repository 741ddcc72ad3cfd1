"""All that one ServerApp has on the fleet: its partitions, its messages, and its current run."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from flwr.app import Message

from device_agents.compute.app_project import to_text
from device_agents.protocol import messages as wire
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.reading import override
from hgc_fl.flower.exchange.mailbox import Mailbox
from hgc_fl.flower.exchange.outgoing import Outgoing, outgoing
from hgc_fl.flower.exchange.partitions import Partitions
from hgc_fl.flower.rounds.own_loop import OwnLoop
from hgc_fl.records.events import Observer
from hgc_fl.records.folder import RunFolder
from hgc_fl.server.assignment import ShardStore
from hgc_fl.server.coordinator import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.training.loop import Run
from hgc_fl.training.session import Session


class Driver(Protocol):
    """Knows the rounds of what is running: a strategy, or a loop of the user's own."""

    @property
    def run(self) -> Run: ...

    def send(self, messages: list[Outgoing]) -> Iterable[Message] | None:
        """Return the replies, or None to have the messages go through the mailbox."""

    def exchange(self, messages: Sequence[Outgoing]) -> Iterable[Message]: ...


@dataclass
class _App:
    """A `Subject` of the round loop."""

    title: str
    job: wire.Job
    identity: dict[str, Any]
    tuning: dict[str, Any]
    store: ShardStore = field(default_factory=ShardStore)
    default_code: str = "repetition"
    notes: Sequence[str] = ()


class Federation:
    def __init__(self, session: Session) -> None:
        self.given_session = session
        if sources := session.fleet.with_data:  # Each device's data is one partition.
            session = replace(session, fleet=override(session.fleet, {"shards": sources}))
        self.session = session
        self._data: DeviceData | None = None
        self.partitions = Partitions()
        self.mailbox = Mailbox(lambda messages: self.driver.exchange(messages))
        self.strategy: Driver | None = None
        """Set while a strategy runs."""
        self._loop: OwnLoop | None = None
        self._token = secrets.token_hex(8)
        self._stopping = False

    @property
    def driver(self) -> Driver:
        if self.strategy:
            return self.strategy
        if not self._loop:
            self._loop = OwnLoop(self.session, self.partitions, self.new_run)
        return self._loop

    def send_and_receive(
        self, messages: Iterable[Message], timeout_s: float | None
    ) -> Iterable[Message]:
        if not (sent := outgoing(messages, timeout_s)):
            return []
        if self.strategy and (replies := self.strategy.send(sent)) is not None:
            return replies
        return self.mailbox.pull(self.mailbox.push(sent))

    def require_nodes(self, wanted: int, what: str) -> None:
        """Flower would wait for more nodes for ever."""
        if wanted > (shards := self.session.fleet.shards):
            raise InputError(
                f"{what} is {wanted}, but there are {shards} shards, and so {shards} nodes; "
                "lower it, or raise `shards` in [training], or give more devices `data`"
            )

    def new_run(
        self,
        title: str,
        rounds: int,
        coding: Mapping[str, object],
        folder: Callable[[Session], RunFolder | None],
        observers: Sequence[Observer] = (),
    ) -> Run:
        session = replace(self.session, fleet=override(self.session.fleet, coding))
        shards, seed = session.fleet.shards, session.fleet.training.seed
        run_config = to_text(dict(session.run_config))
        job = wire.Job(wire.APP, seed, shards, run_config=run_config, run=self._token)
        changeable = (item for item in session.run_config.items() if "round" not in item[0])
        tuning = {f"run config {key}": value for key, value in changeable}
        app = _App(title, job, {"strategy": title, "shards": shards, "seed": seed}, tuning)
        channel = _Stoppable(session.connect(None), lambda: self._stopping)
        if session.fleet.with_data:
            data = self._device_data(channel)
            app.store, app.notes, app.job = data, data.notes(), job._replace(data="{}")
            app.tuning |= data.editions()
        return Run(app, channel, session, rounds, folder(session), observers)

    def _device_data(self, channel: Channel) -> DeviceData:
        """The devices are asked once, so that all of an app's runs see the same data."""
        if not self._data:
            data = DeviceData(self.session.fleet, channel, None, self.session.memory)
            data.survey(self.session.observer, self.session.wait_s)
            self._data = data
        return self._data

    def end_own_loop(self, error: BaseException | None = None, last: bool = False) -> None:
        if loop := self._loop:
            self._loop = None
            self.settle(lambda: loop.end(error, last))

    def settle(self, end: Callable[[], None]) -> None:
        """Call `end` once no other thread is in an exchange, as one may be after Ctrl-C."""
        self._stopping = True
        with self.mailbox.turn:
            self._stopping = False
            try:
                end()
            finally:
                self.mailbox.recover()


class _Stoppable:
    def __init__(self, channel: Channel, stopping: Callable[[], bool]) -> None:
        self.silence_s = channel.silence_s
        self._channel, self._stopping = channel, stopping

    def send(self, peer: str, message: wire.Message) -> None:
        self._channel.send(peer, message)

    def receive(self) -> Iterable[tuple[str, wire.Incoming]]:
        if self._stopping():
            raise RunError("the run has ended")
        return self._channel.receive()
