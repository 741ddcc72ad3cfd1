"""The part of tracking a strategy that is the same under both of Flower's APIs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import Array, Message

from device_agents.protocol.capabilities import Capability
from hgc_fl.flower.exchange.exchange import Exchange, SummingState, tell_single_replies
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.exchange.quorum import QuorumState
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.patching import hooked_methods
from hgc_fl.flower.following.progress import StrategyRun
from hgc_fl.flower.following.replies import ReplyAccess, is_weighted_mean
from hgc_fl.flower.following.wrapping import WrapperSettings, no_estimates_reason
from hgc_fl.training.loop import Run

_SUGGEST_AVERAGES = (
    "in every round, {} returned the weighted mean of the updates; if it reads them for nothing "
    "else, pass averages=True to CodedStrategy, and the gateways will sum them"
)
_COULD_READ = (
    "the app's own code may read the replies' arrays, and move-partitions = false would not let "
    "them be computed again"
)
_PROMISE_BROKEN = (
    "{} has averages=True, but it {}. With that option each reply's arrays hold the mean of all "
    "replies, so the result may differ from Flower's; leave averages=True out"
)


class StrategyTracker:
    """The `RoundTracker` of a running strategy. It also decides when replies are summed.

    While the tracker is `active`, each method of the strategy that is named in `steps` is routed
    through the tracker's method of the same name, which gets the original as its first argument. A
    *replayed* round is one that was finished before `--resume`.
    """

    steps: Sequence[str] = ()
    weight_key = "num-examples"

    def __init__(
        self,
        federation: Federation,
        strategy: Any,
        wrapper: WrapperSettings | None,
        custom_loop: bool,
    ) -> None:
        """Prepare to record the rounds of `strategy`, and to sum its replies where that is safe.

        `wrapper` has the settings of `CodedStrategy`, and is None for an unwrapped strategy, whose
        replies are never summed. `custom_loop` says that the strategy has a `start` of its own.
        """
        self.federation, self.strategy, self.wrapper = federation, strategy, wrapper
        coding = wrapper.coding if wrapper else {}
        self.progress = StrategyRun(federation, strategy, coding, custom_loop)
        self.summing = SummingState()
        federation.partitions.quantizable.forget()
        self.quorum = QuorumState(refusal=no_estimates_reason(strategy))
        self.progress.state.watch("summing()", self.summing)
        self.has_user_code = bool(wrapper and (wrapper.custom_aggregation or custom_loop))
        """Whether code of the user's own gets the replies, and so may read their arrays."""
        self.in_training = False
        """Whether the strategy has configured a round's training, and not yet aggregated it."""
        self.accesses: list[ReplyAccess] = []
        """The record of who read the replies, for each of this round's training exchanges."""
        self._always_returned_mean: bool | None = None
        """Whether a custom aggregation has returned the mean whenever it read the arrays."""
        self._name = type(strategy).__name__

    @property
    def run(self) -> Run:
        """The strategy's run on the fleet, which starts on first use."""
        return self.progress.run

    @contextmanager
    def active(self) -> Iterator[None]:
        """Intercept the strategy's methods to record its rounds in this block, then end its run."""
        federation, error = self.federation, None
        federation.flush()
        federation.strategy_tracker = self
        try:
            with hooked_methods(self.strategy, {name: getattr(self, name) for name in self.steps}):
                yield
            federation.flush()
            self.progress.finish_round()
            federation.disconnect_scripts()
            if self._always_returned_mean and self.summing.given_up:
                self.run.tell_once("note", _SUGGEST_AVERAGES.format(self._name))
        except BaseException as raised:
            error = raised
            raise
        finally:
            federation.strategy_tracker = None
            federation.end_when_idle(lambda: self.progress.end(error))

    def begin_round(self) -> None:
        """Finish the current round, and begin the next."""
        self.accesses = []
        with self.federation.mailbox.exchange_lock:  # Pushed messages may be running.
            self.progress.next_round()

    def note_pushed(self, messages: Sequence[OutgoingMessage]) -> None:
        """Do nothing, since the strategy's own steps say when a round begins."""

    def note_replies(self, replies: Sequence[Message]) -> None:
        """Do nothing, since the strategy's own steps return a round's metrics."""

    def exchange(self, messages: Sequence[OutgoingMessage]) -> list[Message]:
        """Send messages and return the replies, summed on the way up where that is safe.

        Only training under `CodedStrategy` is summed, and only if the strategy needs no more than
        the mean. Code of the user's that might read the arrays first gets one round without a sum.
        """
        partitions, wrapper = self.federation.partitions, self.wrapper
        training = self.in_training and all(message.category == "train" for message in messages)
        if wrapper and training and wrapper.single_replies_reason:
            tell_single_replies(self.run, wrapper.single_replies_reason)
        summing = (
            self.summing if wrapper and training and not wrapper.single_replies_reason else None
        )
        # Unchecked code first gets single replies, but agents of release 0.1.0 can only sum.
        single_replies = (
            self._is_user_code_unchecked
            and not self._promises_mean
            and Capability.ATTACHMENTS in self.run.capabilities
        )
        if (
            single_replies
            and summing
            and not (self.run.moves_partitions or self._has_custom_aggregation)
        ):
            tell_single_replies(self.run, _COULD_READ)
        exchange = Exchange(
            self.run, partitions, messages, self.weight_key, self.quorum, summing, single_replies
        )
        if summing:
            summing.first_round = summing.first_round or self.progress.round
            self.accesses.append(ReplyAccess(exchange, self.federation.mailbox.exchange_lock))
        return exchange.replies

    def aggregate(
        self, aggregation: Callable[[], Any], arrays_in: Callable[[Any], list[Array]]
    ) -> Any:
        """Run the strategy's `aggregation` of the training replies, and return its result.

        Afterwards, warn if `averages=True` was a false promise, or suggest that option if it would
        be safe. `arrays_in` picks the new model out of the result.
        """
        self.in_training, accesses = False, self.accesses
        for access in accesses:
            access.mean_is_enough = self._promises_mean
        try:
            result = aggregation()
        finally:
            for access in accesses:
                access.mean_is_enough = False
        if self._promises_mean:
            self._check_promise()
        elif self._has_custom_aggregation and accesses:
            self._suggest_averages_option(arrays_in(result))
        return result

    @property
    def _is_user_code_unchecked(self) -> bool:
        """Whether the user's code must still get single replies, in case it reads their arrays.

        Sums may begin after one round in which it has not. That needs partitions that may run
        again, in case the code reads the arrays later after all.
        """
        was_watched = 0 < self.summing.first_round < self.progress.round
        return self.has_user_code and not (was_watched and self.run.moves_partitions)

    @property
    def _promises_mean(self) -> bool:
        """Whether the user has promised, by `averages=True`, that the mean is enough."""
        return bool(self.wrapper and self.wrapper.averages)

    @property
    def _has_custom_aggregation(self) -> bool:
        """Whether `CodedStrategy` wraps a strategy that aggregates with the user's own code."""
        return bool(self.wrapper and self.wrapper.custom_aggregation)

    def _check_promise(self) -> None:
        """Warn if a strategy with `averages=True` has needed more than the mean in this round.

        If it read them as well as calling Flower's averaging, summing also stops.
        """
        for access in (access for access in self.accesses if access.user_got_mean):
            if access.averaged or access.exchange.mean is None:
                self.summing.given_up, what = True, "reads the updates as well as averaging them"
            elif len(access.nodes_read) < len(access.exchange.weights):
                what = "reads only some of the updates"
            else:
                continue
            self.run.tell_once("warning", _PROMISE_BROKEN.format(self._name, what))

    def _suggest_averages_option(self, result: list[Array]) -> None:
        """Advise `averages=True` if `result`, from the user's aggregation, is the weighted mean.

        If the aggregation read the arrays itself, that must hold in every round, so the advice
        waits until the run ends.
        """
        accesses = self.accesses
        averaged, read = any(r.averaged for r in accesses), any(r.nodes_read for r in accesses)
        if read and self._always_returned_mean is not False:
            self._always_returned_mean = not averaged and is_weighted_mean(result, accesses)
        elif self._is_user_code_unchecked and not self.summing.given_up:
            later = "in its first round" if self.run.moves_partitions else "throughout"
            text = (
                f"CodedStrategy uses single replies {later}, "
                f"since {self._name} has its own aggregation"
            )
            if averaged and is_weighted_mean(result, accesses):
                text += "; it returned their weighted mean, so averages=True can sum every round"
            self.run.tell_once("note", text, key="own aggregation")
