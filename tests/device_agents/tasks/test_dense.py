"""The built-in tasks `linear` and `mlp`, and scoring any task."""

import numpy as np
import pytest

from device_agents.tasks.base import InMemory
from device_agents.tasks.dense import Linear, Mlp
from device_agents.tasks.scoring import metrics_of, score_of

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2, 3)).astype(np.float32)


def loaded(kind, classes):
    task = kind((2, 3), classes)
    arrays = {n: RNG.normal(size=a.shape) for n, a in task.initial_arrays(0).items()}
    task.load(arrays)
    return task, arrays


@pytest.mark.parametrize("kind", [Linear, Mlp])
@pytest.mark.parametrize("classes", [0, 3])
def test_the_gradient_is_the_slope_of_the_loss(kind, classes):
    task, arrays = loaded(kind, classes)
    y = np.arange(40) % 3 if classes else np.linspace(-1, 1, 40)
    _, gradient = task.gradient(X, y, RNG)
    for name, array in arrays.items():
        direction, losses = RNG.normal(size=array.shape), []
        for step in (1e-6, -1e-6):
            task.load({**arrays, name: array + step * direction})
            losses.append(task.gradient(X, y, RNG)[0])
        slope = (losses[0] - losses[1]) / 2e-6
        assert (gradient[name] * direction).sum() == pytest.approx(slope, rel=1e-4)


def test_sums_of_parts_give_the_errors_of_the_whole_in_the_labels_unit():
    (task, arrays), y = loaded(Linear, 0), np.linspace(-1, 1, 40)
    errors = 7 * (X.reshape(40, -1) @ arrays["weight"][0] + arrays["bias"] - y)
    parts = (score_of(task, InMemory(X[p], y[p]), 4, 7.0).sums for p in (slice(9), slice(9, 40)))
    expected = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.mean(abs(errors))}
    assert metrics_of(parts) == pytest.approx(expected)


def test_a_class_that_training_never_saw_is_wrong():
    task, _ = loaded(Linear, 3)
    y = np.where(np.arange(40) < 10, 3, task.predict(X))
    assert metrics_of([score_of(task, InMemory(X, y), 8).sums]) == {"accuracy": 0.75}
