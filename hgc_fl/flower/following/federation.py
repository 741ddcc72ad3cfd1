"""The state behind a grid: the partitions, the queued messages, and the current run."""

import json
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from flwr.app import Message, RecordDict

from device_agents.compute.app_messages import DISCONNECT
from device_agents.compute.app_project import to_text
from device_agents.compute.partition.records import node_id
from device_agents.protocol import messages as wire
from device_agents.wording import for_count, plural
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.reading import override
from hgc_fl.flower.exchange.async_mailbox import AsyncMailbox, PushTracker
from hgc_fl.flower.exchange.dispatcher import Dispatcher
from hgc_fl.flower.exchange.exchange import Exchange
from hgc_fl.flower.exchange.mailbox import Mailbox
from hgc_fl.flower.exchange.outgoing import OutgoingMessage, to_outgoing
from hgc_fl.flower.exchange.partitions import Partitions
from hgc_fl.flower.exchange.quorum import QuorumState
from hgc_fl.flower.following.custom_loop import CustomLoopTracker
from hgc_fl.records.events import Observer
from hgc_fl.server.channel import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.training.loop import Run, Subject
from hgc_fl.training.session import Session

_SCRIPT_END_S = 600.0
"""How long a client's script may go on after its `start_client` has returned."""

_RUNS_SYNCHRONOUSLY = (
    "pull_messages waits for all that has been pushed, since {}; an asynchronous app then runs "
    "synchronously, and slow nodes give as many replies as fast ones"
)


class RoundTracker(PushTracker, Protocol):
    """Knows which round the ServerApp's messages belong to, and records those rounds.

    A grid sees only messages. `StrategyTracker` finds the rounds from the calls of a strategy's
    methods, and `CustomLoopTracker` guesses them from the messages.
    """

    def exchange(self, messages: Sequence[OutgoingMessage]) -> list[Message]:
        """Send at most one message to each partition, as part of a round. Return the replies."""


