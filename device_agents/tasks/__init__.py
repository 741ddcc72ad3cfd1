"""What a user's own task is built on: `TorchTask` for a torch module, or `Task` for any other."""

from typing import TYPE_CHECKING

from device_agents.tasks.base import Task

if TYPE_CHECKING:
    from device_agents.tasks.torch_task import TorchTask

__all__ = ["Task", "TorchTask"]


def __getattr__(name: str) -> object:
    if name != "TorchTask":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from device_agents.tasks.torch_task import TorchTask

    return TorchTask
