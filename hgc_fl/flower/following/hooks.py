"""Notices when a strategy starts on one of our grids.

A grid sees only messages: not the aggregated model, the metrics, or the strategy's state. To record
and resume an app in which no line is changed, `start` of each strategy class and `Server.fit` are
wrapped while a grid is open. On any other grid the wrappers only pass the call on.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any

from flwr.server import ClientManager, Server, SimpleClientManager
from flwr.serverapp.strategy import Strategy

from hgc_fl.flower.exchange.exchange import tell_single_replies
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.message_api import MessageApi
from hgc_fl.flower.following.older_api import OlderApi
from hgc_fl.flower.following.wrapping import Wrapper, Wrapping

_lock = threading.Lock()
_federations: dict[int, Federation] = {}
"""By the id of their grid."""
_installed = ExitStack()


@contextmanager
def watching(grid: object, federation: Federation) -> Iterator[None]:
    with _lock:
        outermost = id(grid) not in _federations
        _federations[id(grid)] = federation
        _install()
    try:
        yield
    finally:
        with _lock:
            if outermost:
                del _federations[id(grid)]
            if not _federations:
                _installed.close()


def start(
    federation: Federation,
    strategy: object,
    wrapping: Wrapping | None,
    method: Callable[..., Any],
    given: Sequence[Any],
    named: Mapping[str, Any],
) -> Any:
    """Call a strategy's `start` and follow it, unless it is part of another strategy's run."""
    if isinstance(current := federation.strategy, MessageApi) and current.strategy is strategy:
        return current.call(method, given, named)
    if current:
        return method(*given, **named)
    following = MessageApi(federation, strategy, wrapping)
    with following.active():
        return following.call(method, given, named)


def note_other_loop(arguments: Iterable[object]) -> None:
    """Say that a wrapped strategy gets no sum, if it is configuring a round that is not its own."""
    for argument in arguments:
        older = isinstance(argument, ClientManager)
        federation = _federation_of(argument) if older else _federations.get(id(argument))
        if federation and not (older and isinstance(federation.strategy, OlderApi)):
            reason = "another loop than its own is calling it, and may read the replies"
            tell_single_replies(federation.follower.run, reason)


def _install() -> None:
    kinds: list[type] = [Strategy]
    for kind in kinds:
        kinds += kind.__subclasses__()
        if "start" in vars(kind) and not kind.__module__.startswith("hgc_fl."):
            _wrap(kind, "start", _on_start)
    _wrap(Server, "fit", _on_fit)
    _wrap(SimpleClientManager, "wait_for", _on_wait_for)


def _wrap(kind: type, name: str, hook: Callable[..., Any]) -> None:
    original = vars(kind)[name]
    if getattr(original, "hook", None) is hook:
        return

    @wraps(original)
    def method(self: object, *given: Any, **named: Any) -> Any:
        return hook(original, self, given, named)

    vars(method)["hook"] = hook
    setattr(kind, name, method)
    _installed.callback(setattr, kind, name, original)


def _on_start(original: Any, strategy: Any, given: Any, named: Any) -> Any:
    for argument in (*given, *named.values()):
        if federation := _federations.get(id(argument)):
            return start(federation, strategy, None, partial(original, strategy), given, named)
    return original(strategy, *given, **named)


def _on_fit(original: Any, server: Server, given: Any, named: Any) -> Any:
    federation = _federation_of(server.client_manager())
    if not federation or federation.strategy:
        return original(server, *given, **named)
    strategy: Any = server.strategy
    own = (
        (strategy.strategy, strategy._wrapping)
        if isinstance(strategy, Wrapper)
        else (strategy, None)
    )
    return OlderApi(federation, server, *own).fit(original, *given, **named)


def _on_wait_for(original: Any, manager: SimpleClientManager, given: Any, named: Any) -> Any:
    if federation := _federation_of(manager):
        wanted = given[0] if given else named["num_clients"]
        federation.require_nodes(wanted, "the number of clients that the strategy waits for")
    return original(manager, *given, **named)


def _federation_of(manager: Any) -> Federation | None:
    client = next(iter(manager.all().values()), None)
    return _federations.get(id(getattr(client, "grid", None)))
