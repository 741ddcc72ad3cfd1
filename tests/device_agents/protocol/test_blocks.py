"""Long messages that leave out what the receiver has."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_agents.mqtt.inbox import Inbox
from device_agents.mqtt.meter import Meter
from device_agents.protocol.blocks import (
    BLOCK_BYTES,
    Base,
    BlockSplitter,
    VersionedBody,
    zero_bytes,
)
from device_agents.protocol.chunks import CHUNK_BYTES, seal, unseal
from device_agents.protocol.filling import Filling, is_broken, is_whole
from device_agents.protocol.messages import Progress, Reply, Work
from device_agents.protocol.wire import WireError

SIZE = 100 * BLOCK_BYTES + 48


class Receiver:
    def __init__(self):
        self.whole, self.announced, self.lost = [], [], []
        self.inbox = Inbox("", Meter(False), self._take, self._answer)
        self.inbox.relays = True

    def _take(self, message):
        message = message.message if isinstance(message, Progress) else message
        (self.whole if is_whole(message.body) else self.announced).append(message)

    def _answer(self, chunk, lost):
        self.lost += [chunk.transfer] * lost

    def take(self, chunks):
        for chunk in chunks:
            self.inbox.add("topic", unseal(chunk, 1 << 24), 0.0)
        return sum(map(len, chunks))

    def take_model(self, versioned):
        base = self.inbox.model.version if self.inbox.model else 0
        return self.take(cut(Work(1, 1, 1, 1), versioned, base))


def cut(message, versioned, base=0, transfer=1):
    return drained(BlockSplitter(message, transfer, versioned, Base(base)))


def drained(splitter):
    return list(iter(lambda: None if splitter.done else splitter.cut(0), None))


def noise(size=SIZE, seed=0):
    return np.random.default_rng(seed).integers(1, 256, size, np.uint8)


@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(0, SIZE - 1), max_size=30),
            st.sampled_from([SIZE] * 5 + [20 * BLOCK_BYTES]),
            st.sets(st.integers(0, 2)),
        ),
        min_size=1,
        max_size=6,
    )
)
def test_each_receiver_gets_the_exact_model_whichever_versions_it_has_missed(steps):
    receivers, model, versioned = [Receiver() for _ in range(3)], noise(), None
    for version, (places, size, takers) in enumerate(steps, 7):
        model[places] += 1
        body = model[:size].tobytes()
        versioned = (
            versioned.followed_by(body, version) if versioned else VersionedBody(body, version)
        )
        for receiver in (receivers[taker] for taker in takers):
            receiver.take_model(versioned)
            assert receiver.whole.pop().body == body
            assert not receiver.lost


def test_only_changed_blocks_travel():
    model, receiver = noise(9_000_000), Receiver()
    first = VersionedBody(model.tobytes(), 1)
    assert receiver.take_model(first) > 9_000_000
    same = first.followed_by(model.tobytes(), 2)
    assert receiver.take_model(same) < 2 * BLOCK_BYTES
    model[100::900_000] += 1
    assert receiver.take_model(same.followed_by(model.tobytes(), 3)) < 12 * BLOCK_BYTES
    assert receiver.whole[-1].body == model.tobytes()


def test_zeros_in_a_sum_do_not_travel():
    vector, receiver = np.zeros(2_000_000, np.float32), Receiver()
    vector[[5, 700_001, -1]] = 1e-40, -0.0, 3
    sent = receiver.take(cut(Reply(1, 0, 0), VersionedBody.without_zeros(vector.tobytes())))
    assert sent < 4 * BLOCK_BYTES
    assert receiver.whole[0].body == vector.tobytes()


@pytest.mark.parametrize("harm", ["forgotten", "written to", "from another parent"])
def test_a_model_is_never_built_on_the_wrong_base(harm):
    first, receiver = VersionedBody(noise().tobytes(), 1), Receiver()
    receiver.inbox.relays = False
    receiver.take_model(first)
    if harm == "forgotten":
        receiver.inbox.model = None
    elif harm == "written to":
        receiver.whole[0].body[5000] ^= 1
    else:
        receiver.take(cut(Work(1, 1, 1, 1), VersionedBody(noise(seed=1).tobytes(), 99)))
    count = len(receiver.whole)
    receiver.take(cut(Work(2, 1, 1, 1), first.followed_by(noise().tobytes(), 2), 1, transfer=5))
    assert len(receiver.whole) == count
    assert set(receiver.lost) == {5}


def test_a_body_is_cut_as_it_fills_and_its_end_waits():
    filling, receiver = Filling.of(SIZE, zeroed=False), Receiver()
    filling[:] = noise()
    work = Work(1, 1, 1, 1, attachments={2: noise(3 * CHUNK_BYTES).tobytes()})
    splitter = BlockSplitter(work, 1, VersionedBody(filling.data, 1), Base())
    for end in (0, 40 * BLOCK_BYTES + 5, SIZE - 1):
        filling.fill_to(end)
        receiver.take(drained(splitter))
        assert receiver.announced[-1].body.obj.filled == end - end % BLOCK_BYTES
    assert not receiver.whole
    filling.fill_to(SIZE)
    receiver.take(drained(splitter))
    assert (receiver.whole[0].body, receiver.whole[0].attachments) == (
        filling.data,
        work.attachments,
    )


def test_a_gap_or_a_new_message_breaks_what_was_announced():
    chunks, receiver = cut(Work(1, 1, 1, 1), VersionedBody(noise().tobytes(), 1)), Receiver()
    for following in (chunks[3:], chunks[:1]):
        receiver.take(chunks[:2])
        body = receiver.announced[-1].body
        receiver.take(following)
        assert is_broken(body) and not is_whole(body)
    assert not receiver.whole


@given(st.integers(0, 2), st.integers(0, 70), st.integers(1, 255), st.integers(0, 99))
def test_a_chunk_that_is_sealed_but_makes_no_sense_raises_only_wire_errors(which, at, flip, cut_at):
    sparse = noise() * (np.arange(SIZE) % (3 * BLOCK_BYTES) < 9)
    chunks = cut(Reply(1, 0, 0), VersionedBody.without_zeros(sparse.tobytes()))
    *place, data = unseal(chunks[which], 1 << 24)
    data = bytearray(data)
    data[at] ^= flip
    chunks[which] = seal(*place, [data[:cut_at] if cut_at % 2 else data])
    with suppress(WireError):
        Receiver().take(chunks)


def test_wide_chunks_are_fewer_fit_a_packet_and_mix_with_the_others():
    body, receiver = np.random.default_rng(0).bytes(3_000_001), Receiver()
    splitter, chunks = BlockSplitter(Work(1, 1, 1, 1), 1, VersionedBody(body, 1), Base()), []
    while not splitter.done:
        chunks.append(splitter.cut(0, wide=len(chunks) % 5 > 0))
    assert 120_000 < max(map(len, chunks)) < 127_000
    assert len(chunks) < 0.7 * len(cut(Work(1, 1, 1, 1), VersionedBody(body, 1)))
    receiver.take(chunks)
    assert bytes(receiver.inbox.model.body) == body


def test_whole_blocks_of_zeros_are_counted():
    assert zero_bytes(b"") == zero_bytes(bytes(99)) == zero_bytes(noise().tobytes()) == 0
    assert zero_bytes(b"x" + bytes(3 * BLOCK_BYTES)) == 2 * BLOCK_BYTES
