"""Queues messages until a reply is wanted, so that many become one exchange."""

import threading
from collections.abc import Callable, Iterable, Sequence

from flwr.app import Message

from hgc_fl.flower.exchange.outgoing import OutgoingMessage

_QUIET_S = 0.02
"""If nothing has been pushed for this long, the other threads are taken to be done."""
_WAIT_FOR_EXPECTED_S = 1.0


class Mailbox:
    """A thread-safe queue of messages to the partitions, and of their replies.

    The first thread that needs a reply runs one exchange for all threads' messages.
    """

    def __init__(self, exchange: Callable[[Sequence[OutgoingMessage]], Iterable[Message]]) -> None:
        """Start with an empty queue.

        `exchange` is the function that sends at most one message to each node, and returns the
        replies.
        """
        self.expected_messages = 0
        """How many messages other threads are known to be about to push."""
        self.error: BaseException | None = None
        """The exception that ended an exchange. It is kept, since Flower's older API would take it
        for one client's failure and go on.
        """
        self.exchange_lock = threading.RLock()
        """Held by the thread that is running an exchange."""
        self._exchange = exchange
        self._changed = threading.Condition()
        self._pending: dict[str, OutgoingMessage] = {}
        self._replies: dict[str, Message] = {}
        self._unpulled: set[str] = set()
        self._creating_thread = threading.get_ident()

    def push(self, messages: Sequence[OutgoingMessage]) -> list[str]:
        """Queue messages without sending them, and return their ids."""
        with self._changed:
            self._pending.update((message.id, message) for message in messages)
            self._unpulled.update(message.id for message in messages)
            self._changed.notify()
        return [message.id for message in messages]

    def has_any(self, ids: Iterable[str]) -> bool:
        """Say whether any of these messages has been queued here, and its reply not yet pulled."""
        return any(id_ in self._unpulled for id_ in ids)

    def pull(self, ids: Iterable[str]) -> list[Message]:
        """Wait for the messages with these ids, and return their replies, each only once."""
        wanted = list(ids)
        with self.exchange_lock:
            self._send_until_answered(wanted)
            self._unpulled.difference_update(wanted)
            return [self._replies.pop(id_) for id_ in wanted if id_ in self._replies]

    def flush(self) -> None:
        """Send all queued messages and wait for them, although nobody has asked for the replies."""
        with self.exchange_lock:
            self._send_until_answered(list(self._pending))

    def clear_failure(self) -> None:
        """If an exchange has failed, forget its error and drop the queued messages."""
        with self._changed:
            if self.error:
                self.error, self.expected_messages = None, 0
                self._pending.clear()

    def _send_until_answered(self, ids: Sequence[str]) -> None:
        """Run exchanges until none of these messages is queued. Raise any exchange's error."""
        while not self.error and any(id_ in self._pending for id_ in ids):
            try:
                replies = self._exchange(self._take_batch())
            except BaseException as error:
                self.error = error
                raise
            self._replies.update((r.metadata.reply_to_message_id, r) for r in replies)
        if self.error:
            raise self.error

    def _take_batch(self) -> list[OutgoingMessage]:
        """Remove and return the oldest queued message to each node.

        First wait briefly for other threads to push theirs, so that all go in one exchange.
        """
        with self._changed:
            if self.expected_messages:
                self._changed.wait_for(
                    lambda: len(self._pending) >= self.expected_messages, _WAIT_FOR_EXPECTED_S
                )
            elif threading.get_ident() != self._creating_thread:
                while self._changed.wait(_QUIET_S):
                    pass
            self.expected_messages = 0
            first = {message.node: message for message in reversed(self._pending.values())}
            return [
                self._pending.pop(m.id) for m in list(self._pending.values()) if first[m.node] is m
            ]
