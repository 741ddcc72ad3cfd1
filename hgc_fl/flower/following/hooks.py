"""Patches Flower, to notice when a strategy starts on one of our grids.

A grid sees only messages: not the aggregated model, the metrics, or the strategy's state. To record
and resume an app in which no line is changed, `start` of every strategy and `Server.fit` are hooked
while a grid is open. On any other grid the hooks only pass the call on.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from flwr.server import ClientManager, Server, SimpleClientManager
from flwr.serverapp.strategy import Strategy

from hgc_fl.flower.compat import fedavg_module
from hgc_fl.flower.exchange.exchange import tell_single_replies
from hgc_fl.flower.following import message_api, older_api
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.patching import patch, undo_patches, wrap_method
from hgc_fl.flower.following.wrapping import OLDER_AVERAGING, StrategyWrapper, WrapperSettings

_lock = threading.Lock()
_federations: dict[int, Federation] = {}
"""The federation of each open grid, by the grid's `id`."""


@contextmanager
def tracking_strategies(grid: object, federation: Federation) -> Iterator[None]:
    """Record the rounds of every strategy that starts on `grid` inside this block.

    `federation` holds the grid's state. The first such block to open patches Flower, and the last
    to close undoes the patches.
    """
    with _lock:
        outermost = id(grid) not in _federations
        if not _federations:
            _patch_flower()
        _federations[id(grid)] = federation
    try:
        yield
    finally:
        with _lock:
            if outermost:
                del _federations[id(grid)]
            if not _federations:
                undo_patches()


def call_start(
    federation: Federation,
    strategy: object,
    wrapper: WrapperSettings | None,
    method: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Any:
    """Call `method`, a strategy's `start`, with its rounds recorded, and return its result.

    A nested `start` of the same strategy continues that record. A strategy that starts inside
    another strategy's run gets no record of its own. `wrapper` has the options of the
    `CodedStrategy` around the strategy, or is None if there is none.
    """
    current = federation.strategy_tracker
    if isinstance(current, message_api.MessageApiTracker) and current.strategy is strategy:
        return current.call_start(method, args, kwargs)
    if current:
        return method(*args, **kwargs)
    tracker = message_api.MessageApiTracker(federation, strategy, wrapper)
    with tracker.active():
        return tracker.call_start(method, args, kwargs)


def note_outside_caller(arguments: Iterable[object]) -> None:
    """Tell the user that there is no sum, if outside code is driving a `CodedStrategy`.

    `arguments` are those of a call of the wrapper's `configure_train` or `configure_fit`. The
    wrapper's own `start` bypasses those, so the caller is another loop, which may read the replies.
    The exception is the older API's `Server`, whose use of the replies is watched.
    """
    for argument in arguments:
        older = isinstance(argument, ClientManager)
        federation = _federation_of(argument) if older else _federations.get(id(argument))
        if federation and not (
            older and isinstance(federation.strategy_tracker, older_api.OlderApiTracker)
        ):
            reason = "code other than its own start() is calling it, and may read the replies"
            tell_single_replies(federation.tracker.run, reason)


def _patch_flower() -> None:
    """Install the hooks on Flower's strategies, server, client manager and averaging."""
    patch(Strategy, "__getattribute__", _on_strategy_attribute)
    patch(Strategy, "start", _on_base_start)
    patch(Server, "fit", _on_fit)
    patch(SimpleClientManager, "wait_for", _on_wait_for)
    patch(fedavg_module, "aggregate_arrayrecords", message_api.on_flower_average)
    for kind in OLDER_AVERAGING:
        if "aggregate_fit" in vars(kind):
            patch(kind, "aggregate_fit", older_api.on_flower_average)


def _on_strategy_attribute(original: Any, strategy: object, name: str) -> Any:
    """Look up a strategy's attribute with `original`, and wrap `start` so that its run is recorded.

    Hooking the lookup finds a `start` wherever it is defined: in a mixin, in a class that is
    defined later, or on the object. Our own strategies are left alone.
    """
    value = original(strategy, name)
    if name != "start" or any(k.__module__.startswith("hgc_fl.") for k in type(strategy).__mro__):
        return value
    return wrap_method(partial(_on_start, strategy), value) if callable(value) else value


def _on_base_start(original: Any, strategy: object, /, *args: Any, **kwargs: Any) -> Any:
    """Call `original`, Flower's own `Strategy.start`, and record its rounds if the grid is ours.

    A user's `start` reaches it through `super()`, which skips the hook on attribute lookup. That
    call is where the number of rounds and the first model can be seen.
    """
    return _on_start(strategy, partial(original, strategy), *args, **kwargs)


def _on_start(strategy: object, method: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call `method`, a strategy's `start`, and record its rounds if it runs on one of our grids.

    The grid may be an argument, or an attribute of the strategy.
    """
    for argument in (*args, *kwargs.values(), *vars(strategy).values()):
        if federation := _federations.get(id(argument)):
            return call_start(federation, strategy, None, method, args, kwargs)
    return method(*args, **kwargs)


def _on_fit(original: Any, server: Server, /, *args: Any, **kwargs: Any) -> Any:
    """Run `original`, the older API's `Server.fit`, and record its rounds if the grid is ours."""
    federation = _federation_of(server.client_manager())
    if not federation or federation.strategy_tracker:
        return original(server, *args, **kwargs)
    strategy, wrapper = server.strategy, None
    if isinstance(strategy, StrategyWrapper):
        strategy, wrapper = strategy.strategy, strategy._wrapper_settings
    return older_api.OlderApiTracker(federation, server, strategy, wrapper).fit(
        original, *args, **kwargs
    )


def _on_wait_for(original: Any, manager: SimpleClientManager, /, *args: Any, **kwargs: Any) -> Any:
    """Run `original`, Flower's `wait_for`, but refuse to wait for more clients than partitions."""
    if federation := _federation_of(manager):
        wanted = args[0] if args else kwargs["num_clients"]
        federation.require_nodes(wanted, "the number of clients that the strategy waits for")
    return original(manager, *args, **kwargs)


def _federation_of(manager: Any) -> Federation | None:
    """Return the state of the grid that a `ClientManager`'s clients are on, or None if not ours."""
    client = next(iter(manager.all().values()), None)
    return _federations.get(id(getattr(client, "grid", None)))
