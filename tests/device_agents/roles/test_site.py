"""A gateway and its workers, joined by a fake link and a fake clock."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from device_agents.protocol.messages import Assign, Cancel, Job, Ping, Reply, Work
from device_agents.protocol.ports import EVERYONE
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Worker
from device_agents.sums.encoding import Contribution
from hgc_fl.planning.model.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.replanning.rollout import plan_messages
from hgc_fl.simulation.devices import AllShards
from tests.harness.virtual.devices import Wire

NAMES = ("a", "b", "c", "d", "e")
SHARDS = np.random.default_rng(0).standard_normal((5, 6)).astype(np.float32)


class Table:
    """Shard k contributes row k of SHARDS, times the round."""

    def __init__(self):
        self.factor, self.calls = 1, 0

    def load(self, work):
        self._round = work.round

    def contribute(self, shard, vector):
        self.calls += 1
        vector[:] = SHARDS[shard] * self._round * self.factor
        return Contribution(1.0)


class Site:
    """Five workers, any two of which may be late. A worker computes only when it is told to."""

    def __init__(self, folder):
        self.now, self.up, self.mail = 100.0, [], deque()
        self.tamper = lambda _name, message: [message]
        self._supply = AllShards()
        self.gateway = Gateway(NAMES, Wire(self.up.append), self._down, self._supply, self.clock)
        self.workers, self.steps, self.tables = {}, {}, {}
        for name in NAMES:
            self.boot(name)
        profile = (GatewayProfile("g", 0, 0, tuple(WorkerProfile(n, 1, 1, 1, 0) for n in NAMES)),)
        plan = make_plan(profile, 5, Policy("cgc-w"))
        self.gateway.receive(plan_messages(plan, 7, Job("table", 0, 5), ()).gateways["g"])
        self.compute(*NAMES)

    def clock(self):
        return self.now

    def boot(self, name):
        self.steps[name], self.tables[name] = [], Table()
        wire = Wire(lambda message: self._post(name, message, upward=True))
        offload = self.steps[name].append
        self.workers[name] = Worker(
            wire, self._supply, self.clock, lambda _: self.tables[name], offload
        )
        self.workers[name].report()

    def ask(self, number):
        self.gateway.receive(Work(number, 7, number, 6))

    def compute(self, *names):
        self._flush()
        for name in names:
            while self.steps[name]:
                self.steps[name].pop()()()
                self._flush()

    def beat(self):
        self.now += 1.0
        self.gateway.receive(Ping(self.now, (7,)))
        self.gateway.tick()
        self._flush()

    @property
    def replies(self):
        return [message for message in self.up if isinstance(message, Reply)]

    @property
    def faults(self):
        return [(fault.device, fault.kind) for fault in self.gateway.parent.faults]

    def assert_sum(self, number, used):
        reply = self.replies[-1]
        assert (reply.id, "".join(reply.used)) == (number, used)
        expected = number * SHARDS.sum(axis=0)
        np.testing.assert_allclose(np.frombuffer(reply.body, np.float32), expected, atol=1e-5)

    def _down(self, peer, message):
        for name in NAMES if peer == EVERYONE else [peer]:
            self._post(name, message, upward=False)

    def _post(self, name, message, upward):
        self.mail.extend((name, sent, upward) for sent in self.tamper(name, message))

    def _flush(self):
        while self.mail:
            name, message, upward = self.mail.popleft()
            if upward:
                self.gateway.receive_from(name, message)
            else:
                self.workers[name].receive(message)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_the_fastest_workers_are_decoded_and_the_rest_cancelled(site):
    site.ask(1)
    site.compute("e", "b")
    assert not site.replies
    site.compute("c", "a")
    site.assert_sum(1, "bce")
    assert [site.tables[name].calls for name in "ab"] == [1, 3]
    assert len(site.replies) == 1


def test_late_and_repeated_replies_are_ignored(site):
    held = []
    site.tamper = lambda _, sent: held.append(sent) or [] if isinstance(sent, Reply) else [sent]
    site.ask(1)
    site.compute("a")
    site.tamper = lambda _, sent: [sent, sent]
    site.ask(2)
    site.gateway.receive_from("a", held[0])
    site.compute("b", "c")
    assert not site.replies
    site.compute("d")
    site.assert_sum(2, "bcd")
    assert not site.faults


def test_a_cancelled_round_gets_no_reply(site):
    site.ask(1)
    site.compute("a")
    site.gateway.receive(Cancel(1))
    site.compute(*NAMES)
    assert not site.replies


@pytest.mark.parametrize("lost", [Work, Reply])
def test_heartbeats_repair_a_lost_message(site, lost):
    site.tamper = lambda _, sent: [] if isinstance(sent, lost) else [sent]
    site.ask(1)
    site.compute("a", "b", "c")
    assert not site.replies
    site.tamper = lambda _, sent: [sent]
    site.beat()
    site.compute("a", "b", "c")
    site.assert_sum(1, "abc")
    assert site.tables["a"].calls == 3


def test_a_restarted_worker_gets_its_plan_and_the_open_round(site):
    site.ask(1)
    site.compute("a", "b")
    sent = []
    site.tamper = lambda _, message: sent.append(type(message)) or [message]
    site.boot("c")
    site.compute("c")
    assert Assign in sent
    site.assert_sum(1, "abc")


def test_a_silent_worker_is_forgotten_and_a_computing_one_is_not(site):
    site.ask(1)
    site.tamper = lambda name, sent: [] if name == "a" else [sent]
    for _ in range(60):
        site.beat()
    assert set(site.gateway.parent.children) == set("bcde")


@pytest.mark.parametrize(
    ("damage", "kind"),
    [
        (lambda reply, v: replace(reply, body=(v * np.float32(np.nan)).tobytes()), "non-finite"),
        (lambda reply, v: replace(reply, body=v[:4].tobytes()), "check"),
        (lambda reply, v: replace(reply, body=(v * np.float32(1.01)).tobytes()), "check"),
        (lambda reply, v: replace(reply, notes=reply.notes[1:]), "check"),
    ],
    ids=["not finite", "wrong shape", "corrupt", "a shard short"],
)
def test_a_bad_reply_is_set_aside_and_its_worker_named(site, damage, kind):
    def tamper(name, sent):
        bad = name == "a" and isinstance(sent, Reply)
        return [damage(sent, np.frombuffer(sent.body, np.float32)) if bad else sent]

    site.tamper = tamper
    site.ask(1)
    site.compute("a", "b", "c", "d")
    site.assert_sum(1, "bcd")
    assert site.faults == [("a", kind)]


def test_a_worker_whose_copies_differ_is_outvoted(site):
    site.tables["a"].factor = np.float32(1.01)
    site.ask(1)
    site.compute("a", "b", "c", "d")
    site.assert_sum(1, "bcd")
    assert site.faults == [("a", "disagree")]
