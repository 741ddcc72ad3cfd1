"""Which of a task's arrays may be rounded, and where they lie."""

from device_agents.protocol.arrays import Arrays, offsets, pack
from device_agents.tasks.base import Task
from hgc_fl.server.bits import ModelLayout, may_quantize, sizes_of
from hgc_fl.server.quantized_model import Extent


def layout_of(task: Task, arrays: Arrays) -> ModelLayout:
    summed = {name: array for name, array in arrays.items() if name not in task.frozen}
    rounded = {n: a for n, a in summed.items() if n not in task.statistics and may_quantize(n, a)}
    at = offsets(pack(arrays))
    return ModelLayout(
        sizes_of((array.size, name in rounded) for name, array in summed.items()),
        tuple(Extent(at[name], array.nbytes, array.itemsize) for name, array in rounded.items()),
    )
