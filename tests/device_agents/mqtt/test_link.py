"""A parent's link and its children's, on a real broker. Rates are imitated as in `emulate`."""

import asyncio
import socket
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from broker.process import LOOPBACK, Broker
from device_agents.kit.settings import Endpoint
from device_agents.mqtt.link import Link
from device_agents.protocol.chunks import BLOCKS, CHUNK_BYTES, Lane, unseal
from device_agents.protocol.filling import Filling
from device_agents.protocol.messages import (
    Assign,
    BackupTask,
    Cancel,
    Closed,
    Job,
    Piece,
    Ping,
    Reply,
    Status,
    Term,
    Work,
)
from device_agents.protocol.ports import EVERYONE, PARENT
from device_agents.protocol.topics import Hop
from hgc_fl.emulation.rates import Rate, Throttle
from tests.harness.relays import FarLinks, Radios
from tests.harness.runs import wait_until

NAMES = ("a", "b", "c")
SIZE = 24 * CHUNK_BYTES


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with Broker.on_loopback(tmp_path_factory.mktemp("broker"), 8 * SIZE) as broker:
        yield Endpoint(LOOPBACK, broker.port)


class Site:
    """`chunks` lists who received which chunk, and `mail` who received which message."""

    def __init__(self, endpoint, name, rate):
        self.loop = asyncio.new_event_loop()
        self.chunks, self.mail, self.links, self.deaf = [], [], {}, set()
        self._endpoint, self._hop, self._rate = endpoint, Hop.site("hgc", name), rate

    def open(self, revisions=(1, 1, 1), limited=False):
        self.parent = self._start(PARENT, Link.to_children(self._endpoint, self._hop, NAMES))
        for name, revision in zip(NAMES, revisions, strict=True):
            self.start_child(name, revision, limited)
        if limited:  # The first round shows the rate.
            self.round(model(99))
            self.loop.call_soon(self.links["a"].send, PARENT, Reply(1, 0, 0, body=model(98)))
            self.until(lambda: self.got(PARENT, Reply))
            self.chunks.clear()
            self.mail.clear()
        return self

    def start_child(self, name, revision=1, limited=False):
        link = Link.to_parent(self._endpoint, self._hop, name)
        if limited:
            link.connect = Throttle(self._rate).connect
        self._start(name, link)
        self.report(name, Status(id(link), revision=revision))

    def report(self, name, status=None):
        count = len(self.got(PARENT, Status))
        self.loop.call_soon(
            self.links[name].send, PARENT, status or Status(id(self.links[name]), revision=1)
        )
        self.until(lambda: len(self.got(PARENT, Status)) > count)
        return self.got(PARENT, Status)[-1]

    def _start(self, name, link):
        receive, greeted = link.received, []

        def received(topic, payload):
            if name not in self.deaf:
                self.chunks.append((name, unseal(payload, 1 << 30)))
                receive(topic, payload)

        link.received, self.links[name] = received, link
        deliver = lambda _, message: self.mail.append((name, message))  # noqa: E731
        self.loop.call_soon(link.open, deliver, lambda: greeted.append(True))
        self.until(lambda: greeted)
        return link

    def until(self, condition):
        async def wait():
            while not condition():
                await asyncio.sleep(0.002)

        self.loop.run_until_complete(asyncio.wait_for(wait(), 30))

    def send(self, peer, *messages):
        for message in messages:
            self.loop.call_soon(self.parent.send, peer, message)

    def got(self, name, kind):
        return [message for to, message in self.mail if to == name and isinstance(message, kind)]

    def round(self, body, names=NAMES):
        """Send a model to everyone, and return the bytes that each received."""
        work, first = Work(time.monotonic_ns(), 1, 1, 1, body=body), len(self.chunks)
        self.send(EVERYONE, work)
        self.until(lambda: all(work.id in [w.id for w in self.got(n, Work)] for n in names))
        self.until(lambda: not any(map(self.parent.busy, names)))
        assert all(self.got(name, Work)[-1].body == body for name in names)
        return self.received(first)

    def received(self, first=0):
        sizes = Counter()
        for name, chunk in self.chunks[first:]:
            sizes[name] += len(chunk.data)
        return sizes


@pytest.fixture
def site(endpoint, request, tmp_path):
    site = Site(endpoint, request.node.name, Rate(lambda: 8e6, tmp_path / "bookings"))
    yield site
    for link in site.links.values():
        link.close()
    site.loop.close()


def model(seed, frozen=0):
    return np.random.default_rng(0).bytes(frozen) + np.random.default_rng(seed).bytes(SIZE - frozen)


