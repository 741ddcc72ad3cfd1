"""Keeps offsets from making the model oscillate under server momentum.

An offset pulls the model towards its board's data, and keeps pulling as hard until that board
answers again. Under FedAvg the model moves too little meanwhile for that to matter. Momentum takes
it far past where the board wanted it, and the next offset then pulls back too hard.

So the estimates also cancel some of the momentum: all of it in the direction in which the offsets
pull, and a share of it in any other. That vanishes as the model comes to rest, so it does not
change where training ends. The momentum is measured from the models, and is 0 under FedAvg.
"""

from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.sums.form import Vector
from hgc_fl.server.tuning import MIN_MOMENTUM, SIDEWAYS_DAMPING


class Position(NamedTuple):
    """The model that a round was asked on, laid out like an update."""

    vector: Vector
    is_float: Array | None = None
    """Which elements are weights, if some are counters or other integers."""


class Damper:
    """Measures the server's momentum from its steps, and says how estimates should counter it.

    In each round call `begin_round`, then `correction` if any shard is late, and then `end_round`.
    """

    def __init__(self) -> None:
        self.momentum = 0.0
        self._position: Position | None = None
        self._step: Vector | None = None
        self._mean_update: Vector | None = None

    def begin_round(self, position: Position) -> None:
        """Take a round's model. The momentum is how much of the step before recurs in this one.

        That is after the mean update, which the strategy was asked for, has been taken off.
        """
        before, earlier_step = self._position, self._step
        self._position, self._step, self.momentum = position, None, 0.0
        if before is None or self._mean_update is None:
            return
        self._step = self._weights_of(position.vector - before.vector)
        if earlier_step is not None:
            momentum = _along(self._step - self._weights_of(self._mean_update), earlier_step)
            self.momentum = min(momentum, 1.0) if momentum >= MIN_MOMENTUM else 0.0

    def correction(self, pull: Vector, late_share: float) -> Vector | None:
        """Return what to add to each late shard's estimate, or None if there is no momentum.

        `pull` is the weighted mean of their offsets, and `late_share` their share of the weight.
        """
        if not self.momentum or self._step is None:
            return None
        pull = self._weights_of(pull)
        along = (1 / late_share - SIDEWAYS_DAMPING) * _along(self._step, pull)
        countered: Vector = np.float32(along) * pull + np.float32(SIDEWAYS_DAMPING) * self._step
        return countered * np.float32(-self.momentum)

    def end_round(self, mean_update: Vector) -> None:
        """Take the mean update that the strategy has been given, with the estimates."""
        self._mean_update = mean_update

    def _weights_of(self, vector: Vector) -> Vector:
        """Return an update or a step, with the elements of the model's integers set to 0."""
        is_float = self._position.is_float if self._position else None
        return vector if is_float is None else vector * is_float


def _along(vector: Vector, direction: Vector) -> float:
    """Return the multiple of `direction` that is nearest to `vector`, or 0 if it has no length."""
    length = float(np.einsum("i,i", direction, direction, dtype=np.float64))
    return float(np.einsum("i,i", vector, direction, dtype=np.float64)) / length if length else 0.0
