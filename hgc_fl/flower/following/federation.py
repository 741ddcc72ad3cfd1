"""All that one ServerApp has on the fleet: its partitions, its messages, and its current run."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from flwr.app import Message, RecordDict

from device_agents.compute.app_messages import DISCONNECT
from device_agents.compute.app_project import to_text
from device_agents.compute.partition.records import node_id
from device_agents.protocol import messages as wire
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.reading import override
from hgc_fl.flower.exchange.exchange import Exchange
from hgc_fl.flower.exchange.mailbox import Mailbox
from hgc_fl.flower.exchange.outgoing import Outgoing, outgoing
from hgc_fl.flower.exchange.partitions import Partitions
from hgc_fl.flower.following.own_loop import OwnLoop
from hgc_fl.records.events import Observer
from hgc_fl.server.coordinator import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.training.loop import Run, Subject
from hgc_fl.training.session import Session

if TYPE_CHECKING:
    from hgc_fl.flower.following.strategy import Following

_SCRIPT_END_S = 600.0

_TOGETHER = (
    "the replies to all messages that are under way come together, once the slowest is there; an "
    "app that would go on with the first of them is synchronous here"
)
_ASYNCHRONOUS = (
    "this ServerApp looks asynchronous, but pull_messages waits for all that has been pushed, so "
    "it runs synchronously here: slow nodes give as many replies as fast ones"
)


class Federation:
    def __init__(self, session: Session, run_id: int) -> None:
        self.given_session = session
        if sources := session.fleet.with_data:  # Each device's data is one partition.
            session = replace(session, fleet=override(session.fleet, {"shards": sources}))
        self.session = session
        self._data: DeviceData | None = None
        self.partitions = Partitions(run_id)
        self.mailbox = Mailbox(self._exchange)
        self.strategy: Following | None = None
        """Set while a strategy runs."""
        self._loop: OwnLoop | None = None
        self._token = secrets.token_hex(8)
        self._stopping = False
        self.polls = False
        """Whether the ServerApp is in `pull_messages`."""

    @property
    def follower(self) -> "Following | OwnLoop":
        """What knows the rounds of that which is running."""
        if self.strategy:
            return self.strategy
        if not self._loop:
            self._loop = OwnLoop(self.session.folders, self.partitions, self.new_run)
        return self._loop

    def send_and_receive(
        self, messages: Iterable[Message], timeout_s: float | None
    ) -> Iterable[Message]:
        if not (sent := outgoing(messages, timeout_s)):
            return []
        return self.mailbox.pull(self.mailbox.push(sent))

    def _exchange(self, messages: Sequence[Outgoing]) -> list[Message]:
        """An app that pushes to its nodes one by one, and polls, is likely to be asynchronous."""
        follower, one_by_one = self.follower, len({message.push for message in messages}) > 1
        if self.polls and one_by_one:
            follower.run.tell_once("warning", _ASYNCHRONOUS)
        elif (self.polls and len(messages) > 1) or (one_by_one and not self.strategy):
            follower.run.tell_once("note", _TOGETHER)
        return follower.exchange(messages)

    def disconnect(self) -> None:
        """Let the clients' scripts go on after `start_client`, and wait for their ends."""
        if nodes := [node_id(partition) for partition in sorted(self.partitions.connected)]:
            messages = [Message(RecordDict(), node, DISCONNECT) for node in nodes]
            sent = outgoing(messages, _SCRIPT_END_S)
            Exchange(self.follower.run, self.partitions, sent, "")
            self.partitions.connected.clear()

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
        observer: Observer | None = None,
    ) -> Run:
        """The run is recorded in the next folder, or else by `observer`."""
        session = replace(self.session, fleet=override(self.session.fleet, coding))
        shards, seed = session.fleet.shards, session.fleet.training.seed
        run_config = to_text(dict(session.run_config))
        job = wire.Job(wire.APP, seed, shards, run_config=run_config, run=self._token)
        changeable = (item for item in session.run_config.items() if "round" not in item[0])
        tuning = {f"run config {key}": value for key, value in changeable}
        identity = {"strategy": title, "shards": shards, "seed": seed}
        app = Subject(title, job, ShardStore(), "repetition", identity, tuning, ())
        channel = _Stoppable(session.devices.connect(None), lambda: self._stopping)
        if session.fleet.with_data:
            data = self._device_data(channel)
            job, tuning = job._replace(data="{}"), tuning | data.editions()
            app = replace(
                app, job=job, store=ShardStore(on_devices=data), tuning=tuning, notes=data.notes()
            )
        if observer:
            return Run(app, channel, session, rounds, None, [observer])
        return Run(app, channel, session, rounds, session.folders.claim(session.fleet))

    def _device_data(self, channel: Channel) -> DeviceData:
        """The devices are asked once, so that all of an app's runs see the same data."""
        if not self._data:
            data = DeviceData(self.session.fleet, channel, None, self.session.devices.memory)
            data.survey(self.session.observer, self.session.devices.wait_s)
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
        self.silence_s, self.carries_data = channel.silence_s, channel.carries_data
        self._channel, self._stopping = channel, stopping

    def send(self, peer: str, message: wire.Message) -> None:
        self._channel.send(peer, message)

    def receive(self) -> Iterable[tuple[str, wire.Incoming]]:
        if self._stopping():
            raise RunError("the run has ended")
        return self._channel.receive()
