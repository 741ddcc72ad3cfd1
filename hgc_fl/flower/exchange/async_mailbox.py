"""`push_messages` and `pull_messages` as on a SuperLink: neither waits for the nodes' work."""

import threading
import time
from collections.abc import Collection, Iterable, Sequence
from itertools import takewhile
from typing import Protocol

from flwr.app import Message

from device_agents.compute.partition.records import DEFAULT_TTL
from hgc_fl.flower.exchange.dispatcher import Dispatcher
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.training.loop import Run

_PULL_WAIT_S = 0.05
"""A pull that has nothing to return waits this long for a reply, so that polling costs no core."""
_YIELD_S = 0.001
"""The pause in which another thread can take the exchange lock."""


class PushTracker(Protocol):
    """Knows the run, and the round, to which pushed messages and their replies belong."""

    @property
    def run(self) -> Run: ...

    def note_pushed(self, messages: Sequence[OutgoingMessage]) -> None: ...

    def note_replies(self, replies: Sequence[Message]) -> None: ...


class AsyncMailbox:
    """Keeps pushed messages running on a thread of its own, and their replies until pulled.

    That thread lives only while a message is unanswered. It uses the fleet only under
    `exchange_lock`, as every other thread does.
    """

    def __init__(self, dispatcher: Dispatcher, exchange_lock: threading.RLock) -> None:
        self._dispatcher, self._exchange_lock = dispatcher, exchange_lock
        self._tracker: PushTracker
        """That of the latest push. A run's messages are all answered before the next run begins."""
        self._changed = threading.Condition()
        self._pushed: list[Sequence[OutgoingMessage]] = []
        """The pushes that the dispatcher has not been given yet."""
        self._unanswered: dict[str, bool] = {}
        """For each message's id, whether the app has asked for its reply."""
        self._replies: dict[str, Message] = {}
        self._error: BaseException | None = None
        self._is_serving = False

    @property
    def is_in_use(self) -> bool:
        """Whether any message is unanswered."""
        return bool(self._unanswered)

    def push(self, messages: Sequence[OutgoingMessage], tracker: PushTracker) -> list[str]:
        """Have messages sent, in `tracker`'s run, once their nodes are free. Return their ids."""
        with self._changed:
            self._raise_any_error()
            self._tracker = tracker
            self._pushed.append(messages)
            self._unanswered |= {message.id: False for message in messages}
            if not self._is_serving:
                self._is_serving = True
                threading.Thread(target=self._serve, name="hgc-pushed", daemon=True).start()
        return [message.id for message in messages]

    def pull(self, ids: Sequence[str]) -> list[Message]:
        """Return the replies to these messages that have come, in their order, each only once."""
        wanted = set(ids)
        with self._changed:
            awaited = wanted & self._unanswered.keys()
            self._unanswered |= dict.fromkeys(awaited, True)
            if awaited:
                self._changed.wait_for(
                    lambda: self._error or not wanted.isdisjoint(self._replies), _PULL_WAIT_S
                )
            self._raise_any_error()
            return [self._replies.pop(id_) for id_ in list(self._replies) if id_ in wanted]

    def finish(self, nodes: Collection[int] | None = None) -> None:
        """Wait until the messages that were pushed to these nodes, or to any, are answered.

        Those to other nodes are started, so that they run beside whatever follows.
        """
        with self._exchange_lock:
            self._hand_over()
            if self.is_in_use:
                self._dispatcher.start_ready(self._tracker.run)
            while any(nodes is None or m.node in nodes for m in self._dispatcher.unanswered):
                self._raise_any_error()
                self._advance()

    def flush(self) -> None:
        """Wait for the messages whose replies were never asked for, and give up the others.

        An app that has polled for a reply and gone on has done without it. One that has never asked
        may count on what the message does.
        """
        with self._exchange_lock:
            self._hand_over()
            with self._changed:
                abandoned = {id_ for id_, was_pulled in self._unanswered.items() if was_pulled}
            self._store(self._dispatcher.drop(abandoned))
            self.finish()
            self._raise_any_error()

    def clear(self) -> None:
        """Give up every unanswered message and forget any error, since their run has ended."""
        with self._exchange_lock, self._changed:
            self._dispatcher.add(message for messages in self._pushed for message in messages)
            self._pushed, self._error = [], None
            self._store(self._dispatcher.drop(set(self._unanswered)))

    def _serve(self) -> None:
        """Keep the messages going until all are answered, or an error has ended the run."""
        while True:
            with self._exchange_lock:
                with self._changed:
                    if self._error or not self._unanswered:
                        self._is_serving = False
                        return
                try:
                    self._advance()
                except BaseException as error:
                    with self._changed:
                        self._error = error
                        self._changed.notify_all()
            time.sleep(_YIELD_S)

    def _advance(self) -> None:
        """Give the fleet the new messages, wait a moment, and keep the replies that have come."""
        self._hand_over()
        if replies := self._dispatcher.advance(self._tracker.run):
            self._tracker.note_replies(replies)
            self._store(replies)

    def _hand_over(self) -> None:
        """Give the latest pushes to the tracker of rounds and to the dispatcher."""
        with self._changed:
            pushed, self._pushed = self._pushed, []
        for messages in pushed:
            self._dispatcher.add(messages)
        for messages in pushed:
            self._tracker.note_pushed(messages)

    def _store(self, replies: Iterable[Message]) -> None:
        """Keep replies until they are pulled or expire, and wake the threads that wait for one."""
        with self._changed:
            for id_ in list(takewhile(self._has_expired, self._replies)):
                del self._replies[id_]
            for reply in replies:
                self._replies[reply.metadata.reply_to_message_id] = reply
                del self._unanswered[reply.metadata.reply_to_message_id]
            self._changed.notify_all()

    def _has_expired(self, id_: str) -> bool:
        """Say whether the reply to a message has lain here, unpulled, for too long."""
        about = self._replies[id_].metadata
        return time.time() > about.created_at + max(about.ttl, DEFAULT_TTL)

    def _raise_any_error(self) -> None:
        if self._error:
            raise self._error
