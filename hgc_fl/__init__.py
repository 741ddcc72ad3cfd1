"""Straggler-tolerant federated learning for Flower, by hierarchical gradient coding.

The names below are the public API. They load on first use, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from device_agents.version import __version__
from hgc_fl.errors import InputError, RunError

if TYPE_CHECKING:
    from hgc_fl.coding import HierarchicalCode, NotDecodable
    from hgc_fl.flower.coded_descent import CodedDescent
    from hgc_fl.flower.grid import MqttGrid
    from hgc_fl.flower.strategy import CodedStrategy
    from hgc_fl.records.record import read_run
    from hgc_fl.simulation.runs import simulate

__all__ = [
    "CodedDescent",
    "CodedStrategy",
    "HierarchicalCode",
    "InputError",
    "MqttGrid",
    "NotDecodable",
    "RunError",
    "__version__",
    "read_run",
    "simulate",
]

_RELEASE = "0.4.0"
"""The release of this package. `__version__` is that of the `device_agents` beside it."""

_MODULE_OF = {
    "CodedDescent": "hgc_fl.flower.coded_descent",
    "CodedStrategy": "hgc_fl.flower.strategy",
    "HierarchicalCode": "hgc_fl.coding",
    "MqttGrid": "hgc_fl.flower.grid",
    "NotDecodable": "hgc_fl.coding",
    "read_run": "hgc_fl.records.record",
    "simulate": "hgc_fl.simulation.runs",
}


def __getattr__(name: str) -> object:
    """Import a public name from its module, on first use."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if __version__ != _RELEASE:
        # Another release's kit runs on this Python, and has brought its own `device_agents`.
        # Its worker only has to import the app's module, so a placeholder will do.
        return type(name, (), {"__init__": lambda *_, **__: None})
    return getattr(import_module(_MODULE_OF[name]), name)
