"""Which of an app's arrays are quantized follows from their values, and not from their names."""

import numpy as np
import pytest
from flwr.app import ArrayRecord

from hgc_fl.flower.exchange.mean import SentModel
from hgc_fl.server.quantizable import QuantizableArrays
from hgc_fl.server.quantized_model import Extent, QuantizedModel

SHAPE = 128, 256
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(0, 0.05, SHAPE)
GRADIENTS = RNG.normal(size=SHAPE) * 10 ** RNG.uniform(-4, 0, SHAPE)


@pytest.mark.parametrize(
    ("array", "wanted"),
    [
        (WEIGHTS, True),
        (RNG.laplace(size=SHAPE), True),
        (WEIGHTS * (RNG.random(SHAPE) < 0.1), True),
        (RNG.random(SHAPE), True),
        (GRADIENTS, False),
        (GRADIENTS**2, False),
    ],
    ids=["normal", "laplace", "pruned", "uniform", "moment", "second moment"],
)
def test_an_array_is_quantized_unless_its_small_numbers_would_drown(array, wanted):
    for bits in (8, 16):
        arrays = QuantizableArrays()
        note = arrays.choose({"running_var": array}, bits)
        assert bool(arrays.names) == wanted
        assert ("'running_var'" in note) != wanted


def test_zeros_stay_exact_until_training_has_shown_what_they_become():
    arrays, zeros = QuantizableArrays(), np.zeros(SHAPE)
    assert not arrays.choose(dict.fromkeys("abcd", zeros), 8)
    assert not arrays.names
    arrays.choose({"a": WEIGHTS, "b": GRADIENTS**2, "c": zeros + 1, "d": zeros}, 8)
    assert arrays.names == {"a", "c"}
    assert not arrays.choose({"b": WEIGHTS}, 8) and not arrays.names, "it has been unfit once"


def test_a_model_of_small_arrays_gets_a_note():
    assert "saves nothing" in QuantizableArrays().choose({"bias": WEIGHTS[0]}, 8)


def test_no_variance_is_rounded_to_below_zero_on_the_way_down():
    variances = RNG.uniform(1, 2, (2, 40_000)).astype("f4")
    variances[1, :20_000:100] = 1e-9
    model, places = QuantizedModel(8, 0), [Extent(0, variances[0].nbytes, 4)]
    for number, true in enumerate(variances):
        held = np.frombuffer(model.follow(true.tobytes(), places, number), "f4")
    assert held.min() >= 0 and 0 < np.abs(held - true).max() < 0.02


@pytest.mark.parametrize(("change", "expected"), [(-0.002, 0.001), (-0.5, -0.499)])
def test_nor_on_the_way_up_unless_the_app_has_made_it_negative(change, expected):
    old = np.array([0.001, 1.0])
    sent = SentModel("arrays", ArrayRecord([old]), {"0": old}, frozenset("0"))
    mean = sent.mean(np.array([change, 0.25], "f4"), 1.0, (), bits=8)
    assert mean["0"].numpy() == pytest.approx([expected, 1.25])
