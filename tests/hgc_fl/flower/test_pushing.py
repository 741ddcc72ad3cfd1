"""Asynchronous apps: `push_messages` and `pull_messages`, as on a SuperLink."""

import os
import signal
from pathlib import Path

import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from device_agents.compute.app_messages import EXPIRED, NODE_UNAVAILABLE
from hgc_fl import MqttGrid
from hgc_fl.flower.grid import federation_of
from tests.harness.runs import fleet_text, wait_until
from tests.hgc_fl.flower.pulling_app import pulling
from tests.hgc_fl.flower.stock import open_lab

APP = Path(pulling.__file__).parent
NODES = range(2, 10)


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    fleet = fleet_text(2, 4, "[training]\nmove-partitions = false")
    with open_lab(tmp_path_factory.mktemp("lab"), APP, fleet) as lab:
        yield lab


def push(grid, nodes, held=(), until=None, **more):
    """Push a training message to each node. Those to the `held` nodes end once `until` exists."""
    config = ConfigRecord({f"hold {node - 2}": str(until) for node in held})
    content = RecordDict({"arrays": pulling.initial(), "config": config})
    return list(grid.push_messages([Message(content, node, "train", **more) for node in nodes]))


def pull(grid, ids, count):
    replies = []
    wait_until(lambda: replies.extend(grid.pull_messages(ids)) or len(replies) >= count, "replies")
    return replies


def calls(replies):
    return [(r.metadata.src_node_id, r.content["metrics"]["calls"]) for r in replies]


def test_the_first_six_of_eight_are_not_held_up_by_the_others(lab, tmp_path):
    ids = []
    for number in (1, 2, 3):
        ids += (own := push(lab.grid, NODES, (5, 9), tmp_path / "go", group_id=str(number)))
        assert sorted(calls(pull(lab.grid, own, 6))) == [(n, number) for n in (2, 3, 4, 6, 7, 8)]
    assert lab.grid.pull_messages(ids) == []
    (tmp_path / "go").touch()
    late = calls(pull(lab.grid, ids, 6))
    assert [[n for node, n in late if node == own] for own in (5, 9)] == [[1, 2, 3]] * 2
    assert len(lab.rounds) == 3 and not lab.told("warning")


def test_messages_run_while_the_app_does_not_pull(lab):
    ids = [id_ for _ in range(3) for id_ in push(lab.grid, [2])]
    wait_until(lambda: not federation_of(lab.grid)._pushed.is_in_use, "the three calls")
    assert calls(lab.grid.pull_messages(ids)) == [(2, 1), (2, 2), (2, 3)]
    assert lab.grid.pull_messages(ids) == []


def test_send_and_receive_goes_past_the_pushed_messages_of_other_nodes(lab, tmp_path):
    held = push(lab.grid, [2], [2], tmp_path / "go")
    push(lab.grid, [3])
    (reply,) = lab.grid.send_and_receive([Message(RecordDict(), 3, "query")])
    assert reply.content["calls"]["n"] == 1 and lab.grid.pull_messages(held) == []
    (tmp_path / "go").touch()
    assert calls(pull(lab.grid, held, 1)) == [(2, 1)]


def test_a_message_to_no_node_and_one_past_its_time_to_live_get_errors(lab, tmp_path):
    held = push(lab.grid, [2], [2], tmp_path / "never", ttl=0.5)
    ids = [*held, *push(lab.grid, [2], ttl=0.1), *push(lab.grid, [77])]
    codes = {r.metadata.reply_to_message_id: r.error.code for r in pull(lab.grid, ids, 3)}
    assert [codes[id_] for id_ in ids] == [EXPIRED, EXPIRED, NODE_UNAVAILABLE]


@pytest.mark.slow
def test_a_dead_workers_message_is_run_elsewhere_and_abandoned_ones_do_not_hold_up_the_end(
    run, write, tmp_path
):
    with MqttGrid.emulated(write(fleet_text(2, 2)), APP, out=run.out) as grid:
        ids = push(grid, [2], [2], tmp_path / "go")
        sent = federation_of(grid).tracker.run.coordinator.calls.workers
        worker = wait_until(lambda: sent.get(0), "the call")
        os.kill(run.processes()[worker][-1], signal.SIGKILL)
        wait_until(lambda: run.notices("left", worker), "the worker's death")
        (tmp_path / "go").touch()
        assert calls(pull(grid, ids, 1)) == [(2, 1)]
        assert grid.pull_messages(push(grid, [3], [3], tmp_path / "never")) == []
