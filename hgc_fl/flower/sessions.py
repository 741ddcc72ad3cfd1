"""From the grid that a strategy is given to the fleet behind it."""

import logging

from flwr.serverapp import Grid

from hgc_fl.flower.channels import RelayChannel
from hgc_fl.flower.grid import MqttGrid, session_of
from hgc_fl.records.events import Event, Notice
from hgc_fl.report.plain import PlainView
from hgc_fl.training.session import Session

log = logging.getLogger("flwr")

_SUPERNODES_WAIT_S = 300.0


def session_on(grid: Grid) -> Session:
    """Return the session of an `MqttGrid`, or open one over the SuperNodes of any other grid."""
    if isinstance(grid, MqttGrid):
        return session_of(grid)
    channel = RelayChannel(grid)
    fleet, run_config = channel.introduce(_SUPERNODES_WAIT_S)
    view = _FlowerLog(log.info)
    return Session(fleet, view, lambda _: channel, run_config=run_config, wait_s=_SUPERNODES_WAIT_S)


class _FlowerLog(PlainView):
    """Under `flwr run` there is no run folder, so tracebacks go to Flower's log too."""

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, Notice) and event.detail:
            log.warning(event.detail)
