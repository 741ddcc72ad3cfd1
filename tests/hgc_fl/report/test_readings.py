"""What a run keeps of its boards and its settings, and how it is shown."""

import io
import json
import os
import statistics

import pytest
from rich.console import Console
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.util.tensor_util import make_ndarray

from device_agents.protocol.messages import Findings, Sample, Status, WorkerStatus
from hgc_fl.fleet import load_fleet
from hgc_fl.records import events
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.history import History, read_lines
from hgc_fl.records.settings import fleet_label, settings_of
from hgc_fl.report.live import LiveView
from hgc_fl.report.writer import ReportWriter
from hgc_fl.server.readings import SensingChannel
from tests.harness.runs import fleet_text

SHORT_OF_POWER = """#!/bin/sh
[ "$1" = get_throttled ] && echo throttled=0x1 && exit
echo "VDD_CORE_A current(7)=2.0A VDD_CORE_V volt(15)=3.0V"
"""


class Site:
    """The way to a gateway `g` with a worker `w`, and to a gateway of an earlier release."""

    silence_s, carries_data = 5.0, True

    def __init__(self):
        self.now, self.sent, self.mail, self.told = 0.0, [], [], []
        devices = ["g", "g/w", "old"]
        self.channel = SensingChannel(self, devices, self.told.append, lambda: self.now)

    def send(self, peer, message):
        self.sent.append((peer, message))

    def receive(self):
        mail, self.mail = self.mail, []
        return mail

    def beat(self, *shard_ms):
        samples = [Sample("w", "compute", ms, 1, ms, "train") for ms in shard_ms]
        samples += [Sample("w", "compute", 1.0, 1, 1.0, "evaluate")] * (3 * len(samples))
        status = Status(
            1, revision=2, workers=(WorkerStatus("w", 1, (), False),), samples=tuple(samples)
        )
        self.mail += [("g", status), ("old", Status(1, revision=1))]
        self.channel.receive()

    def answer(self, worker, readings):
        report = json.dumps({"board": "b", "readings": readings})
        self.mail.append(("g", Findings(self.sent[-1][1].id, worker, report)))
        self.channel.receive()


def test_a_board_that_slows_down_is_explained_once():
    site = Site()
    hot = {"temperature_c": 84.0, "throttling": ["a capped clock"]}
    for round_, shard_ms, readings in ((1, 20, {"throttling": []}), (9, 55, hot), (15, 55, hot)):
        site.now, site.channel.round = site.now + 5, round_
        site.beat(shard_ms)
        site.beat(shard_ms)
        site.answer("w", readings)
    assert [(peer, asked.brief) for peer, asked in site.sent] == [("g", True)] * 3
    sensed = [event for event in site.told if isinstance(event, events.Sensed)]
    assert [(s.round, s.values["shard_ms"]) for s in sensed] == [(1, 20), (9, 55), (15, 55)]
    text = "it reports a capped clock, at 84 C"
    assert [e for e in site.told if e not in sensed] == [events.Notice(9, "warning", "g/w", text)]


def test_only_expected_readings_of_expected_devices_are_kept():
    site = Site()
    site.beat()
    site.answer("stranger", {"power_w": 1})
    site.answer("", ["no table"])
    for _ in range(2):
        site.answer("w", {"power_w": "much", "temperature_c": 1e99, "x": 1, "free_disk_mb": 5})
    assert site.told == [events.Sensed(0, "g/w", {"free_disk_mb": 5, "board": "b"})]


def test_the_views_explain_a_slow_board_and_count_each_boards_energy_once(write, tmp_path):
    fleet = load_fleet(write(fleet_text(1, 3)))
    told = [events.RunStarted("t", "auto", 2, 1, fleet.workers, False)]
    for round_, watts, heat, shard_ms in ((0, 1, 50, 20), (1, 4, 50, 20), (2, 6, 85, 60)):
        own = {"power_w": 9, "board": "hub"}
        pi = {"power_w": watts, "temperature_c": heat, "shard_ms": shard_ms, "board": "pi"}
        readings = {"g1": own, "g1/w-1": own, "g1/w-2": pi, "g1/w-3": {"board": "other"}}
        told += [events.Sensed(round_, device, values) for device, values in readings.items()]
        told += [events.RoundFinished(round_, 2.0, 0.5, None, 1)] if round_ else []
    view = LiveView(console := Console(file=io.StringIO(), width=100))
    with RunFolder(tmp_path / "run", fleet) as folder:
        for event in [*told, events.RunEnded("finished")]:
            for observer in (folder, ReportWriter(folder.path), view):
                observer(event)
    summary, page = History.read(folder.path).summary(), (folder.path / "report.html").read_text()
    assert (summary["round_energy_j"], summary["metered_boards"]) == (2 * (9 + 5), 2)
    cause = "it reports heat, at 85 C; a shard takes 60 ms, against 20 ms at other times"
    assert f"In 1 of 3 readings, in round 2, {cause}" in page
    assert "<b>28 J</b>a round, on 2 of 3 boards" in page
    assert f"g1/w-2: {cause}" in console.file.getvalue()
    assert "30 J a round, on 2 of 3 boards" in console.file.getvalue()


