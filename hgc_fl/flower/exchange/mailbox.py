"""Keeps pushed messages until a reply is wanted, so that many become one exchange."""

import threading
from collections.abc import Callable, Iterable, Sequence

from flwr.app import Message

from hgc_fl.flower.exchange.outgoing import Outgoing

_QUIET_S = 0.02
_EXPECTED_S = 1.0


class Mailbox:
    """Any thread may call it. One at a time does an exchange, for all of them."""

    def __init__(self, exchange: Callable[[Sequence[Outgoing]], Iterable[Message]]) -> None:
        self.expected = 0
        """How many messages other threads are known to be about to push."""
        self.error: BaseException | None = None
        """What ended an exchange. Flower's older API would take it for a client's failure."""
        self.turn = threading.RLock()
        self._exchange = exchange
        self._changed = threading.Condition()
        self._pending: dict[str, Outgoing] = {}
        self._replies: dict[str, Message] = {}
        self._owner = threading.get_ident()

    def push(self, messages: Sequence[Outgoing]) -> list[str]:
        with self._changed:
            self._pending.update((message.id, message) for message in messages)
            self._changed.notify()
        return [message.id for message in messages]

    def pull(self, ids: Iterable[str]) -> list[Message]:
        """Return the replies that have not been pulled before, after waiting for them."""
        wanted = list(ids)
        with self.turn:
            self._send(wanted)
            return [self._replies.pop(id_) for id_ in wanted if id_ in self._replies]

    def flush(self) -> None:
        """Send what has been pushed, although nobody has asked for its replies."""
        with self.turn:
            self._send(list(self._pending))

    def recover(self) -> None:
        """Forget a failed exchange, if there was one, and the messages that it has left."""
        with self._changed:
            if self.error:
                self.error, self.expected = None, 0
                self._pending.clear()

    def _send(self, ids: Sequence[str]) -> None:
        while not self.error and any(id_ in self._pending for id_ in ids):
            try:
                replies = self._exchange(self._take())
            except BaseException as error:
                self.error = error
                raise
            self._replies.update((r.metadata.reply_to_message_id, r) for r in replies)
        if self.error:
            raise self.error

    def _take(self) -> list[Outgoing]:
        """Return each node's first message, once the other threads have pushed theirs."""
        with self._changed:
            if self.expected:
                self._changed.wait_for(lambda: len(self._pending) >= self.expected, _EXPECTED_S)
            elif threading.get_ident() != self._owner:
                while self._changed.wait(_QUIET_S):
                    pass
            self.expected = 0
            first = {message.node: message for message in reversed(self._pending.values())}
            return [
                self._pending.pop(m.id) for m in list(self._pending.values()) if first[m.node] is m
            ]
