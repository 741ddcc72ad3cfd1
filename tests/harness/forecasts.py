"""Sensors' logs, and forecasts of them worked out by plain loops, without the product's code."""

import csv
from datetime import datetime, timedelta

import numpy as np

COLUMNS = ("celsius", "humidity", "power")
WINDOW, HORIZON, TEST_FRACTION = 5, 2, 0.25
KEYS = f"""
[training]
task = "linear"
label = "celsius"
window = {WINDOW}
horizon = {HORIZON}
test-fraction = {TEST_FRACTION}
missing = "previous"
batch-size = 0
learning-rate = 0.02
momentum = 0.8
"""
_STEP = timedelta(minutes=10)


def write_log(path, rows, seed=0, break_at=None):
    """Write a log in which some readings are missing, and with a day's break before one row."""
    rng, at = np.random.default_rng(seed), datetime(2025, 3, 1)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *COLUMNS])
        for row in range(rows):
            at += _STEP + timedelta(days=row == break_at)
            wave = np.sin(row / 5 + seed + np.arange(3)) * (4, 10, 300) + (18 + seed, 50, 900)
            cells = [f"{value:.2f}" for value in wave + rng.normal(0, 0.2 + 0.2 * seed, 3)]
            gaps = rng.random(3) < 0.04 * (row > 0)
            writer.writerow([at.isoformat(), *np.where(gaps, "", cells)])
    return path


class Log:
    """A log's `raw` readings, the same `filled` from the row before, and its `times`."""

    def __init__(self, path):
        with path.open() as file:
            rows = list(csv.DictReader(file))
        self.times = [datetime.fromisoformat(row["time"]) for row in rows]
        self.raw = np.array([[float(row[c] or "nan") for c in COLUMNS] for row in rows])
        self.filled = self.raw.copy()
        for row in range(1, len(rows)):
            gaps = np.isnan(self.filled[row])
            self.filled[row, gaps] = self.filled[row - 1, gaps]
        self.split = len(rows) - round(TEST_FRACTION * len(rows))

    def is_unbroken(self, first, last):
        return self.times[last] - self.times[first] == (last - first) * _STEP

    def window(self, last):
        """Return the readings up to the row `last`, as columns x rows."""
        return self.filled[last - WINDOW + 1 : last + 1].T

    def samples(self, test):
        """Return the windows and the labels of the training part, or of the test part."""
        start, stop = (self.split, len(self.raw)) if test else (0, self.split)
        labelled = [
            row
            for row in range(start + WINDOW + HORIZON - 1, stop)
            if self.is_unbroken(row - WINDOW - HORIZON + 1, row) and not np.isnan(self.raw[row, 0])
        ]
        return np.array([self.window(row - HORIZON) for row in labelled]), self.raw[labelled, 0]


class Forecast:
    """A linear model after full-batch steps of SGD on the pooled windows of some logs."""

    def __init__(self, paths, rounds, rate=0.02, momentum=0.8):
        logs = list(map(Log, paths))
        x, y = map(np.concatenate, zip(*(log.samples(False) for log in logs), strict=True))
        rows = np.concatenate([log.filled[: log.split] for log in logs])
        self._mean, self._std, self._scale = rows.mean(0), rows.std(0), (y.mean(), y.std())
        x, y = self._inputs(x), (y - y.mean()) / y.std()
        self._weights = velocity = np.zeros(x.shape[1])
        for _ in range(rounds):
            velocity = momentum * velocity + 2 * x.T @ (x @ self._weights - y) / len(y)
            self._weights = self._weights - rate * velocity
        self.arrays = {"weight": self._weights[None, :-1], "bias": self._weights[-1:]}

    def _inputs(self, x):
        flat = ((x - self._mean[:, None]) / self._std[:, None]).reshape(len(x), -1)
        return np.column_stack([flat, np.ones(len(x))])

    def predict(self, x):
        return self._inputs(x) @ self._weights * self._scale[1] + self._scale[0]

    def scores(self, *paths):
        """Return the metrics on the pooled test parts of some logs."""
        x, y = map(np.concatenate, zip(*(Log(p).samples(True) for p in paths), strict=True))
        found = {"examples": len(y)}
        for prefix, errors in (("", self.predict(x) - y), ("last_value_", x[:, 0, -1] - y)):
            found[f"{prefix}rmse"] = np.sqrt(np.mean(errors**2))
            found[f"{prefix}mae"] = np.mean(abs(errors))
        return found

    def predictions(self, path):
        """Return the forecast from each whole window of a log, by the line of its last row."""
        log = Log(path)
        ends = [r for r in range(WINDOW - 1, len(log.raw)) if log.is_unbroken(r - WINDOW + 1, r)]
        values = self.predict(np.array([log.window(row) for row in ends]))
        return dict(zip((row + 2 for row in ends), values.tolist(), strict=True))


def fleet_of(logs, share="device", more=""):
    """Return a fleet file whose workers have `logs`, by their full names. Any may be None."""
    sites = {}
    for device, path in logs.items():
        gateway, worker = device.split("/")
        keys = f', data = "{path}", share = "{share}"' if path else ""
        sites.setdefault(gateway, []).append(f'{{ name = "{worker}"{keys} }}')
    tables = (f'[[gateway]]\nname = "{g}"\nworker = [{", ".join(w)}]\n' for g, w in sites.items())
    return KEYS + more + "\n" + "".join(tables)
