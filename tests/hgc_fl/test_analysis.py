"""The paper's bounds and approximations."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from hgc_fl import analysis
from hgc_fl.analysis import GatewayProfile, WorkerProfile


def test_the_bounds_on_the_load():
    assert analysis.least_load([10] * 4, 1, 2) == Fraction(6, 40)
    assert analysis.single_layer_load([10] * 4, 1, 2) == Fraction(17, 40)
    assert analysis.multilayer_least_load([4, 10], [1, 2]) == Fraction(6, 40)
    assert analysis.multilayer_least_load([2, 3, 4], [1, 1, 0]) == Fraction(4, 24)
    for workers, s_e, s_w in product(([3, 5, 4], [4, 4, 4]), range(3), range(3)):
        assert analysis.single_layer_load(workers, s_e, s_w) >= analysis.least_load(
            workers, s_e, s_w
        )


def homogeneous(jitter_ms, failure_rate):
    workers = tuple(WorkerProfile(f"w{j}", 10, jitter_ms, 5, 0) for j in range(5))
    return tuple(GatewayProfile(f"g{i}", 20, failure_rate, workers) for i in range(4))


def test_the_homogeneous_cases_approximate_the_model():
    computing, sending = homogeneous(30, 0), homogeneous(0, 0.3)
    fixed = 10 + 2 * 5 + 2 * 20
    assert analysis.computation_dominated_ms(computing, 20, 0, 0) == pytest.approx(
        fixed + 30 * np.log(20)
    )
    harmonic = sum(1 / k for k in range(1, 21))
    assert analysis.simulated_ms(computing, 20, 0, 0) == pytest.approx(fixed + 30 * harmonic, 0.01)
    assert analysis.communication_dominated_ms(sending, 20, 0, 0) == pytest.approx(
        analysis.simulated_ms(sending, 20, 0, 0), rel=0.2
    )
