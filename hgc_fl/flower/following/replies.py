"""Lets a wrapped strategy see every reply as in Flower, although their arrays were summed.

Each reply has its own node and metrics. What its arrays hold depends on who reads them:

    Flower's own averaging, of all replies with their weights     the mean, which is its result
    a strategy's own aggregation, with `averages=True`            the mean, as it has promised
    anyone else                                                   the node's own arrays

In the last case the nodes are asked again, and no more sums are tried. So that this is rare, code
that could read the arrays is first watched for one round of single replies.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from flwr.app import Array
from flwr.common import Parameters

from device_agents.compute.partition.records import view
from hgc_fl.flower.exchange.exchange import Exchange


class ReplyReading:
    """Hands out the arrays of one exchange's replies, and notes who has asked."""

    def __init__(self, exchange: Exchange, turn: AbstractContextManager[Any]) -> None:
        """`turn` is held while nodes are asked again."""
        self.exchange, self._turn = exchange, turn
        self.promised = self.by_flower = False
        self.averaged = False
        """Whether Flower's averaging has had all the replies."""
        self.readers: set[int] = set()
        """The nodes whose arrays other code has read."""
        self.gave_mean = False
        """Whether such code has been given the mean."""

    def arrays(self, node: int) -> Mapping[str, Array]:
        if not self.by_flower:
            self.readers.add(node)
            if not self.promised:
                self.need_own("the app reads the replies' arrays")
            self.gave_mean = self.gave_mean or node in self.exchange.summed
        return self.exchange.arrays[node]

    def need_own(self, reason: str) -> None:
        with self._turn:
            self.exchange.give_up_sums(reason, used=self.averaged)


class WatchedArray(Array):
    def __init__(self, reading: ReplyReading, node: int, name: str) -> None:
        like = reading.exchange.arrays[node][name]
        vars(self).update(dtype=like.dtype, shape=like.shape, stype=like.stype)
        self.source = reading, node, name

    @property
    def is_set(self) -> bool:
        return "data" in vars(self)

    @property
    def data(self) -> bytes:
        if self.is_set:
            own: bytes = vars(self)["data"]
            return own
        reading, node, name = self.source
        array = reading.arrays(node)[name]
        vars(self).update(dtype=array.dtype)
        return array.data

    @data.setter
    def data(self, value: bytes) -> None:
        vars(self)["data"] = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and _fields(self) == _fields(other)

    def __reduce_ex__(self, _: object) -> Any:
        return Array, _fields(self)


class WatchedParameters(Parameters):
    """The same for the older API."""

    def __init__(self, reading: ReplyReading, node: int, tensor_type: str) -> None:
        self.source, self.tensor_type = (reading, node), tensor_type

    @property
    def is_set(self) -> bool:
        return "tensors" in vars(self)

    @property
    def tensors(self) -> list[bytes]:
        if self.is_set:
            own: list[bytes] = vars(self)["tensors"]
            return own
        reading, node = self.source
        found = [array.data for array in reading.arrays(node).values() if array.data]
        if not reading.by_flower:  # The reader may change the list.
            self.tensors = found
        return found

    @tensors.setter
    def tensors(self, value: list[bytes]) -> None:
        vars(self)["tensors"] = value

    def __reduce_ex__(self, _: object) -> Any:
        return Parameters, (self.tensors, self.tensor_type)


@contextmanager
def averaging(given: Iterable[tuple[ReplyReading, int, object]]) -> Iterator[None]:
    """Enclose Flower's averaging of these replies, each with its node and the weight it has now."""
    weights: dict[ReplyReading, list[tuple[int, object]]] = {}
    for reading, node, weight in given:
        weights.setdefault(reading, []).append((node, weight))
    for reading, pairs in weights.items():
        if len(pairs) == len(reading.exchange.weights) and dict(pairs) == reading.exchange.weights:
            reading.averaged = True
        else:
            reading.need_own("the strategy leaves out, changes or weights the replies by itself")
    outermost = [reading for reading in weights if not reading.by_flower]
    for reading in outermost:
        reading.by_flower = True
    try:
        yield
    finally:
        for reading in outermost:
            reading.by_flower = False


def is_weighted_mean(result: Sequence[Array], readings: Sequence[ReplyReading]) -> bool:
    """Compare a strategy's result with its single replies, up to rounding."""
    exchanges = [reading.exchange for reading in readings]
    weights = [weight for exchange in exchanges for weight in exchange.weights.values()]
    replies = [list(e.arrays[node].values()) for e in exchanges for node in e.weights]
    if not sum(weights) or any(len(reply) != len(result) for reply in replies):
        return False
    for found, *arrays in zip(map(view, result), *(map(view, r) for r in replies), strict=True):
        if found is None or any(a is None or a.shape != found.shape for a in arrays):
            return False
        terms = zip(weights, arrays, strict=True)
        mean = sum(np.multiply(w / sum(weights), a, dtype=np.float64) for w, a in terms)
        slack = 1e-6 * np.abs(mean).max(initial=0) + (found.dtype.kind != "f")
        if not np.allclose(found, mean, 0, slack):
            return False
    return True


def _fields(array: Array) -> tuple[Any, ...]:
    data = array.data
    return array.dtype, array.shape, array.stype, data
