"""The paper's training: gradient descent with momentum on the sum of the shards' gradients."""

from dataclasses import dataclass

import numpy as np

from device_agents.compute.gradients import spans
from device_agents.protocol.arrays import Arrays
from device_agents.sums.decoder import Vector
from device_agents.tasks.base import Task


@dataclass(frozen=True)
class Descent:
    """The model and the optimiser's state. A step makes new ones, so others may keep the old."""

    task: Task
    learning_rate: float
    momentum: float
    arrays: Arrays
    velocity: Arrays

    def step(self, total: Vector, weight: float) -> "Descent":
        """Apply `total`, the shards' contributions added up, whose weights add up to `weight`."""
        arrays, velocity = dict(self.arrays), {}
        with np.errstate(all="ignore"):
            for name, span in spans(self.arrays, self.task.frozen).items():
                old = self.arrays[name]
                mean = (total[span] / np.float32(weight)).reshape(old.shape)
                if name in self.task.statistics:
                    change = mean if old.dtype.kind == "f" else np.rint(mean).astype(np.int64)
                else:
                    if name in self.velocity:
                        mean += np.float32(self.momentum) * self.velocity[name]
                    velocity[name] = mean
                    change = np.float32(-self.learning_rate) * mean
                arrays[name] = np.asarray(old + change, old.dtype)
        return Descent(self.task, self.learning_rate, self.momentum, arrays, velocity)
