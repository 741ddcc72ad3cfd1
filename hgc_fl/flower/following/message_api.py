"""Follows a strategy of Flower's Message API through its own `start`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import Strategy

from hgc_fl.flower.exchange.exchange import Averaging, Exchange, tell_single_replies
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.replies import SummedReplies
from hgc_fl.flower.following.strategy import Following
from hgc_fl.flower.following.wrapping import Wrapping


class MessageApi(Following):
    steps = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")

    def __init__(self, federation: Federation, strategy: Any, wrapping: Wrapping | None) -> None:
        for key in ("min_available_nodes", "min_train_nodes", "min_evaluate_nodes"):
            federation.require_nodes(getattr(strategy, key, 0), key)
        own_loop = inspect.unwrap(type(strategy).start) is not inspect.unwrap(Strategy.start)
        super().__init__(federation, strategy, wrapping, own_loop or "start" in vars(strategy))
        self.weight_key = getattr(strategy, "weighted_by_key", self.weight_key)
        self._averaging = Averaging(self.weight_key)
        self._configured = False
        self._unsent: SummedReplies | None = None
        self._evaluate_fn: object = None

    def call(
        self, start: Callable[..., Any], given: Sequence[Any], named: Mapping[str, Any]
    ) -> Any:
        """Call a `start`, which may be one of several that call each other."""
        try:
            bound = inspect.signature(start).bind(*given, **named)
        except TypeError:
            return start(*given, **named)
        bound.apply_defaults()
        arguments = bound.arguments
        if isinstance(rounds := arguments.get("num_rounds"), int):
            self.progress.rounds = rounds
        if isinstance(initial := arguments.get("initial_arrays"), ArrayRecord):
            self.progress.begin_with(initial)
        if (evaluate_fn := arguments.get("evaluate_fn")) and not self._evaluate_fn:
            arguments["evaluate_fn"] = self._evaluate_fn = self._followed(evaluate_fn)
        result = start(*bound.args, **bound.kwargs)
        self._send_unsent()
        return result

    def send(self, messages: list[Outgoing]) -> Iterable[Message] | None:
        """The replies to `configure_train`'s messages wait to see who reads them."""
        self._send_unsent()
        configured, self._configured = self._configured, False
        if not (self.wrapping and configured and all(m.category == "train" for m in messages)):
            return None
        reason = self.wrapping.needs_each
        if not reason and len({message.node for message in messages}) < len(messages):
            reason = "a node gets several messages"
        if reason:
            tell_single_replies(self.run, reason)
            return None

        def exchange(summed: bool) -> Exchange:
            averaging, partitions = self._averaging if summed else None, self.federation.partitions
            if not summed:
                tell_single_replies(self.run, "the strategy's own start reads the replies")
            return Exchange(self.run, partitions, messages, averaging, self.weight_key)

        self.federation.mailbox.flush()  # A node takes its messages in their order.
        self._unsent = SummedReplies(exchange)
        return self._unsent

    def configure_train(self, *given: Any, **named: Any) -> Any:
        self._send_unsent()
        self._watch_config("train_config", [*given, *named.values()])
        self.progress.next_round()
        if self.progress.replaying:
            self.progress.replay("train")
            return []
        messages = self.own["configure_train"](*given, **named)
        self._configured = True
        return messages

    def aggregate_train(self, *given: Any, **named: Any) -> Any:
        self._configured = False
        if self.progress.replaying:
            return self.progress.saved_model(), _record(self.progress.replay("train"))
        summed = next((a for a in (*given, *named.values()) if isinstance(a, SummedReplies)), None)

        def aggregate(replies: Iterable[Message]) -> Any:
            return self.own["aggregate_train"](
                *(replies if argument is summed else argument for argument in given),
                **{k: replies if argument is summed else argument for k, argument in named.items()},
            )

        if summed is None:
            result = self.own["aggregate_train"](*given, **named)
        else:
            result = summed.aggregate(self.strategy, aggregate, self.weight_key)
        arrays, metrics = result[:2] if isinstance(result, tuple) else (result, None)
        if isinstance(arrays, ArrayRecord):
            self.progress.set_model(arrays)
        self.progress.note("train", _mapping(metrics))
        return result

    def configure_evaluate(self, *given: Any, **named: Any) -> Any:
        self._watch_config("evaluate_config", [*given, *named.values()])
        return [] if self.progress.replaying else self.own["configure_evaluate"](*given, **named)

    def aggregate_evaluate(self, *given: Any, **named: Any) -> Any:
        if self.progress.replaying:
            return _record(self.progress.replay("evaluate"))
        metrics = self.own["aggregate_evaluate"](*given, **named)
        self.progress.note("evaluate", _mapping(metrics))
        return metrics

    def _watch_config(self, name: str, arguments: Sequence[object]) -> None:
        if configs := [argument for argument in arguments if isinstance(argument, ConfigRecord)]:
            self.progress.state.watch(name, configs[0])

    def _followed(self, evaluate_fn: Callable[..., Any]) -> Callable[..., Any]:
        self.progress.state.watch("evaluate_fn", evaluate_fn)

        @wraps(evaluate_fn, updated=())
        def followed(*given: Any, **named: Any) -> Any:
            if self.progress.replaying:
                return _record(self.progress.replay("server"))
            metrics = evaluate_fn(*given, **named)
            self.progress.note("server", _mapping(metrics))
            return metrics

        return followed

    def _send_unsent(self) -> None:
        unsent, self._unsent = self._unsent, None
        if unsent is not None:
            unsent.send()


def _mapping(metrics: object) -> Mapping[str, Any] | None:
    return metrics if isinstance(metrics, Mapping) else None


def _record(metrics: Any) -> Any:
    """An `evaluate_fn` may return a dict that no `MetricRecord` can hold."""
    with suppress(TypeError):
        return None if metrics is None else MetricRecord(metrics)
    return metrics
