"""Notices when a strategy starts on one of our grids.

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
from hgc_fl.flower.following.patching import patch, through, undo_patches
from hgc_fl.flower.following.wrapping import OLDER_AVERAGING, Wrapper, Wrapping

_lock = threading.Lock()
_federations: dict[int, Federation] = {}
"""By the id of their grid."""


@contextmanager
def watching(grid: object, federation: Federation) -> Iterator[None]:
    with _lock:
        outermost = id(grid) not in _federations
        if not _federations:
            _install()
        _federations[id(grid)] = federation
    try:
        yield
    finally:
        with _lock:
            if outermost:
                del _federations[id(grid)]
            if not _federations:
                undo_patches()


def start(
    federation: Federation,
    strategy: object,
    wrapping: Wrapping | None,
    method: Callable[..., Any],
    given: Sequence[Any],
    named: Mapping[str, Any],
) -> Any:
    """Call a strategy's `start` and follow it, unless it is part of another strategy's run."""
    current = federation.strategy
    if isinstance(current, message_api.MessageApi) and current.strategy is strategy:
        return current.call(method, given, named)
    if current:
        return method(*given, **named)
    following = message_api.MessageApi(federation, strategy, wrapping)
    with following.active():
        return following.call(method, given, named)


def note_other_loop(arguments: Iterable[object]) -> None:
    """Say that a wrapped strategy gets no sum, if it is configuring a round that is not its own."""
    for argument in arguments:
        older = isinstance(argument, ClientManager)
        federation = _federation_of(argument) if older else _federations.get(id(argument))
        if federation and not (older and isinstance(federation.strategy, older_api.OlderApi)):
            reason = "another loop than its own is calling it, and may read the replies"
            tell_single_replies(federation.follower.run, reason)


def _install() -> None:
    patch(Strategy, "__getattribute__", _on_attribute)
    patch(Strategy, "start", _on_flowers_start)
    patch(Server, "fit", _on_fit)
    patch(SimpleClientManager, "wait_for", _on_wait_for)
    patch(fedavg_module, "aggregate_arrayrecords", message_api.on_average)
    for kind in OLDER_AVERAGING:
        if "aggregate_fit" in vars(kind):
            patch(kind, "aggregate_fit", older_api.on_average)


def _on_attribute(original: Any, strategy: object, name: str) -> Any:
    """So `start` is found in a mixin, in a class that is defined later, and on the object."""
    value = original(strategy, name)
    if name != "start" or any(k.__module__.startswith("hgc_fl.") for k in type(strategy).__mro__):
        return value
    return through(partial(_on_start, strategy), value) if callable(value) else value


def _on_flowers_start(original: Any, strategy: object, /, *given: Any, **named: Any) -> Any:
    """A `start` of the user's reaches this one through `super`, with the rounds and the model."""
    return _on_start(strategy, partial(original, strategy), *given, **named)


def _on_start(strategy: object, method: Any, /, *given: Any, **named: Any) -> Any:
    for argument in (*given, *named.values(), *vars(strategy).values()):
        if federation := _federations.get(id(argument)):
            return start(federation, strategy, None, method, given, named)
    return method(*given, **named)


def _on_fit(original: Any, server: Server, /, *given: Any, **named: Any) -> Any:
    federation = _federation_of(server.client_manager())
    if not federation or federation.strategy:
        return original(server, *given, **named)
    strategy, wrapping = server.strategy, None
    if isinstance(strategy, Wrapper):
        strategy, wrapping = strategy.strategy, strategy._wrapping
    return older_api.OlderApi(federation, server, strategy, wrapping).fit(original, *given, **named)


def _on_wait_for(original: Any, manager: SimpleClientManager, /, *given: Any, **named: Any) -> Any:
    if federation := _federation_of(manager):
        wanted = given[0] if given else named["num_clients"]
        federation.require_nodes(wanted, "the number of clients that the strategy waits for")
    return original(manager, *given, **named)


def _federation_of(manager: Any) -> Federation | None:
    client = next(iter(manager.all().values()), None)
    return _federations.get(id(getattr(client, "grid", None)))
