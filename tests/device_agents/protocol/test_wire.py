import dataclasses
import json
import tracemalloc
from contextlib import suppress
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_agents.mqtt.inbox import Inbox
from device_agents.mqtt.meter import Meter
from device_agents.protocol import messages as m
from device_agents.protocol.arrays import pack, unpack
from device_agents.protocol.chunks import CHUNK_BYTES, split, unseal
from device_agents.protocol.wire import WireError, decode, encode, frame

TERMS = (m.Term(3, 0.5, -1.0),)
MESSAGES = [
    m.Ping(1.5, (7, 8)),
    m.Status(
        1, faults=(m.Fault(1, "é", 2, "check", "x"),), workers=(m.WorkerStatus("w", 1, (2,), True),)
    ),
    m.Assign(7, m.Job("logistic", 0, 4), TERMS, members=(m.Member("w", 0, TERMS),)),
    m.Work(1, 7, 3, 10, shards=(1, 2), body=bytes(range(256)) * 1000),
    m.BackupTask(1, 2, TERMS, attachments={3: b"state"}),
    m.Cancel(1),
    m.Work(
        1,
        7,
        3,
        10,
        assignments=(m.Assignment("g/w", (2, 1), 9.5),),
        costs=(m.Cost(1, 0.5, 0.1, 3.0),),
    ),
    m.Backlog(1, (0, 2), (m.Queue("w", (4, 5), 12.0, 1.5),)),
    m.Release(1, 0, (5,)),
    m.Released(1, 0, (5,), (4,)),
    m.Reply(1, 0.5, 2.0, (m.Note(1, 2.0, 0.0, 0.0, 1.0, 0.3, ""),), body=b"1234"),
    m.Fetch("ab", 0),
    m.Piece("ab", 0, b"data"),
    m.Survey(5, "{}"),
    m.Inventory(5, "w", "{}"),
    m.Evaluate(3, (m.Scoring(7, "w", 2, "ab", 90),)),
    m.Evaluated(7, 2, "{}"),
    m.Publish("ab", 90, 4),
    m.Published("ab", 10, "full", "w", 4),
    m.Examine(4),
    m.Findings(4, "w", "{}"),
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=10,
)


def chunks(message, transfer=1):
    return [chunk for chunk, _ in split(message, transfer)]


def assembled(parts, limit=1 << 20):
    found = []
    inbox = Inbox("", Meter(False), found.append, lambda *_: None)
    for part in parts:
        inbox.add("topic", unseal(part, limit), 0.0)
    return found


def framed(document):
    text = json.dumps(document).encode()
    return len(text).to_bytes(4, "little") + text


@pytest.mark.parametrize(
    ("message", "sent"),
    [
        (m.BackupTask(1, 2, ()), {"type": "HandOn"}),
        (
            m.Work(1, 7, 3, 0, probe=True, assignments=(m.Assignment("w", ()),)),
            {"trial": True, "hands": [["w", [], 0, -1]]},
        ),
        (m.Reply(1, 0, 0, probe=True, backup_shards=3), {"trial": True, "handed_on": 3}),
        (
            m.Status(1, timing_samples=(m.TimingSample(1, 2, 3, 4, 5),)),
            {"efforts": [[1, 2, 3, 4, 5, "", [], []]]},
        ),
        (
            m.Assign(7, m.Job("", 0, 1), (), uses_backups=True, work_stealing=True),
            {"hands_on": True, "balances": True},
        ),
    ],
)
def test_fields_travel_under_the_names_that_released_agents_know(message, sent):
    data = b"".join(encode(message))
    assert sent.items() <= json.loads(data[4:]).items()
    assert decode(data) == message


def test_every_message_survives_the_wire():
    assert {type(message) for message in MESSAGES} == set(get_args(m.Message))
    assert assembled(chunk for message in MESSAGES for chunk in chunks(message)) == MESSAGES


def test_protocol_1_is_still_spoken():
    chunk = bytes.fromhex("4847 01 00 05000000 0000000000000000 2000000000000000 dac1d85f")
    assert assembled([chunk + b'\x1c\0\0\0{"id":9,"type":"Cancel"}    ']) == [m.Cancel(9)]
    assert decode(frame({"type": "Cancel", "id": 9, "from-the-future": 1})) == m.Cancel(9)


def test_a_heartbeat_passes_a_model_and_a_new_model_ends_the_old():
    old, new, ping = chunks(MESSAGES[3], 1), chunks(MESSAGES[3], 2), chunks(MESSAGES[0], 3)
    assert max(map(len, old)) < CHUNK_BYTES + 64
    assert assembled([*old[:2], new[0], *ping, *new[1:], *old[2:]]) == [MESSAGES[0], MESSAGES[3]]
    assert assembled(old[:1] + old[2:]) == []


def test_another_protocol_is_named():
    (chunk,) = chunks(MESSAGES[0])
    with pytest.raises(WireError, match="speaks protocol 9"):
        assembled([chunk[:2] + b"\x09" + chunk[3:]])


def test_an_oversized_message_is_refused_before_it_takes_memory():
    first = next(split(m.Work(1, 1, 1, 1, body=bytes(50 << 20)), 1))[0]
    tracemalloc.start()
    with pytest.raises(WireError, match="over the limit"):
        assembled([first], limit=49 << 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


@given(st.sampled_from(MESSAGES), st.integers(0), st.integers(1, 255), st.booleans())
def test_a_damaged_chunk_never_gives_another_message(message, place, flip, cut):
    first, *rest = map(bytearray, chunks(message))
    first[place % len(first)] ^= flip
    with suppress(WireError):
        assert assembled([first[: place % len(first)] if cut else first, *rest]) in ([], [message])


@given(st.sampled_from(MESSAGES), st.data(), JSON)
def test_any_value_in_any_field_is_refused_or_typed(message, data, value):
    header = json.loads(encode(message)[0][4:])
    header[data.draw(st.sampled_from(sorted(header)))] = value
    with suppress(WireError):
        found = decode(framed(header))
        assert decode(b"".join(encode(found))) == found


@given(st.binary(max_size=64) | JSON.map(framed))
def test_noise_is_refused(noise):
    with pytest.raises(WireError):
        decode(noise)
    with pytest.raises(WireError):
        assembled([noise])


@given(JSON, st.sampled_from(["<f4", "|u1", "|O", "<U9", 7]), JSON)
def test_any_layout_of_arrays_is_refused_or_within_the_data(name, dtype, shape):
    with suppress(WireError):
        arrays = unpack(framed([[name, dtype, shape]]) + bytes(64))
        assert all(a.nbytes <= 64 and a.dtype.kind in "fu" for a in arrays.values())


def test_arrays_keep_their_type_and_shape():
    arrays = {
        "scalar": np.array(7),
        "empty": np.zeros((0, 3), np.float16),
        "strided": np.arange(12.0).reshape(3, 4).T,
        "flags": np.array([True, False, True]),
    }
    found = unpack(pack(arrays))
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_a_field_at_its_default_is_not_sent_and_no_default_has_changed():
    """Released agents fill in their own defaults, which are all empty but for `bits`."""
    assert json.loads(b"".join(encode(m.Status(1)))[4:]) == {"type": "Status", "boot": 1}
    fields = (field for kind in get_args(m.Message) for field in dataclasses.fields(kind))
    defaults = {f.name: f.default for f in fields if f.default not in (dataclasses.MISSING, 0)}
    assert {name: value for name, value in defaults.items() if value} == {"bits": 32}