def test_nothing_travels_twice_except_to_a_released_agent(site):
    site.open(revisions=(1, 0, 1)).round(model(1, SIZE // 2))
    half, again = site.round(model(2, SIZE // 2)), site.round(model(2, SIZE // 2))
    assert [half["a"], half["c"]] == pytest.approx([SIZE / 2] * 2, rel=0.02)
    assert max(again["a"], again["c"]) < 1000
    assert min(half["b"], again["b"]) > SIZE
    assert max(chunk.kind for name, chunk in site.chunks if name == "b") < BLOCKS


def test_a_child_that_has_lost_or_changed_its_model_gets_all_of_the_next(site):
    site.open().round(model(1))
    site.got("a", Work)[0].body[70_000] ^= 1
    sizes = site.round(model(1))
    assert sizes["a"] > SIZE and sizes["b"] < 1000
    site.links["b"].close()
    site.start_child("b")
    assert site.round(model(1))["b"] > SIZE


def test_replies_lose_their_zeros_only_if_the_parent_has_shown_that_it_reads_blocks(site):
    site.open(revisions=(1, 0, 1)).round(model(1))
    body = bytes(SIZE - 8) + b"gradient"
    for name, travels in (("a", False), ("b", True)):
        first, count = len(site.chunks), len(site.got(PARENT, Reply))
        site.loop.call_soon(site.links[name].send, PARENT, Reply(1, 0, 0, body=body))
        site.until(lambda count=count: len(site.got(PARENT, Reply)) > count)
        assert site.got(PARENT, Reply)[-1].body == body
        assert (site.received(first)[PARENT] > SIZE / 100) == travels


def test_workers_are_served_in_turn_and_the_one_with_most_to_do_first(site):
    site.open(limited=True)
    site.send("c", Assign(1, Job("", 0, 1), (Term(0, 1, 0), Term(1, 1, 0))))
    site.round(model(1))
    order = [name for name, chunk in site.chunks if name and chunk.kind >= BLOCKS]
    c, a, b = (np.flatnonzero(np.array(order) == name) for name in "cab")
    assert np.diff(np.median([c, a, b], axis=1)).min() > 6  # Side by side, it would be about 1.


def test_a_worker_that_takes_nothing_holds_up_no_other(site):
    site.open(limited=True).deaf.add("a")
    site.round(model(1), names="bc")
    assert site.parent.busy("a")


def test_probes_and_shards_wait_for_the_round(site):
    site.open(limited=True)
    site.send("c", Work(2, 1, 1, 1, body=(body := model(1))))
    site.send("a", Work(1, 1, 1, 1, probe=True, body=body))
    site.send("b", *[Piece("digest", 0, model(2))] * 2)
    site.until(lambda: site.got("c", Work))
    lanes = Counter(chunk.kind - BLOCKS for name, chunk in site.chunks if name)
    assert lanes[Lane.BULK] + lanes[Lane.PROBE] < lanes[Lane.ROUND] / 2
    site.until(lambda: site.got("a", Work) and not site.parent.busy("b"))
    assert [piece.body for piece in site.got("b", Piece)] == [model(2)]


def test_a_plan_goes_ahead_of_the_pieces_that_have_not_begun(site):
    site.open(limited=True)
    site.send("a", *(Piece("digest", n, model(n)) for n in range(3)), Assign(1, Job("", 0, 1), ()))
    site.until(lambda: len(site.got("a", Piece)) == 3)
    assert [type(m) for m in site.got("a", Piece | Assign)] == [Piece, Assign, Piece, Piece]


def test_a_cancelled_model_stops_and_a_backup_task_follows_its_own_model(site):
    site.open(limited=True)
    site.send("a", Work(1, 1, 1, 1, body=model(1)), Cancel(1))
    site.send("a", Work(2, 1, 1, 1, body=model(2)), BackupTask(2, 1, ()), Cancel(2, (7,)))
    site.until(lambda: site.got("a", BackupTask))
    assert [(type(m), m.id) for m in site.got("a", Work | BackupTask)] == [
        (Work, 2),
        (BackupTask, 2),
    ]
    assert site.received()["a"] < 1.5 * SIZE


def test_a_model_is_streamed_on_while_it_arrives(site):
    site.open(limited=True)
    filling = Filling.of(SIZE, zeroed=False)
    filling.data[:] = model(1)
    site.send(EVERYONE, Work(1, 1, 1, 1, body=filling.data))
    site.loop.call_soon(filling.fill_to, SIZE // 2)
    site.until(lambda: all(site.received()[name] > SIZE // 2 for name in NAMES))
    assert not site.got("a", Work)
    site.loop.call_soon(filling.fill_to, SIZE)
    site.until(lambda: all(site.got(name, Work) for name in NAMES))
    assert site.got("c", Work)[0].body == model(1)


def test_the_parent_counts_what_shares_the_link_with_a_transfer(site):
    site.open(limited=True).round(model(1))
    for name in NAMES:
        site.report(name)
        site.loop.call_soon(site.links[name].send, PARENT, Reply(1, 0, 0, body=model(2)))
    site.until(lambda: len(site.got(PARENT, Reply)) == 3)
    for name in NAMES:
        (sample,) = (s for s in site.report(name).transfers if s.kind != "tries")
        assert (sample.device, sample.kind) == (name, "up")
        assert 0.8 * SIZE < sample.done < sample.shared / 1.5


def test_a_parent_learns_of_a_closed_connection_unless_the_child_is_back(site):
    site.open()
    link = site.links["a"]
    stale = link._connection._will
    link._connection._client.socket().shutdown(socket.SHUT_RDWR)
    site.until(lambda: site.got(PARENT, Closed))
    site.until(lambda: link._connection.up and link._connection._will != stale)
    site.report("a")
    link._connection.publish(*stale, acknowledged=False)
    site.report("a")
    assert len(site.got(PARENT, Closed)) == 1

    site.loop.call_soon(link.close)
    site.until(lambda: len(site.got(PARENT, Closed)) == 2)


def test_a_child_behind_a_sleeping_radio_keeps_it_awake(site):
    with Radios(asleep=True) as relays:
        site.open()
        site.links["a"].close()
        site._endpoint = replace(site._endpoint, port=relays.to(site._endpoint.port))
        site.start_child("a")
        site.send("a", Assign(1, Job("", 0, 1), ()))

        def is_held():
            """Ping after a moment in which the parent has sent nothing."""
            site.loop.run_until_complete(asyncio.sleep(0.3))
            held, count = relays.held, len(site.got("a", Ping))
            site.send("a", Ping(time.monotonic(), (1,)))
            site.until(lambda: len(site.got("a", Ping)) > count)
            return relays.held > held

        wait_until(lambda: not (is_held() or is_held()), "pings that are not held", 60)
        assert relays.held >= 4


def test_heartbeats_ask_for_no_acknowledgement_unless_they_could_overtake(site, monkeypatch):
    site.open()
    asked, publish = [], site.parent._connection.publish

    def recording(topic, payload, acknowledged):
        asked.append(acknowledged)
        publish(topic, payload, acknowledged)

    monkeypatch.setattr(site.parent._connection, "publish", recording)
    for count, message in enumerate((Ping(0), Assign(1, Job("", 0, 1), ()), Ping(0)), 1):
        site.send("a", message)
        site.until(lambda count=count: sum(to == "a" for to, _ in site.mail) == count)
    assert asked == [False, True, True]


@pytest.fixture
def far_links(site):
    """A link with a round trip of 0.2 s, behind which the child "a" has answered a ping."""
    with FarLinks(0.2) as links:
        site.open().links["a"].close()
        site._endpoint = replace(site._endpoint, port=links.to(site._endpoint.port))
        site.start_child("a")
        site.report("a", Status(id(site.links["a"]), time.monotonic() - 0.1, revision=1))
        yield links


def test_a_far_child_has_a_whole_model_and_a_whole_reply_in_flight(site, far_links):
    body = b"".join(map(model, range(3)))
    for number in range(1, 4):
        site.send("a", Work(number, 1, 1, 1, body=body[number:] + body[:number]))
        site.until(lambda n=number: len(site.got("a", Work)) == n)
        site.loop.call_soon(site.links["a"].send, PARENT, Reply(number, 0, 0, body=body))
        site.until(lambda n=number: len(site.got(PARENT, Reply)) == n)
    assert site.got(PARENT, Reply)[-1].body == body
    assert min(map(far_links.most_in_flight, ("down", "up"))) > len(body) / 2
    assert min(site.parent.round_trip_s("a"), site.links["a"].round_trip_s(PARENT)) >= 0.2


def test_small_files_for_a_far_child_are_not_held_to_the_brokers_window(site, far_links):
    pieces = [Piece(str(number), 0, bytes([number]) * 2000) for number in range(1, 65)]
    site.send("a", *pieces)
    site.until(lambda: len(site.got("a", Piece)) == len(pieces))
    assert site.got("a", Piece) == pieces
    assert far_links.most_in_flight("down") > 16 * 2000, "the broker's window is 8 messages"
