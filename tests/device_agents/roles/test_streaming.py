"""A gateway passes a model down and a sum up while they arrive, and completes nothing unchecked."""

from dataclasses import replace

import numpy as np
import pytest

from device_agents.protocol.filling import Filling, filled, is_broken, is_whole
from device_agents.protocol.messages import (
    Assign,
    BackupTask,
    Job,
    Member,
    Ping,
    Progress,
    Reply,
    Status,
    Term,
    Work,
)
from device_agents.roles.gateway import Gateway
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import vector_of
from device_agents.sums.quantized import quantized_form
from hgc_fl.simulation.devices import AllShards

LENGTH, WORKERS = 200_000, ("a", "b", "c")
VECTORS = np.random.default_rng(0).normal(size=(3, LENGTH)).astype(np.float32)


class Shards:
    def load(self, work):
        pass

    def contribute(self, shard, vector):
        vector[:] = VECTORS[shard]
        return Contribution(1.0)


class Site:
    """Worker k computes shard k, and holds the others."""

    def __init__(self, folder):
        self.now, self.up, self.down, self.receiving = 100.0, [], [], True
        send = lambda peer, message: self.down.append((peer, message))  # noqa: E731
        self.gateway = Gateway(WORKERS, self, send, AllShards(), lambda: self.now)
        terms = tuple(Term(shard, 1.0, 0.0) for shard in range(3))
        members = tuple(
            Member(name, 0, (terms[k],), ((k + 1) % 3, (k + 2) % 3))
            for k, name in enumerate(WORKERS)
        )
        self.gateway.receive(Assign(7, Job("", 0, 3), terms, members=members, uses_backups=True))
        self.wait(0.1)

    def send(self, peer, message):
        self.up.append(message)

    def withdraw(self, lasting=0):
        pass

    def busy(self, peer):
        return self.receiving

    def wait(self, seconds, alive=WORKERS, meanwhile=lambda: None):
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            for name in alive:
                status = Status(1, self.now, self.now, (7,), (7,), busy=True, revision=2)
                self.gateway.receive_from(name, status)
            meanwhile()
            self.gateway.tick()

    def start(self, body=b"", number=1, **keys):
        self.gateway.receive(work := Work(number, 7, number, LENGTH, body=body, **keys))
        self.work = self.sent(Work)[-1]
        return work

    def sent(self, kind):
        return [message for _, message in self.down if isinstance(message, kind)]

    @property
    def sums(self):
        return [message for message in self.up if isinstance(message, Reply)]

    def begin_reply(self, name, shard=None, part=0):
        encoding, terms = Encoding(), [(WORKERS.index(name) if shard is None else shard, 1 + 0j)]
        encoding.run(Shards(), self.work, terms, 0, lambda: False, lambda: 0.0)
        body = Filling.of(encoding.total.nbytes, zeroed=False)
        body[:] = encoding.total.view("u1")
        return name, Reply(
            self.work.id, self.now, 900.0, tuple(encoding.notes), body=body.data, part=part
        )

    def stream(self, upload, share, left_s=0.1):
        name, reply = upload
        reply.body.obj.fill_to(int(share * len(reply.body)))
        self.gateway.receive_from(name, replace(reply) if share == 1 else Progress(reply, left_s))

    def round(self, number):
        self.start(number=number)
        self.wait(1)
        for name in WORKERS:
            self.stream(self.begin_reply(name), 1)
        self.up.clear()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def assert_exact(reply):
    assert is_whole(reply.body)
    assert [note.shard for note in reply.notes] == [0, 1, 2]
    found = np.frombuffer(reply.body, np.float32)
    np.testing.assert_allclose(found, VECTORS.sum(axis=0, dtype=float), atol=1e-5)


def test_the_sum_leaves_as_far_as_its_slowest_term_has_come_and_only_once(site):
    site.start()
    a, b, c = map(site.begin_reply, WORKERS)
    site.stream(a, 1)
    site.stream(b, 0.5)
    assert not site.sums
    for upload, share, sent in ((c, 0.25, 0.25), (c, 1, 0.25), (b, 0.75, 0.75)):
        site.stream(upload, share)
        assert filled(site.sums[0].body) == sent * 4 * LENGTH
    site.stream(b, 1)
    (reply,) = site.sums
    assert_exact(reply)


