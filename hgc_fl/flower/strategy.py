"""`CodedStrategy`: has the gateways sum the replies to a Flower strategy."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from hgc_fl.errors import InputError
from hgc_fl.flower.following import hooks
from hgc_fl.flower.following.wrapping import Wrapper, Wrapping, has_own_aggregation, needs_each
from hgc_fl.flower.grid import federation_of
from hgc_fl.flower.sessions import grid_behind

_COPYING = ("__deepcopy__", "__setstate__")
"""The wrapped strategy's own must not be taken for the wrapper's."""


class CodingKeys(TypedDict, total=False):
    scheme: str
    code: str
    gateway_stragglers: int
    worker_stragglers: int
    min_gateway_stragglers: int
    min_worker_stragglers: int
    replan_every: int
    bits: int
    move_partitions: bool


def _passed_on(name: str) -> Callable[..., Any]:
    """Return a method with Flower's signature that hands any arguments to the wrapped one's."""

    @wraps(getattr(Strategy, name, None) or getattr(OlderStrategy, name), updated=())
    def method(self: "CodedStrategy", *given: Any, **named: Any) -> Any:
        if name in ("configure_train", "configure_fit"):
            hooks.note_other_loop((*given, *named.values()))
        return getattr(self.strategy, name)(*given, **named)

    return method


class CodedStrategy(Wrapper, Strategy):
    """Wraps a strategy so that its updates are summed on the way up, with the paper's codes.

    The result is the wrapped strategy's, and so are `start` and all other methods and attributes.
    Where a strategy or a reply does not suit a sum, single replies are used, with a note. The codes
    are from Tang et al., "Design and Optimization of Hierarchical Gradient Coding for Distributed
    Learning at Edge Devices".

    Parameters
    ----------
    strategy : Strategy
        From `flwr.serverapp.strategy`, or from the older `flwr.server.strategy`. FedAvg, FedAvgM,
        FedProx, FedAdam, FedYogi and FedAdagrad are summed, and so is a subclass that leaves the
        arrays to them.
    averages : bool (default: False)
        Promises that your own `aggregate_train` needs only the weighted mean of the updates. It
        still gets every reply, with its node and metrics, and with that mean as its arrays.
    **coding
        Keys of the fleet file's `[coding]` table, such as `scheme="jncss"`, and `move_partitions`.
        They win over the file.
    """

    def __init__(
        self,
        strategy: Strategy | OlderStrategy,
        *,
        averages: bool = False,
        **coding: Unpack[CodingKeys],
    ) -> None:
        if not isinstance(strategy, Strategy | OlderStrategy):
            name = getattr(strategy, "__name__", type(strategy).__name__)
            raise InputError(f"{name} is not a strategy object; pass one such as FedAvg()")
        for key in coding.keys() - CodingKeys.__annotations__.keys():
            raise TypeError(f"CodedStrategy has no argument {key!r}")
        vars(self).update(strategy=strategy, _averages=averages, _coding=coding)

    @property
    def _wrapping(self) -> Wrapping:
        own = self.strategy
        return Wrapping(self._coding, needs_each(own), has_own_aggregation(own), self._averages)

    def __getattr__(self, name: str) -> Any:
        if "strategy" not in vars(self) or name in _COPYING:
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.strategy, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.strategy, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.strategy)})

    def __repr__(self) -> str:
        return f"CodedStrategy({self.strategy!r})"

    def _start(self, *given: Any, **named: Any) -> Result:
        """Call the wrapped strategy's `start`, on `MqttGrid` or on the grid of `flwr run`."""
        if not isinstance(self.strategy, Strategy):
            raise InputError("a strategy of the older API has no start; return it from server_fn")
        outer = next((a for a in (*given, *named.values()) if isinstance(a, Grid)), None)
        if outer is None:
            raise TypeError("start needs the ServerApp's grid")
        grid = grid_behind(outer)
        given = tuple(grid if argument is outer else argument for argument in given)
        named = {key: grid if argument is outer else argument for key, argument in named.items()}
        own, federation = self.strategy, federation_of(grid)
        with hooks.watching(grid, federation):
            result: Result = hooks.start(federation, own, self._wrapping, own.start, given, named)
        return result

    if not TYPE_CHECKING:
        start = wraps(Strategy.start, assigned=(), updated=())(_start)

    summary = _passed_on("summary")
    configure_train = _passed_on("configure_train")
    configure_fit = _passed_on("configure_fit")
    aggregate_train = _passed_on("aggregate_train")
    configure_evaluate = _passed_on("configure_evaluate")
    aggregate_evaluate = _passed_on("aggregate_evaluate")