def test_a_run_keeps_readings_settings_and_tensorboards_events(write, run, tmp_path):
    write(SHORT_OF_POWER, "bin/vcgencmd").chmod(0o755)
    env = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    fleet = write(fleet_text(1, 2, "[training]\nseed = 7", "shard-ms = 30"))
    run.complete("emulate", fleet, "--rounds", 20, "--optimizer", "adam", "--tensorboard", env=env)
    lines = read_lines(run.out / "devices.jsonl")
    assert {line["device"] for line in lines} == {"g1", "g1/w-1", "g1/w-2"}
    assert all(line["power_w"] == 6 and line["free_memory_mb"] > 0 for line in lines)
    assert run.output.count("it reports under-voltage") == 1
    settings = json.loads((run.out / "summary.json").read_text())["settings"]
    used = {"seed": 7, "rounds": 20, "shards": 2, "learning-rate": 0.001, "scheme": "auto"}
    assert {key: settings[key] for key in used} == used
    (file,) = (run.out / "tensorboard").iterdir()
    losses = {
        event.step: float(make_ndarray(value.tensor))
        for event in EventFileLoader(str(file)).Load()
        for value in event.summary.value
        if value.tag == "loss"
    }
    assert losses == pytest.approx({line["round"]: line["loss"] for line in run.rounds})


@pytest.fixture
def compare(write, tmp_path, cli):
    """Record a run for each keyword, and return the JSON of `report` on them all."""

    def record(name, accuracy, keys=None, config=None, timing="", status="finished"):
        fleet = load_fleet(write(fleet_text(1, 2, "", timing)), keys or {})
        about = settings_of(fleet, config), {"fleet": fleet_label(fleet)}
        with RunFolder(tmp_path / name, fleet) as folder:
            folder(events.RunStarted("t", "auto", 1, 1, fleet.workers, True, *about))
            folder(events.RoundFinished(1, 1.0, None, accuracy, 1))
            folder(events.RunEnded(status))
        return folder.path

    def compare(**runs):
        folders = [record(name, *run) for name, run in runs.items()]
        return json.loads(cli("report", *folders, "--out", tmp_path / "all.html", "--json")[1])

    return compare


def test_only_runs_that_differ_in_their_seed_alone_are_averaged(compare, tmp_path):
    found = compare(
        a=(0.90, {"seed": 1}),
        b=(0.94, {"seed": 2}),
        c=(0.95, {"seed": 3}),
        faster=(0.5, {"seed": 1, "learning_rate": 0.7}),
        slow_boards=(0.5, {"seed": 4}, None, "shard-ms = 9"),
        cut_short=(0.1, {"seed": 5}, None, "", "interrupted"),
    )
    assert found["differences"].keys() == {"seed", "learning-rate", "fleet"}
    groups = found["over_seeds"]
    assert [group["runs"] for group in groups] == [["a", "b", "c"], ["faster"], ["slow_boards"]]
    spread = {"mean": 0.93, "deviation": statistics.stdev([0.9, 0.94, 0.95])}
    assert groups[0]["figures"]["accuracy"] == pytest.approx(spread)
    page = (tmp_path / "all.html").read_text()
    assert "93.00% ± 2.65%" in page and "learning-rate = 0.7" in page


def test_an_apps_seed_may_be_in_its_run_config_or_its_arguments(compare):
    found = compare(
        a=(0.8, {}, {"lr": 0.1, "seed": 1, "client": "c.py --seed 1"}),
        b=(0.9, {}, {"lr": 0.1, "seed": 2, "client": "c.py --seed=2"}),
        c=(0.5, {}, {"lr": 0.2, "seed": 1, "client": "c.py --seed 1"}),
    )
    assert "task" not in found["runs"][0]["settings"]
    assert [(group["runs"], group["settings"]) for group in found["over_seeds"]] == [
        (["a", "b"], {"run-config.lr": 0.1}),
        (["c"], {"run-config.lr": 0.2}),
    ]
