"""From the grid that a strategy is given to the fleet behind it."""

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

_behind: WeakKeyDictionary[Grid, MqttGrid] = WeakKeyDictionary()


def grid_behind(grid: Grid) -> MqttGrid:
    """Return a grid of the partitions. The nodes of any other than ours are the gateways."""
    if isinstance(grid, MqttGrid):
        return grid
    if grid not in _behind:
        channel = RelayChannel(grid)
        fleet, run_config = channel.introduce(_SUPERNODES_WAIT_S)
        devices = Devices(lambda _: channel, _SUPERNODES_WAIT_S)
        session = Session(fleet, _FlowerLog(log.info), devices, run_config=run_config)
        _behind[grid] = MqttGrid(session, grid.run.run_id)
    return _behind[grid]


def session_on(grid: Grid) -> Session:
    """Return the session of a grid, for a run that sends no Flower messages."""
    federation = federation_of(grid_behind(grid))
    federation.end_own_loop()
    return federation.given_session


class _FlowerLog(PlainView):
    """Under `flwr run` there is no run folder, so tracebacks go to Flower's log too."""

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, Notice) and event.detail:
            log.warning(event.detail)
