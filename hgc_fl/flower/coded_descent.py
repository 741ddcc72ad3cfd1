"""`CodedDescent`: the paper's training as a Flower strategy."""

from collections.abc import Iterable
from dataclasses import replace
from logging import INFO
from typing import NoReturn

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.python_values import plain_table
from hgc_fl.fleet.reading import override
from hgc_fl.fleet.tables import Coding, Training, suggest
from hgc_fl.flower.resuming.model import EvaluateFn, to_arrays, to_record
from hgc_fl.flower.sessions import session_on
from hgc_fl.records.events import Event, RoundFinished, Scored
from hgc_fl.server.channel import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.training.gradient.on_devices import read_options_of
from hgc_fl.training.gradient_method import GradientMethod
from hgc_fl.training.problem import Problem
from hgc_fl.training.session import Session


class CodedDescent(Strategy):
    """Gradient descent in which each round is one step over all shards, exact by default.

    The workers compute the gradients of the fleet's `task`, so there is no ClientApp (Tang et al.,
    "Design and Optimization of Hierarchical Gradient Coding for Distributed Learning at Edge
    Devices").

    Parameters
    ----------
    **settings
        Keys of the fleet file's `[training]` and `[coding]` tables, such as `learning_rate=0.5` or
        `scheme="jncss"`. They win over the file. `dataset` may be arrays, and `task` a class.
    """

    def __init__(self, **settings: object) -> None:
        known = [*Training.model_fields, *Coding.model_fields]
        for key in settings.keys() - known:
            raise TypeError(f"CodedDescent has no argument {key!r}; {suggest(key, known)}")
        self._settings = plain_table(settings)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> Result:
        """Run the training on `grid`, and return the model and the metrics of each round.

        `initial_arrays` defaults to the task's own first model, and `num_rounds` to the fleet
        file's `rounds`. A round that cannot finish within `timeout` seconds raises `RunError`.
        `evaluate_fn(round, arrays)` may return more metrics of the model. `train_config` and
        `evaluate_config` are refused, since there is no ClientApp to read them.

        The result has the arrays of `model.npz`. Each round's loss is in `train_metrics_clientapp`.
        The test accuracy, the task's own metrics and what `evaluate_fn` returns are in
        `evaluate_metrics_serverapp`, and the fleet's scores on the devices' own test rows in
        `evaluate_metrics_clientapp`.
        """
        if train_config or evaluate_config:
            raise InputError(
                "CodedDescent takes no train_config or evaluate_config; pass its settings as "
                "keyword arguments, as in CodedDescent(learning_rate=0.5)"
            )
        session = session_on(grid)
        fleet = override(override(session.fleet, self._settings), {"rounds": num_rounds})
        problem = session.problem
        channel = session.devices.connect(fleet) if fleet.with_data else None
        if channel:
            problem = _problem_from_device_data(session, fleet, channel)
        elif not problem or problem.training != fleet.training:
            problem = Problem.of(fleet)
        if problem.job.shards != fleet.shards:
            fleet = override(fleet, {"shards": problem.job.shards})
        if initial_arrays:
            problem = problem.starting_from(to_arrays(initial_arrays), "initial_arrays")
        result = Result()

        def record_metrics(number: int, metrics: MetricRecord | None) -> None:
            """Add server-side metrics of round `number` to the result."""
            if metrics:
                result.evaluate_metrics_serverapp.setdefault(number, MetricRecord()).update(metrics)

        def evaluate(number: int, arrays: Arrays) -> None:
            """Call the user's `evaluate_fn`, if any, on the model after round `number`."""
            if evaluate_fn:
                record_metrics(number, evaluate_fn(number, to_record(arrays)))

        def observe(event: Event) -> None:
            """Pass an event on, and copy a finished round's metrics into the result."""
            session.observer(event)
            if isinstance(event, RoundFinished) and event.loss is not None:
                result.train_metrics_clientapp[event.round] = MetricRecord({"loss": event.loss})
            if isinstance(event, RoundFinished):
                record_metrics(event.round, MetricRecord(dict(event.metrics.get("server", {}))))
            if isinstance(event, RoundFinished) and event.accuracy is not None:
                record_metrics(event.round, MetricRecord({"accuracy": event.accuracy}))
            if isinstance(event, Scored) and event.metrics:
                result.evaluate_metrics_clientapp[event.round] = MetricRecord(dict(event.metrics))

        method = GradientMethod(problem, evaluate)
        observed_session = replace(session, fleet=fleet, observer=observe)
        method.train(channel or session.devices.connect(problem), observed_session, timeout)
        result.arrays = to_record(method.checkpoint()[0])
        return result

    def summary(self) -> None:
        """Log the settings that override the fleet file's."""
        overrides = f", overridden by {self._settings}" if self._settings else ""
        log(INFO, "CodedDescent with the fleet file's settings%s", overrides)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> NoReturn:
        """Raise `InputError`: this strategy sends no Flower messages, so only `start` works."""
        raise _no_messages_error()

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> NoReturn:
        """Raise `InputError`: this strategy gets no Flower replies, so only `start` works."""
        raise _no_messages_error()

    configure_evaluate = configure_train
    aggregate_evaluate = aggregate_train


def _problem_from_device_data(session: Session, fleet: Fleet, channel: Channel) -> Problem:
    """Ask the devices what data they hold, and return the training problem over that data.

    A resumed run prepares the data in the way that its checkpoint records.
    """
    devices, folders = session.devices, session.folders
    data = DeviceData(fleet, channel, read_options_of(fleet.training), devices.memory)
    data.survey(session.observer, devices.wait_s)
    saved = folders.out.checkpoint if folders.out and not folders.claimed else None
    return Problem.of_devices(data, saved.state.get("preparation") if saved else None)


def _no_messages_error() -> InputError:
    """Return the error for code that drives `CodedDescent` step by step, as a wrapper would."""
    return InputError(
        "CodedDescent exchanges no messages with a ClientApp, so another strategy cannot wrap it; "
        "call its own start(grid)"
    )
