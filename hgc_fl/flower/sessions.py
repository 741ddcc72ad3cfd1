"""Finds the fleet behind the grid that a strategy is given, whether ours or a SuperLink's."""

import logging
from weakref import WeakKeyDictionary

from flwr.serverapp import Grid

from hgc_fl.flower.grid import MqttGrid, federation_of
from hgc_fl.flower.relay import RelayChannel
from hgc_fl.records.events import Event, Notice
from hgc_fl.report.plain import PlainView
from hgc_fl.training.session import Devices, Session

log = logging.getLogger("flwr")

_SUPERNODES_WAIT_S = 300.0

_partition_grids: WeakKeyDictionary[Grid, MqttGrid] = WeakKeyDictionary()


def partition_grid(grid: Grid) -> MqttGrid:
    """Return a grid whose nodes are the partitions: `grid` itself, if it is an `MqttGrid`.

    Any other grid is a SuperLink's, whose nodes are the gateways. For that, an `MqttGrid` that
    relays through it is made on the first call, which waits for a gateway to answer.
    """
    if isinstance(grid, MqttGrid):
        return grid
    if grid not in _partition_grids:
        channel = RelayChannel(grid)
        fleet, run_config = channel.introduce(_SUPERNODES_WAIT_S)
        devices = Devices(lambda _: channel, _SUPERNODES_WAIT_S)
        session = Session(fleet, _FlowerLog(), devices, run_config=run_config)
        _partition_grids[grid] = MqttGrid(session, grid.run.run_id)
    return _partition_grids[grid]


def session_on(grid: Grid) -> Session:
    """Return the fleet's session behind `grid`, for a run that sends no Flower messages.

    If the ServerApp has been sending messages by itself, the record of those ends here.
    """
    federation = federation_of(partition_grid(grid))
    federation.flush()
    federation.end_custom_loop()
    return federation.original_session


class _FlowerLog(PlainView):
    """Writes a run's events to Flower's log, with tracebacks, as `flwr run` has no run folder."""

    def __init__(self) -> None:
        super().__init__(log.info, holds_queries=False)

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, Notice) and event.detail:
            log.warning(event.detail)
