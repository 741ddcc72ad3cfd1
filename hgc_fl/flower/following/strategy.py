"""What following a strategy means under both of Flower's APIs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import Message

from hgc_fl.flower.exchange.exchange import Exchange
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.progress import StrategyRun
from hgc_fl.flower.following.wrapping import Wrapping
from hgc_fl.flower.resuming.fields import Temporary
from hgc_fl.training.loop import Run


class Following:
    """While it is `active`, its methods that are named in `steps` stand in for the strategy's."""

    steps: Sequence[str] = ()
    weight_key = "num-examples"

    def __init__(
        self, federation: Federation, strategy: Any, wrapping: Wrapping | None, own_loop: bool
    ) -> None:
        self.federation, self.strategy, self.wrapping = federation, strategy, wrapping
        coding = wrapping.coding if wrapping else {}
        self.progress = StrategyRun(federation, strategy, coding, own_loop)
        self.own = {name: getattr(strategy, name) for name in self.steps}
        """The strategy's own methods."""

    @property
    def run(self) -> Run:
        return self.progress.run

    @contextmanager
    def active(self) -> Iterator[None]:
        federation, error = self.federation, None
        federation.mailbox.flush()
        federation.strategy = self
        try:
            with replaced(self.strategy, {name: getattr(self, name) for name in self.steps}):
                yield
        except BaseException as raised:
            error = raised
            raise
        finally:
            federation.strategy = None
            federation.settle(lambda: self.progress.end(error))

    def send(self, messages: list[Outgoing]) -> Iterable[Message] | None:
        return None

    def exchange(self, messages: Sequence[Outgoing]) -> Iterable[Message]:
        exchange = Exchange(self.run, self.federation.partitions, messages, None, self.weight_key)
        exchange.accept()
        return exchange.replies()


@contextmanager
def replaced(thing: object, methods: Mapping[str, Callable[..., Any]]) -> Iterator[None]:
    """Give one object other methods for a while. Its class does not change."""
    attributes = vars(thing)
    before = {name: attributes[name] for name in methods if name in attributes}
    attributes.update({name: Temporary(method) for name, method in methods.items()})
    try:
        yield
    finally:
        for name in methods:
            attributes.pop(name, None)
        attributes.update(before)
