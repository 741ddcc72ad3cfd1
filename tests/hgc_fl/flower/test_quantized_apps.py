"""Flower apps in other bits than 32, on real processes and links with rates."""

from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp.strategy import FedAvg, FedMedian

from hgc_fl import CodedStrategy, InputError
from hgc_fl.records.events import Measured
from tests.harness.runs import fleet_text
from tests.hgc_fl.flower.drifting_app import drifting
from tests.hgc_fl.flower.stock import open_lab

PARTITIONS, ROUNDS = 4, 4


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    fleet = fleet_text(
        2, 1, f"[training]\nshards = {PARTITIONS}", "", "mbit = 200\nsite-mbit = 300"
    )
    with open_lab(
        tmp_path_factory.mktemp("lab"), Path(__file__).with_name("drifting_app"), fleet
    ) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    return shared_lab.reset()


def one_checksum(records, _):
    (given,) = {record["metrics"]["given"] for record in records}
    return MetricRecord({"given": given})


def start(lab, strategy, **config):
    record = ArrayRecord({name: Array(array) for name, array in drifting.initial().items()})
    result = strategy.start(lab.grid, record, ROUNDS, train_config=ConfigRecord(config))
    return {name: array.numpy() for name, array in result.arrays.items()}, result


def averaged(shrinks=False):
    arrays = drifting.initial()
    for _ in range(ROUNDS):
        replies, weights = zip(
            *(drifting.trained(arrays, k, shrinks) for k in range(PARTITIONS)), strict=True
        )
        arrays = {n: np.average([r[n] for r in replies], 0, weights) for n in arrays}
    return arrays


def notes(lab):
    return [note.text for note in lab.told("note") if "bits" in note.text]


@pytest.mark.parametrize("bits", [8, 16])
def test_a_summed_app_is_quantized_both_ways(lab, bits):
    strategy = FedAvg(train_metrics_aggr_fn=one_checksum, evaluate_metrics_aggr_fn=one_checksum)
    found, result = start(lab, CodedStrategy(strategy, averages=True, bits=bits))
    expected = averaged()
    for name in ("single", "double"):
        assert 0.1 < np.abs(found[name] - expected[name]).max() * 2**bits < 10
    np.testing.assert_allclose(found["7"], expected["7"], 1e-5)
    np.testing.assert_array_equal(found["frozen"], drifting.initial()["frozen"])
    assert [event.bits for event in lab.rounds] == [bits] * ROUNDS and not notes(lab)

    evaluated, trained = result.evaluate_metrics_clientapp, result.train_metrics_clientapp
    assert all(evaluated[n]["given"] == trained[n + 1]["given"] for n in range(1, ROUNDS))
    assert evaluated[ROUNDS]["given"] != drifting.checksum(found)
    for site in [event for event in lab.events if isinstance(event, Measured)][-1].profile:
        for size in (site.down_bytes, site.up_bytes):
            assert 0 < size - 110_300 * bits / 8 < 45_000


def test_with_64_bits_the_schedule_changes_no_bit(lab):
    first, _ = start(lab, CodedStrategy(FedAvg(fraction_evaluate=0), bits=64))
    coded = {"scheme": "cgc-e", "gateway_stragglers": 1}
    second, _ = start(lab, CodedStrategy(FedAvg(fraction_evaluate=0), bits=64, **coded))
    assert {len(event.gateways) for event in lab.rounds} == {1, 2}
    np.testing.assert_equal(first, second)
    np.testing.assert_allclose(first["double"], averaged()["double"], atol=1e-6)


@pytest.mark.parametrize("wrapped", [False, True])
def test_single_replies_travel_as_they_are_with_one_note(lab, wrapped):
    from hgc_fl.fleet.reading import override
    from hgc_fl.flower.grid import federation_of

    usual, _ = start(lab, FedMedian())
    session = federation_of(lab.reset().grid).session
    before, session.fleet = session.fleet, override(session.fleet, {"bits": 8})
    try:
        found, _ = start(lab, CodedStrategy(FedMedian()) if wrapped else FedMedian())
    finally:
        session.fleet = before
    np.testing.assert_equal(found, usual)
    assert ["single replies" in note for note in notes(lab)] == [True]
    assert {event.bits for event in lab.rounds} == {32}


def test_arrays_that_come_back_far_smaller_are_asked_for_whole(lab):
    """Their change is mostly what was sent, and its quantization error would swamp the reply."""
    strategy = CodedStrategy(FedAvg(fraction_evaluate=0), bits=8)
    record = ArrayRecord({name: Array(array) for name, array in drifting.initial().items()})
    result = strategy.start(lab.grid, record, 1, train_config=ConfigRecord({"shrinks": True}))
    np.testing.assert_allclose(result.arrays["single"].numpy(), averaged(True)["single"], atol=1e-6)
    assert any("comes back too small" in note for note in lab.single_replies)


def test_roots_is_refused(lab):
    with pytest.raises(InputError, match='bits = 16 does not fit code = "roots"'):
        start(lab, CodedStrategy(FedAvg(), bits=16, code="roots"))
