"""What following a strategy means under both of Flower's APIs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import Array, Message

from device_agents.protocol.capabilities import Capability
from hgc_fl.flower.exchange.exchange import Averaging, Exchange, tell_single_replies
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.patching import hooked
from hgc_fl.flower.following.progress import StrategyRun
from hgc_fl.flower.following.replies import ReplyReading, is_weighted_mean
from hgc_fl.flower.following.wrapping import Wrapping
from hgc_fl.training.loop import Run

_ALWAYS_THE_MEAN = (
    "in every round, {} returned the weighted mean of the updates; if it reads them for nothing "
    "else, pass averages=True to CodedStrategy, and the gateways will sum them"
)
_COULD_READ = (
    "the app could read their arrays, and under move-partitions = false none is sent twice"
)
_MORE_THAN_THE_MEAN = (
    "{} has averages=True, but {}, and in a sum each reply's arrays hold the mean of all; its "
    "result may differ from Flower's, so leave averages=True out"
)


class Following:
    """While it is `active`, the strategy's `steps` go through its methods of the same names."""

    steps: Sequence[str] = ()
    weight_key = "num-examples"

    def __init__(
        self, federation: Federation, strategy: Any, wrapping: Wrapping | None, own_loop: bool
    ) -> None:
        self.federation, self.strategy, self.wrapping = federation, strategy, wrapping
        coding = wrapping.coding if wrapping else {}
        self.progress = StrategyRun(federation, strategy, coding, own_loop)
        self.averaging = Averaging()
        self.unproven = bool(wrapping and (wrapping.own_aggregation or own_loop))
        """Whether code of the user's could read the replies' arrays, and has not been watched."""
        self.configured = False
        """Whether the messages that come now are those of a round's training."""
        self.readings: list[ReplyReading] = []
        """Those of this round."""
        self._always_the_mean: bool | None = None
        self._name = type(strategy).__name__

    @property
    def run(self) -> Run:
        return self.progress.run

    @contextmanager
    def active(self) -> Iterator[None]:
        federation, error = self.federation, None
        federation.mailbox.flush()
        federation.strategy = self
        try:
            with hooked(self.strategy, {name: getattr(self, name) for name in self.steps}):
                yield
            federation.mailbox.flush()
            self.progress.finish_round()
            federation.disconnect()
            if self._always_the_mean and self.averaging.given_up:
                self.run.tell_once("note", _ALWAYS_THE_MEAN.format(self._name))
        except BaseException as raised:
            error = raised
            raise
        finally:
            federation.strategy = None
            federation.settle(lambda: self.progress.end(error))

    def begin_round(self) -> None:
        if self.readings and self.run.moves_partitions:
            self.unproven = False
        self.readings = []
        self.progress.next_round()

    def exchange(self, messages: Sequence[Outgoing]) -> list[Message]:
        partitions, wrapping = self.federation.partitions, self.wrapping
        training = self.configured and all(message.category == "train" for message in messages)
        if wrapping and training and wrapping.needs_each:
            tell_single_replies(self.run, wrapping.needs_each)
        averaging = self.averaging if wrapping and training and not wrapping.needs_each else None
        # Agents of the first release can do nothing but sum.
        trial = (
            self.unproven and not self._promises and Capability.ATTACHMENTS in self.run.capabilities
        )
        if trial and averaging and not (self.run.moves_partitions or self._aggregates):
            tell_single_replies(self.run, _COULD_READ)
        exchange = Exchange(self.run, partitions, messages, self.weight_key, averaging, trial)
        if averaging:
            self.readings.append(ReplyReading(exchange, self.federation.mailbox.turn))
        return exchange.replies

    def aggregate(self, call: Callable[[], Any], arrays_in: Callable[[Any], list[Array]]) -> Any:
        """Call the strategy's aggregation of the training, and see what it does with the arrays."""
        self.configured, readings = False, self.readings
        for reading in readings:
            reading.promised = self._promises
        try:
            result = call()
        finally:
            for reading in readings:
                reading.promised = False
        if self._promises:
            self._check_promise()
        elif self._aggregates and readings:
            self._advise(arrays_in(result))
        return result

    @property
    def _promises(self) -> bool:
        return bool(self.wrapping and self.wrapping.averages)

    @property
    def _aggregates(self) -> bool:
        return bool(self.wrapping and self.wrapping.own_aggregation)

    def _check_promise(self) -> None:
        for reading in (reading for reading in self.readings if reading.gave_mean):
            if reading.averaged or reading.exchange.mean is None:
                self.averaging.given_up, what = True, "reads the updates beside averaging them"
            elif len(reading.readers) < len(reading.exchange.weights):
                what = "reads only some of the updates"
            else:
                continue
            self.run.tell_once("warning", _MORE_THAN_THE_MEAN.format(self._name, what))

    def _advise(self, result: list[Array]) -> None:
        """Name `averages=True` only after seeing the mean, and where following it is safe."""
        readings = self.readings
        averaged, read = any(r.averaged for r in readings), any(r.readers for r in readings)
        if read and self._always_the_mean is not False:
            self._always_the_mean = not averaged and is_weighted_mean(result, readings)
        elif self.unproven and not self.averaging.given_up:
            later = "in its first round" if self.run.moves_partitions else "throughout"
            text = (
                f"CodedStrategy uses single replies {later}, since {self._name} aggregates itself"
            )
            if averaged and is_weighted_mean(result, readings):
                text += "; it returned their weighted mean, so averages=True can sum every round"
            self.run.tell_once("note", text, key="own aggregation")
