"""What stock Flower does, for comparison, and the helpers that the tests of apps share."""

import runpy
import shutil
import threading
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Error, Message, MetricRecord, RecordDict

from hgc_fl import MqttGrid
from hgc_fl.flower.compat import claim_identity, empty_run
from hgc_fl.flower.grid import federation_of
from hgc_fl.records.events import Notice, RoundFinished
from tests.harness.runs import fleet_text
from tests.hgc_fl.flower.app import regression

APP = Path(regression.__file__).parent
PARTITIONS = 6
FLEET = fleet_text(2, 2, f"[training]\nshards = {PARTITIONS}", "jitter-ms = 2")
HISTORIES = ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp")


class SuperNodes:
    """A grid that, like a SuperNode, loads the app anew for each message and keeps its context."""

    def __init__(self, client="client", file=APP / "regression.py"):
        claim_identity()
        self.run, self._load = empty_run(1), lambda: runpy.run_path(file)[client]
        self._lock, self._contexts = threading.Lock(), {}
        for partition in range(PARTITIONS):
            node, config = partition + 2, {"partition-id": partition, "num-partitions": PARTITIONS}
            self._contexts[node] = Context(1, node, config, RecordDict(), {"steps": 3})

    def get_node_ids(self):
        return list(self._contexts)

    def send_and_receive(self, messages, timeout=None):
        with self._lock:
            return [self._reply(deepcopy(message)) for message in messages]

    def _reply(self, message):
        try:
            return self._load()(message, self._contexts[message.metadata.dst_node_id])
        except Exception as error:
            return Message(Error(2, f"{type(error)}:<'{error}'>"), reply_to=message)


def app_with(folder, client, source=None):
    """Return a copy of the regression app with another ClientApp, or with `source` added."""
    app = shutil.copytree(APP, folder / "app", dirs_exist_ok=True)
    project = (APP / "pyproject.toml").read_text()
    (app / "pyproject.toml").write_text(project.replace(":client", f":{client}"))
    if source:
        (app / "regression.py").write_text((APP / "regression.py").read_text() + source)
    return app


class Lab:
    """An emulated grid that several tests share, and the events of the current one."""

    def __init__(self, grid):
        self.grid, self.events = grid, []
        federation_of(grid).session.observer = self.events.append

    def reset(self):
        federation = federation_of(self.grid)
        federation.end_custom_loop()
        federation.partitions.states.clear()
        self.events.clear()
        return self

    def told(self, kind):
        federation_of(self.grid).end_custom_loop()
        return [e for e in self.events if isinstance(e, Notice) and e.kind == kind]

    @property
    def rounds(self):
        federation_of(self.grid).end_custom_loop()
        return [event for event in self.events if isinstance(event, RoundFinished)]

    @property
    def single_replies(self):
        return [note.text for note in self.told("note") if "single replies" in note.text]


@contextmanager
def open_lab(folder, app, fleet=FLEET):
    (folder / "fleet.toml").write_text(fleet)
    with MqttGrid.emulated(folder / "fleet.toml", app) as grid:
        yield Lab(grid)


def start(strategy, grid, rounds=3, **config):
    return strategy.start(
        grid,
        regression.initial(config.get("counter", "int64")),
        rounds,
        train_config=ConfigRecord({"lr": 0.05, **config}),
        evaluate_config=ConfigRecord(config),
        evaluate_fn=lambda _, arrays: MetricRecord({"sum": float(arrays["w"].numpy().sum())}),
    )


def assert_same(found, expected, keys=None):
    """Compare two results: their arrays with their types, and all metrics or else `keys`."""
    assert set(found.arrays) == set(expected.arrays) != set()
    for name, array in expected.arrays.items():
        np.testing.assert_allclose(found.arrays[name].numpy(), array.numpy(), 2e-5, strict=True)
    for name in HISTORIES:
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert list(ours) == list(theirs)
        for number, metrics in theirs.items():
            assert set(ours[number]) == set(metrics).intersection(keys or metrics)
            for key, value in ours[number].items():
                assert value == pytest.approx(metrics[key], rel=1e-4, nan_ok=True)
