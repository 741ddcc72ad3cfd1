"""The replies to a wrapped strategy's training, which are a sum if nobody else reads them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from hgc_fl.flower.compat import weighted_metrics
from hgc_fl.flower.exchange.exchange import Exchange


class _ReadsArrays(BaseException):
    """It passes the `except Exception` of a metrics function."""


class _Summed(Array):
    """Stands for a reply's array that has gone into the sum."""

    def __init__(self, like: Array) -> None:
        vars(self).update(dtype=like.dtype, shape=like.shape, stype=like.stype)

    @property
    def data(self) -> NoReturn:  # type: ignore[override]
        raise _ReadsArrays


class SummedReplies(Sequence[Message]):
    """The messages are sent when their replies are first wanted.

    If `aggregate` is first, it asks for a sum. Any other reader gets single replies.
    """

    def __init__(self, exchange: Callable[[bool], Exchange]) -> None:
        self._exchange = exchange
        self._sent = False
        self._replies: list[Message] | None = None

    def __len__(self) -> int:
        return len(self._single())

    def __getitem__(self, index: Any) -> Any:
        return self._single()[index]

    def __add__(self, other: Iterable[Message]) -> list[Message]:
        return [*self, *other]

    def __radd__(self, other: Iterable[Message]) -> list[Message]:
        return [*other, *self]

    def send(self) -> None:
        """Send the messages, if nobody has wanted their replies."""
        if not self._sent:
            self._single()

    def aggregate(
        self, strategy: object, aggregate: Callable[[list[Message]], Any], weight_key: str
    ) -> Any:
        """Give the strategy one reply with the weighted means, and the error replies."""
        if self._sent:
            return aggregate(self._single())
        self._sent, exchange = True, self._exchange(True)
        self._replies = replies = exchange.replies()
        if exchange.mean is not None:
            contents = [reply.content for reply in replies if reply.has_content()]
            try:
                if _alike(contents):
                    mean = _mean_reply(exchange, replies, contents, weight_key)
                    errors = [reply for reply in replies if reply.has_error()]
                    with _metrics_of_each(strategy, contents):
                        result = aggregate([mean, *errors])
                    self._replies = None
                    exchange.accept()
                    return result
                exchange.make_single("the replies differ in their metrics")
            except _ReadsArrays:
                exchange.make_single("train_metrics_aggr_fn reads the replies' arrays")
            self._replies = exchange.replies()
        exchange.accept()
        return aggregate(self._replies)

    def _single(self) -> list[Message]:
        if self._replies is None:
            # A reader that comes after the sum has been used gets the same work done again.
            exchange = self._exchange(False)
            if not self._sent:
                exchange.accept()
            self._sent, self._replies = True, exchange.replies()
        return self._replies


def _alike(contents: Sequence[RecordDict]) -> bool:
    records = (record for content in contents for record in content.metric_records.items())
    return len({(name, frozenset(record)) for name, record in records}) == 1


def _mean_reply(
    exchange: Exchange, replies: Sequence[Message], contents: list[RecordDict], weight_key: str
) -> Message:
    assert exchange.mean is not None
    name, (key,) = exchange.summed_record, contents[0].metric_records
    weight = int(exchange.weight) if exchange.weight.is_integer() else exchange.weight
    metrics = MetricRecord({**weighted_metrics(contents, weight_key), weight_key: weight})
    summed = ArrayRecord()  # Its constructor would copy, and so read, the arrays.
    summed.update({k: _Summed(array) for k, array in exchange.mean.items()})
    for content in contents:
        content[name] = summed
    node = next(reply.metadata.src_node_id for reply in replies if reply.has_content())
    first = next(message for message in exchange.messages if message.node == node)
    return first.reply(RecordDict({name: exchange.mean, key: metrics}))


@contextmanager
def _metrics_of_each(strategy: Any, contents: list[RecordDict]) -> Iterator[None]:
    """Show the strategy's own metrics function every partition, since it need not be a mean."""
    aggregate = getattr(strategy, "train_metrics_aggr_fn", None)
    if aggregate:
        strategy.train_metrics_aggr_fn = lambda _, key: aggregate(contents, key)
    try:
        yield
    finally:
        if aggregate:
            strategy.train_metrics_aggr_fn = aggregate