@pytest.mark.parametrize("bits", [8, 16, 64])
def test_so_does_a_sum_of_other_bits(site, bits):
    work = site.start(bits=bits, arrays=(LENGTH,))
    uploads = list(map(site.begin_reply, WORKERS))
    for upload in uploads:
        site.stream(upload, 0.7)
    (reply,) = site.sums
    assert 0.6 < filled(reply.body) / len(reply.body) <= 0.7
    for upload in uploads:
        site.stream(upload, 1)
    assert is_whole(reply.body) and len(site.sums) == 1
    if form := quantized_form(work):
        found = np.concatenate([form.read(reply.body, strip) for strip in form.strips])
        noted = sum(complex(note.real, note.imag) for note in reply.notes)
        assert form.projection(reply.body, 0) == pytest.approx(noted, abs=0.01)
    else:
        found = vector_of(reply.body, bits)
    np.testing.assert_allclose(found, VECTORS.sum(axis=0, dtype=float), 0, 50 / 2**bits)


@pytest.mark.parametrize("keys", [{}, {"bits": 8, "arrays": (LENGTH,)}])
def test_a_sum_with_a_bad_term_never_completes(site, keys):
    site.start(**keys)
    uploads = list(map(site.begin_reply, WORKERS))
    uploads[1][1].body[4003] = 0x50
    for share in (0.5, 1):
        for upload in uploads:
            site.stream(upload, share)
    (reply,) = site.sums
    assert is_broken(reply.body) and not is_whole(reply.body)
    assert [(fault.device, fault.kind) for fault in site.gateway.parent.faults] == [("b", "check")]


def test_a_worker_that_dies_in_its_upload_costs_only_its_own_shard(site):
    site.start()
    site.wait(1)
    a, b, c = map(site.begin_reply, WORKERS)
    for upload, share in ((c, 0.5), (a, 0.5), (b, 0.5), (a, 1), (b, 1)):
        site.stream(upload, share)
    site.wait(1, alive="ab")
    ((stand_in, piece),) = [sent for sent in site.down if isinstance(sent[1], BackupTask)]
    assert [term.shard for term in piece.terms] == [2]
    site.stream(site.begin_reply(stand_in, 2, piece.part), 1)
    first, second = site.sums
    assert is_broken(first.body)
    assert_exact(second)


@pytest.mark.parametrize(("left_s", "handed_on"), [(0.2, False), (30, True)])
def test_a_late_reply_that_is_arriving_is_handed_on_only_if_that_is_sooner(site, left_s, handed_on):
    site.round(1)
    site.start(number=2)
    site.wait(1)
    a, b, c = map(site.begin_reply, WORKERS)
    site.stream(a, 1)
    site.stream(b, 1)
    site.wait(2, meanwhile=lambda: site.stream(c, 0.5, left_s))
    assert bool(site.sent(BackupTask)) == handed_on


def test_nobody_is_late_while_the_model_is_still_coming_down(site):
    site.round(1)
    model = Filling.of(1000, zeroed=True)
    work = site.start(model.data, number=2)
    assert site.work.body is work.body
    site.wait(4)
    model.fill_to(1000)
    site.gateway.receive(Progress(work))
    site.wait(1)
    for name in "ab":
        site.stream(site.begin_reply(name), 1)
    assert not site.sent(BackupTask)
    site.wait(1)
    assert site.sent(BackupTask)


@pytest.mark.parametrize("how", ["broken", "stalled", "sent again"])
def test_a_model_that_stops_coming_is_taken_again(site, how):
    model = Filling.of(1000, zeroed=True)
    site.start(model.data)
    if how == "broken":
        model.abandon()
    site.receiving = how != "stalled"
    site.wait(0.1)
    site.gateway.receive(Ping(site.now, (7,)))
    assert site.up[-1].holding == (how == "sent again")
    site.start(bytes(1000))
    assert is_whole(site.work.body)
