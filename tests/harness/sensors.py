"""Sensor tables for devices, and a loop that trains on all of them without the product's code."""

import csv

import numpy as np

ACTIVITIES = ("idle", "running", "sitting", "walking")
COLUMNS = ("accel", "gyro", "pressure_pa", "celsius")

_CENTRES = np.random.default_rng(0).normal(size=(len(ACTIVITIES), len(COLUMNS))) * 2


def write_table(path, rows, activities=ACTIVITIES, seed=0, columns=COLUMNS, offset=0.0):
    """Write a CSV file of random readings that tell `activities` apart, and return its path."""
    rng = np.random.default_rng(seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, [*columns, "activity"], extrasaction="ignore")
        writer.writeheader()
        for activity in rng.choice(activities, rows):
            values = _CENTRES[ACTIVITIES.index(activity)] + rng.normal(size=4) + offset
            values = np.round(values * (1, 30, 400, 3) + (0, 0, 101_000, 20), 4)
            writer.writerow({**dict(zip(COLUMNS, values, strict=True)), "activity": activity})
    return path


def read_table(path):
    """Return a table's readings and its labels."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    x = np.array([[float(row[name]) for name in COLUMNS] for row in rows])
    return x, np.array([row["activity"] for row in rows])


def pooled(tables, rounds, rate=0.1, momentum=0.9, left_out=lambda number: (), known=None):
    """Return logistic regression after full-batch steps on `tables`, a path for each device.

    `left_out` names the devices that a round lacks, and `known` those that the run began with.
    """
    parts = {device: read_table(path) for device, path in tables.items()}
    first, labels = map(np.concatenate, zip(*(parts[d] for d in known or parts), strict=True))
    classes = np.unique(labels)
    theta = velocity = np.zeros((len(classes), len(COLUMNS) + 1))
    for number in range(1, rounds + 1):
        present = (part for device, part in parts.items() if device not in left_out(number))
        x, y = map(np.concatenate, zip(*present, strict=True))
        x = np.column_stack([(x - first.mean(axis=0)) / first.std(axis=0), np.ones(len(x))])
        odds = np.exp(x @ theta.T)
        errors = odds / odds.sum(axis=1, keepdims=True) - (y[:, None] == classes)
        velocity = momentum * velocity + errors.T @ x / len(y)
        theta = theta - rate * velocity
    return {"weight": theta[:, :-1], "bias": theta[:, -1]}
