"""Offsets, their damping, and smaller batches, on numbers that can be checked by hand."""

from pathlib import Path

import numpy as np
import pytest

from device_agents.protocol.messages import Note
from hgc_fl.fleet import parse_fleet
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.quorum.batches import BatchSizer
from hgc_fl.server.quorum.damping import Damper, Position
from hgc_fl.server.quorum.offsets import Basis, Offsets, Update, mean_of
from hgc_fl.server.quorum.rounds import _damped
from tests.harness.runs import fleet_text


def vector(*values):
    return np.array(values, np.float32)


def note(shard, weight=1.0, full_ms=0.0):
    return Note(shard, weight, 0, 0, 0, 0, "", full_ms=full_ms)


def update(weights, total):
    return Update(vector(*total), [note(*pair) for pair in weights.items()], {})


def estimate(offsets, shards, mean):
    return offsets.estimates(shards, vector(*mean)).update_of(shards).vector.tolist()


def test_a_late_shard_counts_as_the_present_mean_plus_its_offset_at_its_full_weight():
    offsets = Offsets()
    offsets.add(update({0: 2}, [6, 2]), Basis(1, vector(1, 1)))
    assert estimate(offsets, [0], [10, 20]) == [2 * (10 + 2), 2 * (20 + 0)]


def test_a_recalled_reply_splits_its_group_and_the_parts_still_add_up():
    offsets = Offsets()
    offsets.add(update({0: 1, 1: 3}, [4, 12]), Basis(1, vector(0, 0)))
    offsets.separate(update({0: 1}, [4, 0]), round_=1)
    assert [estimate(offsets, [k], [0, 0]) for k in (0, 1)] == [[4, 0], [0, 12]]


def test_the_rest_of_a_split_group_includes_a_shard_that_has_answered_since():
    offsets = Offsets()
    offsets.add(update({0: 1, 1: 1, 2: 1}, [3 + 9 + 5, 0]), Basis(1, vector(0, 0)))
    offsets.add(update({0: 1}, [70, 0]), Basis(2, vector(0, 0)))
    offsets.separate(update({1: 1}, [9, 0]), round_=1)
    assert estimate(offsets, [2], [0, 0]) == pytest.approx([(3 + 5) / 2, 0])


def test_a_recalled_reply_of_another_round_changes_nothing():
    offsets = Offsets()
    offsets.add(update({0: 1, 1: 3}, [4, 12]), Basis(2, vector(0, 0)))
    offsets.separate(update({0: 1}, [4, 0]), round_=1)
    assert estimate(offsets, [0], [0, 0]) == [1, 3]


@pytest.mark.parametrize("momentum", [0, 0.5, 0.9])
def test_the_servers_momentum_is_measured_and_a_counter_does_not_hide_it(momentum):
    damper, model, step = Damper(), vector(0, 0, 0), 0
    for mean in vector(1, 2, 100), vector(3, -1, 100), vector(0, 1, 100):
        damper.begin_round(Position(model, np.array([True, True, False])))
        damper.end_round(mean)
        step = vector(momentum, momentum, 0) * step + mean
        model = model + step
    assert damper.momentum == pytest.approx(momentum)


def distance_after_training(is_damped, rate=0.1, period=8, weight=1):
    """Return how far two boards' model ends from its optimum, under a server momentum of 0.9.

    Only the slow board, which answers once in a `period`, cares for the second weight.
    """
    offsets, damper, model, velocity, out = Offsets(), Damper(), vector(1, 1), 0, None
    for number in range(600):
        fresh = update({0: 1}, -rate * model * [1, 0])
        basis = Basis(number, mean_of([fresh]))
        if number % period == 0:
            own = update({1: weight}, -weight * rate * model), basis
            offsets.add(*(out or own))
            out = own
        late = offsets.estimates([1], basis.mean)
        late = _damped(late, [fresh], damper, Position(model)) if is_damped else late
        velocity = 0.9 * velocity + mean_of([fresh, late.update_of([1])])
        model = model + velocity
    return np.abs(model).max()


@pytest.mark.parametrize(
    ("rate", "period", "weight"), [(0.1, 8, 1), (0.3, 8, 0.2), (0.03, 16, 1), (0.1, 4, 3)]
)
def test_offsets_diverge_under_momentum_unless_they_are_damped(rate, period, weight):
    assert distance_after_training(False, rate, period, weight) > 10
    assert distance_after_training(True, rate, period, weight) < 0.01


def shares(times_ms, scheme="uncoded", calls=2):
    fleet = parse_fleet(fleet_text(2, 2, f'[coding]\nscheme = "{scheme}"'), "the test", Path())
    sizer = BatchSizer(0.5)
    for _ in range(calls):
        sizer.add(note(shard, full_ms=ms) for shard, ms in enumerate(times_ms))
    return sizer.shares(make_plan(fleet.profile(), fleet.shards, fleet.policy()))


@pytest.mark.parametrize(
    ("times_ms", "expected"),
    [
        ([100, 100, 190, 800], {3: 0.125}),
        ([100, 100, 100, 100_000], {3: 0.062}),
        ([5, 5, 5, 40], {}),
    ],
)
def test_only_a_board_that_would_be_late_gets_a_smaller_batch(times_ms, expected):
    assert shares(times_ms) == expected


def test_one_slow_call_shrinks_no_batch_and_nor_is_that_of_a_replicated_shard_shrunk():
    assert shares([100, 100, 100, 800], calls=1) == shares([100, 100, 100, 800], "auto") == {}
