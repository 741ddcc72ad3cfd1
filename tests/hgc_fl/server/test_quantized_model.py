"""A quantized model on its way down: what the devices hold, and what it puts on a link."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_agents.protocol.arrays import offsets, pack, unpack
from device_agents.protocol.blocks import Base, BlockSplitter, VersionedBody
from device_agents.protocol.chunks import seal, unseal
from device_agents.protocol.messages import Work
from device_agents.protocol.wire import WireError
from hgc_fl.server.bits import may_quantize
from hgc_fl.server.quantized_model import Extent, QuantizedModel
from tests.device_agents.protocol.test_blocks import Receiver, drained

SHAPES = {"odd": (7,), "single": (300, 301), "frozen": (100, 300), "double": (150, 101)}


class Hop:
    """A parent's versions of the model. `send` gives the latest to a child, from what that has."""

    def __init__(self, bits):
        self.bits, self.versioned, self._version = bits, None, 0

    def take(self, body):
        self._version += 1
        follow = self.versioned.followed_by if self.versioned else VersionedBody
        self.versioned = follow(body, self._version)

    def chunks(self, child):
        inbox = child.inbox
        base = Base(inbox.model.version if inbox.model else 0, True, inbox.begun)
        return drained(
            BlockSplitter(Work(1, 1, 1, 1, bits=self.bits), self._version, self.versioned, base)
        )

    def send(self, child):
        size = child.take(self.chunks(child))
        assert bytes(child.whole[-1].body) == bytes(self.versioned.body) and not child.lost
        return size


class Server(Hop):
    def __init__(self, bits):
        super().__init__(bits)
        self._rng, self._held = np.random.default_rng(0), QuantizedModel(bits, 0)
        self.true = {n: self._rng.normal(size=s).astype("f4") for n, s in SHAPES.items()}
        self.true["double"] = self.true["double"].astype("f8")
        at = offsets(pack(self.true))
        self._places = [
            Extent(at[n], a.nbytes, a.itemsize) for n, a in self.true.items() if may_quantize(a)
        ]
        self.move()

    def move(self, names=("odd", "single", "double"), rows=slice(None)):
        for name in names:
            self.true[name][rows] += self._rng.uniform(-1, 1, self.true[name][rows].shape)
        self.take(self._held.follow(pack(self.true), self._places, self._version))
        self.held = unpack(self.versioned.body)


def worker():
    receiver = Receiver()
    receiver.inbox.relays = False
    return receiver


@pytest.mark.parametrize("bits", [8, 16])
def test_errors_do_not_pile_up_and_steps_pass_both_hops(bits):
    server, site, gateway, board = Server(bits), Hop(bits), Receiver(), worker()
    scale, sizes = 1 / (2 ** (bits - 1) - 1), []
    for _ in range(40):
        sizes.append(server.send(gateway))
        site.take(gateway.whole[-1].body)
        assert site.send(board) == sizes[-1]
        server.move()
        errors = {name: np.abs(server.held[name] - a).max() for name, a in server.true.items()}
        assert errors["odd"] == errors["frozen"] == 0
        assert scale / 2 < errors["single"] < 1.1 * scale > errors["double"] > scale / 2
    assert sizes[0] > len(server.versioned.body)
    assert max(sizes[1:]) < (90_300 + 15_150) * bits / 8 + 20_000


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([(), ("single",), ("double", "odd"), tuple(SHAPES)]),
            st.sampled_from([slice(None), slice(3), slice(None, None, 9)]),
            st.tuples(*[st.sampled_from([0, 2, 4, 99, 99, 99])] * 2),
        ),
        max_size=8,
    )
)
def test_devices_hold_the_servers_bits_whatever_they_have_missed(rounds):
    """Each hop carries nothing, some chunks, or all of them."""
    server, site, gateway, board = Server(8), Hop(8), Receiver(), worker()
    for names, rows, (uplink, inner) in [*rounds, ((), None, (99, 99))]:
        server.move(names, rows)
        before = len(gateway.whole), len(board.whole)
        gateway.take(server.chunks(gateway)[:uplink])
        if len(gateway.whole) > before[0]:
            assert bytes(gateway.whole[-1].body) == bytes(server.versioned.body)
            site.take(gateway.whole[-1].body)
            board.take(site.chunks(board)[:inner])
        if len(board.whole) > before[1]:
            assert bytes(board.whole[-1].body) == bytes(server.versioned.body)
    assert len(board.whole) > before[1] and not gateway.lost + board.lost


def test_a_model_that_was_sent_for_evaluation_stays_home_or_is_one_step():
    server, evaluates, trains = Server(8), worker(), worker()
    whole = server.send(evaluates)
    server.send(trains)
    server.move()
    step = server.send(evaluates)
    server.move(())
    assert server.send(evaluates) < 5000
    assert server.send(trains) == step < whole / 4


def test_a_device_that_never_has_time_for_a_whole_model_catches_up():
    server, board = Server(8), worker()
    allowed = 0.4 * len(server.versioned.body)
    for _ in range(5):
        server.move()
        chunks = server.chunks(board)
        board.take(chunks[: np.searchsorted(np.cumsum(list(map(len, chunks))), allowed)])
    assert 0 < len(board.whole) < 4 and not board.lost
    assert bytes(board.whole[-1].body) == bytes(server.versioned.body)


def test_a_step_from_a_base_that_a_task_has_written_to_is_refused():
    server, board = Server(8), worker()
    server.send(board)
    unpack(board.whole[-1].body)["single"][150, 0] = 9
    server.move()
    board.take(server.chunks(board))
    assert len(board.whole) == 1 and board.lost and not board.inbox.model


def test_numbers_that_are_not_finite_arrive_as_they_are():
    server, board = Server(8), worker()
    for value in (-np.inf, np.nan, 1.0):
        server.true["single"][100, 5] = value
        server.move(["double"])
        server.send(board)
        np.testing.assert_array_equal(server.held["single"], server.true["single"])


@given(st.integers(1, 120), st.integers(0, 255), st.sampled_from([None, 100, 5000]))
def test_a_damaged_chunk_of_steps_never_gives_another_model(place, value, length):
    server, board = Server(8), worker()
    server.send(board)
    server.move()
    head, first, *rest = server.chunks(board)
    chunk = unseal(first, 1 << 24)
    data = bytearray(chunk.data[:length])
    data[place % len(data)] = value
    try:
        board.take([head, seal(*chunk[:4], [data]), *rest])
    except WireError:
        return
    assert len(board.whole) == 1 or bytes(board.whole[1].body) == bytes(server.versioned.body)


@pytest.mark.parametrize(
    ("shape", "dtype", "quantized"),
    [
        ((32, 16, 3, 3), "f4", True),
        ((64, 64), "f8", True),
        ((100_000,), "f4", True),
        ((4096,), "f4", False),
        ((1, 2048, 1, 1), "f4", False),
        ((10, 10), "f4", False),
        ((300, 300), "i8", False),
        ((), "f4", False),
    ],
)
def test_what_may_be_quantized(shape, dtype, quantized):
    assert may_quantize(np.zeros(shape, dtype)) == quantized
