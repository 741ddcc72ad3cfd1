"""Runs pushed messages one by one, as a SuperLink does, so each reply comes when it is ready."""

import time
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial

from flwr.app import Error, Message

from device_agents.compute.app_messages import EXPIRED, NODE_UNAVAILABLE
from device_agents.roles.round import Finished
from hgc_fl.flower.exchange.exchange import reply_to
from hgc_fl.flower.exchange.metrics import note_metrics
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.exchange.partitions import Partitions, answers_in, terms_of
from hgc_fl.server.calls import Call
from hgc_fl.training.loop import Run


@dataclass(eq=False)
class _Pushed:
    """A message that has no reply yet. It is running while its `call` owes a result."""

    message: OutgoingMessage
    at: float = field(default_factory=time.monotonic)
    call: Call | None = None

    @property
    def is_running(self) -> bool:
        return bool(self.call and self.call.owed)


class Dispatcher:
    """A queue of messages for each partition. It runs one at a time, in the order of their pushes.

    A message whose worker dies is run again elsewhere, from the same `context.state`.
    """

    def __init__(self, partitions: Partitions) -> None:
        self._partitions = partitions
        self._queues: dict[int, deque[_Pushed]] = {}
        self._replies: list[Message] = []

    @property
    def unanswered(self) -> list[OutgoingMessage]:
        """The messages that are queued or running."""
        return [pushed.message for queue in self._queues.values() for pushed in queue]

    def add(self, messages: Iterable[OutgoingMessage]) -> None:
        for message in messages:
            self._queues.setdefault(message.partition, deque()).append(_Pushed(message))

    def start_ready(self, run: Run) -> bool:
        """Start the messages that can start, and answer those that never will with an error.

        Return whether some must wait because no device that holds their partition is up.
        """
        coordinator = run.coordinator
        coordinator.begin_sum()
        waiting = [queue[0] for queue in self._queues.values() if not queue[0].is_running]
        shards = {pushed.message.partition for pushed in waiting} & coordinator.planned_shards
        startable = coordinator.reachable(shards, idle=True) - coordinator.calls.busy_shards
        for pushed in sorted(waiting, key=lambda pushed: pushed.at):
            if error := self._error_for(run, pushed):
                self._answer(pushed, pushed.message.reply(self._partitions.run_id, error))
            elif pushed.message.partition in startable:
                self._start(run, pushed)
                startable = coordinator.reachable(startable, idle=True)
        return coordinator.reachable(shards) != shards

    def advance(self, run: Run) -> list[Message]:
        """Start the messages that can start, wait a moment, and return the replies that have come.

        Raise `RunError` if too few devices are up for `patience-s`, as any round would.
        """
        needs_plan = self.start_ready(run)
        if not self._replies and self._queues:
            oldest = min((queue[0] for queue in self._queues.values()), key=lambda p: p.at)
            kind = oldest.message.instruction.message_type
            timeout_s = self._partitions.timeout_s([oldest.message])
            run.coordinator.wait(kind, oldest.at, timeout_s, needs_plan)
        replies, self._replies = self._replies, []
        return replies

    def drop(self, ids: Collection[str]) -> list[Message]:
        """Give up the messages with these ids, and return an error reply to each."""
        error = Error(EXPIRED, "the run ended before this message was answered")
        dropped = [p for queue in self._queues.values() for p in queue if p.message.id in ids]
        for pushed in dropped:
            self._answer(pushed, pushed.message.reply(self._partitions.run_id, error))
        replies, self._replies = self._replies, []
        return replies

    def _error_for(self, run: Run, pushed: _Pushed) -> Error | None:
        """Return the error that a SuperLink would reply to a message that has not started, if any.

        That is so after its time to live, and if the plan has left its partition out.
        """
        message = pushed.message
        if time.monotonic() - pushed.at > message.instruction.ttl:
            return Error(EXPIRED, "the message's time to live ran out")
        if message.partition in run.coordinator.planned_shards:
            return None
        if 0 <= message.partition < run.fleet.shards:
            run.tally.add_missing([run.coordinator.device_of(message.partition)])
        return Error(NODE_UNAVAILABLE, f"no device can run node {message.node}")

    def _start(self, run: Run, pushed: _Pushed) -> None:
        """Send a message to the fleet, with its partition's present `context.state`."""
        partitions = self._partitions
        terms = terms_of(run.fleet, "num-examples")
        work, layout = partitions.work_for(run, [pushed.message], partitions.states, terms, ())
        pushed.call = run.coordinator.start(work, layout, partial(self._receive, run, pushed))

    def _receive(self, run: Run, pushed: _Pushed, result: Finished) -> None:
        """Commit a partition's answer, and keep its reply, unless the message has been dropped."""
        message, answers = pushed.message, answers_in(result.sum)
        self._partitions.accept(run, [message], answers)
        if pushed in self._queues.get(message.partition, ()):
            reply = reply_to(message, answers.of[message.partition], self._partitions.run_id)
            assert reply  # Only `send_and_receive` has a timeout, after which there is none.
            if reply.has_content():
                note_metrics(run, message, reply.content)
            self._answer(pushed, reply)

    def _answer(self, pushed: _Pushed, reply: Message) -> None:
        """Take a message out of its queue, and keep its reply for `advance` to return."""
        queue = self._queues[pushed.message.partition]
        queue.remove(pushed)
        if not queue:
            del self._queues[pushed.message.partition]
        self._replies.append(reply)