class Federation:
    """Connects one ServerApp to the fleet. It may start several runs, one after another."""

    def __init__(self, session: Session, run_id: int) -> None:
        """Set up the partitions of the session's fleet. No run starts until a message is sent."""
        self.original_session = session
        """The session as it was given. In `session`, data on the devices sets the number of shards.
        """
        if sources := session.fleet.with_data:  # Each device's data is one partition.
            session = replace(session, fleet=override(session.fleet, {"shards": sources}))
        self.session = session
        self._data: DeviceData | None = None
        self.partitions = Partitions(run_id)
        self.mailbox = Mailbox(self._exchange)
        self._pushed = AsyncMailbox(Dispatcher(self.partitions), self.mailbox.exchange_lock)
        self.strategy_tracker: RoundTracker | None = None
        """The tracker of the strategy that is running, if one is."""
        self._custom_loop: CustomLoopTracker | None = None
        self._run_token = secrets.token_hex(8)
        self._stopping: BaseException | None = None
        self._disconnected_session: int | None = None

    @property
    def tracker(self) -> RoundTracker:
        """What records the rounds: the running strategy's tracker, or one for the app's loop."""
        if self.strategy_tracker:
            return self.strategy_tracker
        if not self._custom_loop:
            self._custom_loop = CustomLoopTracker(
                self.session.folders, self.partitions, self.new_run
            )
        return self._custom_loop

    def send_and_receive(
        self, messages: Iterable[Message], timeout_s: float | None
    ) -> Iterable[Message]:
        """Send messages, after any that are queued for the same nodes, and return their replies.

        A partition that computes for more than `timeout_s` gives no reply. With None, only each
        message's time to live limits it.
        """
        if not (sent := to_outgoing(messages, timeout_s)):
            return []
        return self.mailbox.pull(self.mailbox.push(sent))

    def push(self, messages: Iterable[Message]) -> list[str]:
        """Have messages sent, and return their ids without waiting for any reply.

        Where work cannot outlive its round, they are only queued until a reply is pulled.
        """
        if not (sent := to_outgoing(messages, None)):
            return []
        if self._pushed.is_in_use:
            return self._pushed.push(sent, self.tracker)
        with self.mailbox.exchange_lock:
            run = self.tracker.run
            if obstacle := run.coordinator.why_no_calls:
                run.tell_once("warning", _RUNS_SYNCHRONOUSLY.format(obstacle), key="synchronous")
        return self.mailbox.push(sent) if obstacle else self._pushed.push(sent, self.tracker)

    def pull(self, ids: Iterable[str]) -> list[Message]:
        """Return the replies to these messages that have come. Only queued ones are waited for."""
        wanted = list(ids)
        queued = self.mailbox.pull(wanted) if self.mailbox.has_any(wanted) else []
        return queued + self._pushed.pull(wanted)

    def flush(self) -> None:
        """Wait for the messages that were pushed, if their replies were never asked for."""
        self._pushed.flush()
        self.mailbox.flush()

    def _exchange(self, messages: Sequence[OutgoingMessage]) -> list[Message]:
        """Send a batch of messages as part of the current round, and return the replies.

        Messages that were pushed to the same nodes are run first.
        """
        self._pushed.finish({message.node for message in messages})
        return self.tracker.exchange(messages)

    def disconnect_scripts(self) -> None:
        """Make `start_client` return in each client's script, once in each session.

        This waits until the scripts have ended, or have called `start_client` again.
        """
        clients = self.partitions.clients
        if clients.connected and clients.session != self._disconnected_session:
            self._disconnected_session = clients.session
            nodes = map(node_id, sorted(clients.connected))
            messages = [Message(RecordDict(), node, DISCONNECT) for node in nodes]
            sent = to_outgoing(messages, _SCRIPT_END_S)
            Exchange(self.tracker.run, self.partitions, sent, "", QuorumState())

    def interrupt(self) -> None:
        """Have the exchange that another thread is running, or its next, end as at Ctrl-C."""
        self._stopping = KeyboardInterrupt()

    def require_nodes(self, wanted: int, what: str) -> None:
        """Raise `InputError` if the app needs `wanted` nodes, and there are fewer partitions.

        Flower would wait for them for ever. `what` names the app's setting, for the message.
        """
        if wanted > (shards := self.session.fleet.shards):
            raise InputError(
                f"{what} is {wanted}, but there {for_count(shards, 'is', 'are')} "
                f"{plural(shards, 'shard')}, and so {plural(shards, 'node')}; "
                "lower it, or raise `shards` in [training], or give more devices `data`"
            )

    def new_run(
        self,
        title: str,
        rounds: int,
        coding: Mapping[str, object],
        observer: Observer | None = None,
    ) -> Run:
        """Return a new run of the app on the fleet, which has not been started.

        `title` names the strategy. `rounds` is how many it will run, or 0 if that is not known, and
        `coding` overrides keys of the fleet file. The run's events go to `observer` if one is
        given, and otherwise to the next run folder.
        """
        session = replace(self.session, fleet=override(self.session.fleet, coding))
        shards, seed = session.fleet.shards, session.fleet.training.seed
        run_config = to_text(dict(session.run_config))
        job = wire.Job(wire.APP, seed, shards, run_config=run_config, run=self._run_token)
        identity, tuning = {"strategy": title, "shards": shards, "seed": seed}, _tuning_of(session)
        lasting = self.partitions.pins, self.partitions.clients.restarted
        app = Subject(title, job, ShardStore(), "repetition", identity, tuning, (), *lasting)
        channel = _StoppableChannel(session.devices.connect(None), lambda: self._stopping)
        if session.fleet.with_data:
            data = self._device_data(channel)
            job, tuning = job._replace(data="{}"), tuning | data.data_digests()
            app = replace(
                app, job=job, store=ShardStore(on_devices=data), tuning=tuning, notes=data.notes()
            )
        if observer:
            return Run(app, channel, session, rounds, None, [observer])
        return Run(app, channel, session, rounds, session.folders.claim(session.fleet))

    def _device_data(self, channel: Channel) -> DeviceData:
        """Return the survey of the data that lives on the devices.

        The devices are asked only once, so that all of an app's runs see the same data.
        """
        if not self._data:
            data = DeviceData(self.session.fleet, channel, None, self.session.devices.memory)
            data.survey(self.session.observer, self.session.devices.wait_s)
            self._data = data
        return self._data

    def end_custom_loop(self, error: BaseException | None = None, last: bool = False) -> None:
        """End the run that records messages sent outside any strategy, if there is such a run.

        `error` is what ended it, if anything. `last` says that the ServerApp itself is ending.
        """
        if loop := self._custom_loop:
            self._custom_loop = None
            self.end_when_idle(lambda: loop.end(error, last))

    def end_when_idle(self, end: Callable[[], None]) -> None:
        """Abort any exchange that another thread is running, and then call `end` to end the run.

        A thread may still be in an exchange after Ctrl-C. The mailbox is usable again afterwards.
        """
        self._stopping = RunError("the run has ended")
        with self.mailbox.exchange_lock:
            self._stopping = None
            try:
                end()
            finally:
                self.mailbox.clear_failure()
                self._pushed.clear()


def _tuning_of(session: Session) -> dict[str, Any]:
    """Return the settings that reach an app, and that a resumed run may change with a warning."""
    fleet, server = session.fleet, session.devices.conditions.get("server")
    found = {f"run config {key}": value for key, value in session.run_config.items()}
    found |= {"--server": server, "node-config": fleet.training.node_config}
    found |= {f"node-config of {d}": b.node_config for d, b in fleet.boards.items() if b.data}
    return dict(json.loads(json.dumps(found, default=repr)))


class _StoppableChannel:
    """A channel whose `receive` raises the error that `stopping()` gives, if it gives one.

    That is how one thread aborts another thread's exchange.
    """

    def __init__(self, channel: Channel, stopping: Callable[[], BaseException | None]) -> None:
        self.silence_s, self.carries_data = channel.silence_s, channel.carries_data
        self._channel, self._stopping = channel, stopping

    def round_trip_s(self, peer: str) -> float:
        return self._channel.round_trip_s(peer)

    def send(self, peer: str, message: wire.Message) -> None:
        self._channel.send(peer, message)

    def receive(self) -> Iterable[tuple[str, wire.Incoming]]:
        """Return what the gateways have sent, unless the run is being stopped."""
        if error := self._stopping():
            raise error
        return self._channel.receive()
