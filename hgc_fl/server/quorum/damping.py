"""Keeps offsets from making the model oscillate under server momentum.

An offset pulls the model towards its board's data, and keeps pulling as hard until that board
answers again. Under FedAvg the model moves too little meanwhile for that to matter. Momentum takes
it several times as far, past where the board wanted it, and the next offset then pulls back too
hard. So the way that the model has come along an offset since it was measured is taken off that
offset, as the board's own training would. A small share of the way in any direction is too.

This applies only as far as the server moves further than the mean update, so never under FedAvg.
"""

from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.sums.form import Vector
from hgc_fl.server.tuning import MIN_STEP_GAIN, SIDEWAYS_DAMPING


class Position(NamedTuple):
    """The model that a round was asked on, laid out like an update."""

    vector: Vector
    is_float: Array | None = None
    """Which elements are weights, if some are counters or other integers."""

    def weights_of(self, vector: Vector) -> Vector:
        """Return a vector of this layout with its integers' elements set to 0."""
        return vector if self.is_float is None else vector * self.is_float


class StepGauge:
    """Measures how much of the server's last step was its own doing, as momentum is."""

    def __init__(self) -> None:
        self._last: tuple[Position, float] | None = None

    def add_round(self, position: Position, mean_update: Vector) -> None:
        """Record the model that a round began from, and the mean update that the strategy got."""
        self._last = position, _norm(position.weights_of(mean_update))

    def surplus(self, position: Position) -> float:
        """Return the share of the step to `position` that goes beyond the last mean update."""
        if not self._last or self._last[0].vector.shape != position.vector.shape:
            return 0.0
        before, asked = self._last
        step = _norm(position.weights_of(position.vector - before.vector))
        return 1 - asked / step if step > MIN_STEP_GAIN * asked else 0.0


def damped(offset: Vector, then: Position, now: Position, surplus: float) -> Vector:
    """Return an offset that was measured on the model `then`, for use on the model `now`.

    `surplus` is the share of the server's steps that goes beyond the mean update.
    """
    moved, pull = now.weights_of(now.vector - then.vector), now.weights_of(offset)
    size = _norm(pull)
    along = float(np.einsum("i,i", pull, moved, dtype=np.float64)) / size**2 if size else 0.0
    spent: Vector = np.float32(along) * pull + np.float32(SIDEWAYS_DAMPING) * moved
    return offset - np.float32(surplus) * spent


def _norm(vector: Vector) -> float:
    return float(np.sqrt(np.einsum("i,i", vector, vector, dtype=np.float64)))
