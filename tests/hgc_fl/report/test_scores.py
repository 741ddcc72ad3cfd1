"""Metrics of the fleet and of each device, in the summary and in the live view."""

import io

from rich.console import Console

from hgc_fl.records import events
from hgc_fl.records.scores import DeviceMetrics, latest_metrics
from hgc_fl.report.live import LiveView


def test_every_metric_keeps_its_last_value_under_a_name_of_its_own():
    lines = [
        {"round": 1, "train": {"loss": 3.0, "steps": 5}, "evaluate": {"loss": 2.0, "f1": 0.5}},
        {"round": 2, "train": {"loss": float("nan")}, "server": {"f1": 0.7}},
    ]
    expected = {"f1": 0.7, "loss": 2.0, "evaluate/f1": 0.5, "train/loss": None, "steps": 5}
    assert latest_metrics(lines) == expected


def test_devices_are_ranked_by_their_evaluation_and_keep_it_while_others_are_sampled():
    devices = DeviceMetrics()
    devices.add("train", {"a": {"accuracy": 0.1}, "b": {"accuracy": 0.9}, "d": {"accuracy": 0.0}})
    devices.add(
        "evaluate", {"a": {"val_acc": 0.8, "loss": 9.0}, "b": {"val_acc": 0.6, "loss": 1.0}}
    )
    devices.add("evaluate", {"c": {"val_acc": float("nan"), "loss": 1.0}})
    assert list(devices.worst_first()) == ["c", "b", "a", "d"]


def test_the_live_view_shows_the_worst_devices_beside_the_last_value():
    console = Console(file=io.StringIO(), width=100, height=30)
    view = LiveView(console)
    by_device = {f"g/w-{n}": {"examples": 9, "rmse": float(n)} for n in range(1, 9)}
    view(events.RunStarted("linear", "auto", 20, 1, {"g": ("w-1",)}, True))
    view(events.Scored(10, "test", by_device, {"rmse": 4.5, "last_value_rmse": 6.25}))
    view(events.RoundFinished(11, 0.1, 0.5, None, 1))
    view.close()
    shown = console.file.getvalue()
    assert "test: rmse 4.5 (last value: 6.25)" in shown and "loss 0.5000" in shown
    assert "  g/w-8: rmse 8\n  g/w-7: rmse 7\n" in shown and "and 4 more" in shown
