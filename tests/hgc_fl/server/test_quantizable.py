"""Which of an app's arrays are quantized follows from their values, and not from their names."""

import numpy as np
import pytest

from hgc_fl.server.quantizable import QuantizableArrays

SHAPE = 128, 256
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(0, 0.05, SHAPE)
GRADIENTS = RNG.normal(size=SHAPE) * 10 ** RNG.uniform(-4, 0, SHAPE)


@pytest.mark.parametrize(
    ("array", "at_8_bits", "at_16_bits"),
    [
        (WEIGHTS, True, True),
        (RNG.laplace(size=SHAPE), True, True),
        (WEIGHTS * (RNG.random(SHAPE) < 0.1), True, True),
        (RNG.uniform(1, 2, SHAPE), True, True),
        (GRADIENTS, False, True),
        (GRADIENTS**2, False, False),
        (np.where(np.arange(WEIGHTS.size).reshape(SHAPE) == 300, 1e-9, 1.0), False, False),
    ],
    ids=["normal", "laplace", "pruned", "far from 0", "moment", "second moment", "one dead unit"],
)
def test_an_array_is_quantized_unless_its_small_numbers_would_drown(array, at_8_bits, at_16_bits):
    for bits, wanted in ((8, at_8_bits), (16, at_16_bits)):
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
