"""The size of a fleet's model before any run, so that a plan can count the time on its links."""

from dataclasses import dataclass, replace
from typing import Self

from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import Work
from device_agents.sums.form import ELEMENT_BYTES, bytes_of
from device_agents.sums.quantized import reply_bytes
from device_agents.tasks.base import Task
from hgc_fl.data.public import SHAPES
from hgc_fl.fleet import Fleet
from hgc_fl.planning.estimators.links import link_bytes
from hgc_fl.planning.model.profile import Profile
from hgc_fl.server.bits import ModelLayout, in_bits
from hgc_fl.training.gradient.layout import layout_of
from hgc_fl.training.problem import Problem, task_for


@dataclass(frozen=True)
class ModelSize:
    """The size of a model's arrays that are not frozen: `model` in bytes, and their `layout`."""

    model: int
    layout: ModelLayout

    @classmethod
    def of_megabytes(cls, megabytes: float) -> Self:
        """Return the size of a model that is one float32 array of `megabytes`."""
        length = round(1e6 * megabytes / ELEMENT_BYTES)
        return cls(ELEMENT_BYTES * length, ModelLayout((length,)))

    @classmethod
    def of_task(cls, fleet: Fleet) -> Self:
        """Return the size of the fleet's task's model, or raise `InputError` if it does not load.

        A public dataset's shape is known, so that dataset is not read or downloaded.
        """
        if known := SHAPES.get(fleet.training.dataset):
            return cls.of_model(*task_for(fleet, *known))
        problem = Problem.of(fleet)
        return cls.of_model(problem.task, problem.initial)

    @classmethod
    def of_model(cls, task: Task, arrays: Arrays) -> Self:
        size = sum(array.nbytes for name, array in arrays.items() if name not in task.frozen)
        return cls(size, layout_of(task, arrays))

    def on_links(self, profile: Profile, bits: int) -> Profile:
        """Return `profile` with the bytes that each site receives and sends a round, at `bits`."""
        length = sum(map(abs, self.layout.arrays))
        reply = reply_bytes(in_bits(Work(0, 0, 0, length), bits, self.layout))
        down, up = link_bytes(self.model, bytes_of(length), reply)
        return tuple(replace(site, down_bytes=down, up_bytes=up) for site in profile)
