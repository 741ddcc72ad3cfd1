"""Follows a strategy of Flower's older API, as a `Server` runs it for a `server_fn`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from flwr.app import Array, ArrayRecord, Message
from flwr.common import Parameters
from flwr.server import Server

from hgc_fl.flower.exchange.exchange import Averaging, Exchange, tell_single_replies
from hgc_fl.flower.exchange.mean import Sent
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.strategy import Following, replaced
from hgc_fl.flower.following.wrapping import Wrapping

_LOSS = "loss"
_OWN_LOSS = "metrics' loss"
"""Where a metric called "loss" is kept, since the older API returns a loss beside its metrics."""


class OlderApi(Following):
    steps = ("configure_fit", "configure_evaluate", "evaluate")
    weight_key = "num_examples"

    def __init__(
        self, federation: Federation, server: Server, strategy: Any, wrapping: Wrapping | None
    ) -> None:
        super().__init__(federation, strategy, wrapping, own_loop=False)
        self._server = server
        # Flower treats integers in its own way, so each reply keeps them.
        self._averaging = Averaging(self.weight_key, floats_only=True)
        self._needs_each = wrapping.needs_each if wrapping else ""
        if type(server).fit_round is not Server.fit_round:
            self._needs_each = self._needs_each or "the Server has its own fit_round"

    def fit(self, fit: Callable[..., Any], num_rounds: int, *more: Any, **named: Any) -> Any:
        server, self.progress.rounds = self._server, num_rounds
        if server.max_workers is None:  # Flower's default lets only a few clients work at a time.
            server.set_max_workers(self.federation.session.fleet.shards)
        rounds = {
            "fit_round": partial(self._fit_round, server.fit_round),
            "evaluate_round": partial(self._evaluate_round, server.evaluate_round),
        }
        with self.active(), replaced(server, rounds):
            return fit(server, num_rounds, *more, **named)

    def exchange(self, messages: Sequence[Outgoing]) -> Iterable[Message]:
        """After a sum, each reply holds the mean. Averaging those gives the mean again."""
        if not self.wrapping or any(message.category != "train" for message in messages):
            return super().exchange(messages)
        if self._needs_each:
            tell_single_replies(self.run, self._needs_each)
            return super().exchange(messages)
        partitions = self.federation.partitions
        exchange = Exchange(self.run, partitions, messages, self._averaging, self.weight_key)
        exchange.accept()
        replies = exchange.replies()
        if exchange.mean is not None:
            name, order = exchange.summed_record, list(Sent.of(messages[:1], True).record)
            for reply in (reply for reply in replies if reply.has_content()):
                arrays = {**reply.content.array_records[name], **exchange.mean}
                reply.content[name] = ArrayRecord({key: arrays[key] for key in order})
        return replies

    def configure_fit(self, *given: Any, **named: Any) -> Any:
        return self._expect(self.own["configure_fit"](*given, **named))

    def configure_evaluate(self, *given: Any, **named: Any) -> Any:
        return self._expect(self.own["configure_evaluate"](*given, **named))

    def evaluate(self, server_round: int, parameters: Parameters) -> Any:
        self._raise_error()
        self.progress.begin_with(_arrays(parameters))
        if self.progress.replaying:
            return _split(self.progress.replay("server"))
        result = self.own["evaluate"](server_round, parameters=parameters)
        self.progress.note("server", result and _joined(*result))
        return result

    def _fit_round(self, fit_round: Callable[..., Any], *given: Any, **named: Any) -> Any:
        self.progress.next_round()
        if self.progress.replaying:
            arrays, metrics = self.progress.saved_model().values(), self.progress.replay("train")
            kind = next((array.stype for array in arrays), "")
            parameters = Parameters([array.data for array in arrays], kind)
            return parameters, metrics or {}, ([], [])
        result = fit_round(*given, **named)
        self._raise_error()
        if result and result[0]:
            self.progress.set_model(_arrays(result[0]))
        self.progress.note("train", result and result[1])
        return result

    def _evaluate_round(self, evaluate_round: Callable[..., Any], *given: Any, **named: Any) -> Any:
        if self.progress.replaying:
            saved = _split(self.progress.replay("evaluate"))
            return saved and (*saved, ([], []))
        result = evaluate_round(*given, **named)
        self._raise_error()
        self.progress.note("evaluate", result and _joined(*result[:2]))
        return result

    def _expect(self, instructions: Any) -> Any:
        """Flower now sends each instruction from a thread of its own."""
        count = len(instructions or ())
        self.federation.mailbox.expected = min(count, self._server.max_workers or count)
        return instructions

    def _raise_error(self) -> None:
        if error := self.federation.mailbox.error:
            raise error


def _arrays(parameters: Parameters) -> dict[str, Array]:
    kind = parameters.tensor_type
    return {str(i): Array("", (), kind, data) for i, data in enumerate(parameters.tensors)}


def _joined(loss: float | None, metrics: dict[str, Any] | None) -> dict[str, Any]:
    return {_LOSS: loss, **{_OWN_LOSS if k == _LOSS else k: v for k, v in (metrics or {}).items()}}


def _split(joined: dict[str, Any] | None) -> tuple[float | None, dict[str, Any]] | None:
    if joined is None:
        return None
    metrics = {_LOSS if k == _OWN_LOSS else k: v for k, v in joined.items() if k != _LOSS}
    return joined[_LOSS], metrics
