"""`MqttGrid`: a Flower grid with a node for each partition."""

import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from device_agents.compute.partition.records import node_id
from hgc_fl.fleet.python_values import FleetLike, Location, fleet_from, path_from
from hgc_fl.flower.compat import claim_identity, empty_run
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.hooks import tracking_strategies
from hgc_fl.flower.logs import without_flower_info_lines
from hgc_fl.projects import read_app
from hgc_fl.training.session import Session

_POLLING_S = 3.0
"""An app that asks for the nodes more often than this, and sends nothing, is waiting for more."""


class MqttGrid(Grid):
    """A grid on which any ServerApp runs, as on a SuperLink with a SuperNode for each partition.

    Open one with `from_kit` for real devices, or with `emulated` for local processes. A message is
    answered by whichever worker holds its partition and is first, so nodes never leave.
    """

    def __init__(self, session: Session, run_id: int | None = None) -> None:
        """Make a grid on the session's fleet. Users call `from_kit` or `emulated` instead.

        `run_id` is given under `flwr run`, whose process has an identity already. Otherwise the run
        gets a random id, or that of the checkpoint which it resumes.
        """
        if run_id is None:
            saved = session.folders.out and session.folders.out.checkpoint
            run_id = saved.state.get("run_id", 1) if saved else secrets.randbits(63) | 2
            claim_identity(run_id=run_id)
        self._federation = Federation(session, run_id)
        self._run = empty_run(run_id)
        self._run.override_config = dict(session.run_config)
        self._polled_since = self._polled_at = float("-inf")

    @classmethod
    @contextmanager
    def from_kit(
        cls,
        kit: Location,
        *,
        out: Location | None = None,
        resume: bool = False,
        run_config: Mapping[str, Any] | None = None,
        move_partitions: bool | None = None,
    ) -> Iterator["MqttGrid"]:
        """Start the server's broker, and yield a grid on the real devices that connect to it.

        `kit` is the server's folder from `hgc-fl provision`, such as "kits/server". `out` is the
        run folder to write, if any, and `resume` continues from its checkpoint. `run_config`
        overrides keys of the app's run config. `move_partitions=False` keeps each partition on one
        worker, so that no message runs twice; None leaves that to the fleet file.
        """
        from hgc_fl import launch
        from hgc_fl.provisioning.server_kit import ServerKit

        options = launch.Options(path_from(out or None, "out"), resume, run_config=run_config or {})
        opened = ServerKit.open(path_from(kit, "kit"), {"move_partitions": move_partitions})
        with (
            launch.deployed(opened, None, options) as session,
            serving(cls(session)) as grid,
        ):
            yield grid

    @classmethod
    @contextmanager
    def emulated(
        cls,
        fleet: FleetLike,
        app: Location | None = None,
        *,
        out: Location | None = None,
        resume: bool = False,
        delay_scale: float = 1.0,
        run_config: Mapping[str, Any] | None = None,
        move_partitions: bool | None = None,
    ) -> Iterator["MqttGrid"]:
        """Start a process for each device, whose workers run the ClientApp in the folder `app`.

        `fleet` is a fleet file, a dict of its tables, or None for the built-in fleet.
        `CodedDescent` needs no `app`. `delay_scale` multiplies the emulated delays.

        `out` is the run folder to write, if any, and `resume` continues from its checkpoint.
        `run_config` overrides keys of the app's run config. `move_partitions=False` keeps each
        partition on one worker, so that no message runs twice; None leaves that to the fleet file.
        """
        from hgc_fl import launch

        options = launch.Options(path_from(out or None, "out"), resume, run_config=run_config or {})
        loaded = fleet_from(fleet, {"move_partitions": move_partitions})
        workload = read_app(path_from(app, "app")) if app else None
        with (
            launch.emulated(loaded, workload, options, delay_scale) as session,
            serving(cls(session)) as grid,
        ):
            yield grid

    def set_run(self, run: Any) -> None:
        """Replace Flower's record of the run, as the `Grid` interface requires."""
        self._run = run

    @property
    def run(self) -> Any:
        """Flower's record of the run, with its id and its run config."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Return a new message to a node. Flower's `Grid` interface requires this method.

        `group_id` usually names the round. `ttl` is the seconds that the message may live, or None
        for Flower's default.
        """
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> list[int]:
        """Return the node id of each partition, in the order of the partitions.

        Raise `InputError` if the app has done nothing but poll this for `patience-s`, since it is
        then waiting for more nodes than there will ever be.
        """
        fleet, now = self._federation.session.fleet, time.monotonic()
        if now - self._polled_at > _POLLING_S:
            self._polled_since = now
        self._polled_at = now
        if now - self._polled_since > max(fleet.training.patience_s, _POLLING_S):
            what = "the ServerApp keeps waiting for nodes, so the least number that it needs"
            self._federation.require_nodes(fleet.shards + 1, what)
        return [node_id(partition) for partition in range(fleet.shards)]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Send messages, and return their ids at once. Each node runs its own in order."""
        self._polled_at = float("-inf")
        return self._federation.push(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return the replies to `message_ids` that have arrived, each only once."""
        self._polled_at = float("-inf")
        return self._federation.pull(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Send messages, wait, and return their replies.

        A partition that computes for more than `timeout` seconds gives no reply. With None, only
        each message's time to live limits it.
        """
        try:
            return self._federation.send_and_receive(messages, timeout)
        finally:
            self._polled_at = float("-inf")


def federation_of(grid: MqttGrid) -> Federation:
    """Return the object that holds a grid's state, which is no part of the grid's public API."""
    return grid._federation


@contextmanager
def serving(grid: MqttGrid) -> Iterator[MqttGrid]:
    """Record the rounds of the ServerApp that uses `grid` inside this block.

    Flower's own log lines are hidden meanwhile. At the end, pushed messages whose replies were
    never asked for are waited for, and the run folder is completed.
    """
    federation = federation_of(grid)
    try:
        with tracking_strategies(grid, federation), without_flower_info_lines():
            yield grid
            federation.flush()
    except BaseException as error:
        federation.end_custom_loop(error, last=True)
        raise
    federation.end_custom_loop(last=True)
