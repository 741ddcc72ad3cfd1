"""The server's side of `flwr run`, on a grid whose SuperNodes answer when they are told to."""

import pytest
from flwr.app import Message

from device_agents.protocol.messages import Cancel, Ping, Status, Work
from device_agents.protocol.ports import EVERYONE
from hgc_fl.flower.compat import claim_identity
from hgc_fl.flower.relay import RelayChannel, batch_record, read_batch


class SuperLink:
    def __init__(self, *nodes):
        claim_identity()
        self.queues, self._replies, self._count = {node: [] for node in nodes}, [], 0

    def get_node_ids(self):
        return list(self.queues)

    def push_messages(self, messages):
        for message in messages:
            self._count += 1
            message.metadata.__dict__["_message_id"] = str(self._count)
            self.queues[message.metadata.dst_node_id].append(message)
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, _):
        replies, self._replies = self._replies, []
        return replies

    def answer(self, node, gateway):
        """Let a node take its next message, and return what that held."""
        message = self.queues[node].pop(0)
        self._replies.append(Message(batch_record([Status(1)], gateway=gateway), reply_to=message))
        return list(read_batch(message.content))


@pytest.fixture
def link():
    return SuperLink(11, 12)


@pytest.fixture
def channel(link, monkeypatch):
    monkeypatch.setattr("hgc_fl.flower.relay._POLL_S", 0)
    channel = RelayChannel(link)
    channel.receive()
    link.answer(11, "fast"), link.answer(12, "slow")
    assert [name for name, _ in channel.receive()] == ["fast", "slow"]
    return channel


def play_round(channel, number):
    for message in (Cancel(number - 1), Ping(number), Work(number, 1, number, 2)):
        channel.send(EVERYONE, message)
    channel.receive(), channel.receive()


def test_a_slow_supernode_builds_no_backlog(link, channel):
    for number in range(1, 11):
        play_round(channel, number)
        assert link.answer(11, "fast")[-1].round == number
    assert len(link.queues[12]) == 1
    link.answer(12, "slow")
    channel.receive(), channel.receive()
    assert link.answer(12, "slow") == [Ping(10), Work(10, 1, 10, 2)]


def test_a_restarted_supernode_gets_its_gateways_work(link, channel):
    link.queues[13] = []
    channel.receive()
    link.answer(13, "slow")
    channel.receive()
    play_round(channel, 1)
    assert link.answer(13, "slow")[-1].round == 1
    assert not link.queues[12]
