"""Finds which of a task's arrays may be quantized, and where they are in a message."""

from device_agents.protocol.arrays import Arrays, offsets, pack
from device_agents.tasks.base import Task
from hgc_fl.server.bits import ModelLayout, may_quantize, sizes_of
from hgc_fl.server.quantized_model import Extent


def layout_of(task: Task, arrays: Arrays) -> ModelLayout:
    """Return which of a model's `arrays` may be quantized, and their places in a sum and a model.

    Frozen arrays are not summed at all, and statistics such as BatchNorm's are never quantized.
    """
    summed = {name: array for name, array in arrays.items() if name not in task.frozen}
    quantizable = {n: a for n, a in summed.items() if n not in task.statistics and may_quantize(a)}
    at = offsets(pack(arrays))
    return ModelLayout(
        sizes_of((array.size, name in quantizable) for name, array in summed.items()),
        tuple(
            Extent(at[name], array.nbytes, array.itemsize) for name, array in quantizable.items()
        ),
    )
