"""`MqttGrid`: a Flower grid whose nodes are the fleet's gateways."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from device_agents.compute.client_app import node_id
from hgc_fl import launch
from hgc_fl.errors import InputError
from hgc_fl.fleet import load_fleet
from hgc_fl.flower.compat import Run, claim_identity
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.training.session import Session

Location = str | PathLike[str]


class NotWrapped(InputError):
    """A stock strategy was started on the grid."""

    def __init__(self, line: str = "") -> None:
        change = line or "change FedAvg(...) to CodedStrategy(FedAvg(...))"
        super().__init__(
            f"the strategy is not wrapped: {change}, and add `from hgc_fl import CodedStrategy`"
        )


class MqttGrid(Grid):
    """A grid for `CodedStrategy`, on which a round costs milliseconds.

    Open one with `from_kit` for real devices, or with `emulated` for local processes. Its nodes
    run hgc-fl's gateway and not a ClientApp, so they understand only `CodedStrategy`.
    """

    def __init__(self, session: Session) -> None:
        claim_identity()
        self._session = session
        self._nodes = {node_id(i): name for i, name in enumerate(session.fleet.workers)}
        self._run = Run.create_empty(1)
        self._run.override_config = dict(session.run_config)

    @classmethod
    @contextmanager
    def from_kit(
        cls,
        kit: Location,
        *,
        out: Location | None = None,
        resume: bool = False,
        run_config: Mapping[str, Any] | None = None,
    ) -> Iterator["MqttGrid"]:
        """Start the broker of the server's kit, and yield a grid of its gateways.

        With `out`, a run folder is written there. `run_config` overrides that of the kits' app.
        """
        options = launch.Options(Path(out) if out else None, resume, run_config=run_config or {})
        with launch.deployed(ServerKit.open(Path(kit)), None, options) as session:
            yield cls(session)

    @classmethod
    @contextmanager
    def emulated(
        cls,
        fleet: Location | None,
        app: Location | None = None,
        *,
        out: Location | None = None,
        resume: bool = False,
        delay_scale: float = 1.0,
        run_config: Mapping[str, Any] | None = None,
    ) -> Iterator["MqttGrid"]:
        """Start a process for each device, whose workers run the ClientApp in the folder `app`.

        `fleet` is a fleet file, or None for the built-in fleet. `CodedDescent` needs no `app`.
        """
        options = launch.Options(Path(out) if out else None, resume, run_config=run_config or {})
        loaded = load_fleet(Path(fleet) if fleet else None)
        workload = launch.read_app(Path(app)) if app else None
        with launch.emulated(loaded, workload, options, delay_scale) as session:
            yield cls(session)

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> list[int]:
        """Return a node for each gateway of the fleet file, in its order."""
        frame = inspect.currentframe()
        if (
            frame
            and frame.f_back
            and frame.f_back.f_globals["__name__"].startswith("flwr.serverapp.s")
        ):
            raise NotWrapped  # A stock strategy would wait for ever for more nodes.
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        raise NotWrapped

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        raise NotWrapped

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Refuse: waiting for every reply is what a stock strategy does."""
        raise NotWrapped


def session_of(grid: MqttGrid) -> Session:
    return grid._session
