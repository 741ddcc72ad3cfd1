"""How the run folder, the views and the report mark what a quorum did."""

import base64
import io
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from rich.console import Console
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

from hgc_fl.cli.training import closing_line
from hgc_fl.fleet import load_fleet
from hgc_fl.records import events
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.history import History
from hgc_fl.records.settings import settings_of
from hgc_fl.records.tensorboard import TensorBoardEvents
from hgc_fl.report.headers import opening_line
from hgc_fl.report.live import LiveView
from hgc_fl.report.plain import PlainView
from hgc_fl.report.writer import ReportWriter
from tests.harness.runs import fleet_text

WHOLE = {}
STORY = [
    WHOLE,
    {"stale": {"g1/w-2": 1}},
    {"stale": {"g1/w-2": 2, "g2": 5}, "unevaluated": ("g1/w-2",)},
    {"batches": {"g1/w-1": 8}},
    WHOLE,
]


@pytest.fixture
def told(write):
    """A function that returns a fleet, and the events of its run with these marks on the rounds."""

    def told(marks, first=1, config=None, text=None, **keys):
        fleet = load_fleet(write(text or fleet_text(2, 2)), keys)
        last, settings = first + len(marks) - 1, settings_of(fleet, config)
        return fleet, [
            events.RunStarted("t", "auto", last, first, fleet.workers, True, settings),
            *(events.RoundFinished(n, 1.0, 0.5, 0.9, 1, **m) for n, m in enumerate(marks, first)),
            events.RunEnded("finished"),
        ]

    return told


@pytest.fixture
def record(tmp_path):
    """A function that writes a run folder with its report, and returns its history."""

    def record(fleet, story, name="run", **options):
        with RunFolder(tmp_path / name, fleet, **options) as folder:
            for event in story:
                folder(event)
                ReportWriter(folder.path)(event)
        return History.read(folder.path)

    return record


def panel_of(story):
    view = LiveView(console := Console(file=io.StringIO(), width=80, height=24))
    for event in story:
        view(event)
    return console.file.getvalue()


def test_a_round_has_only_the_marks_that_apply_and_the_summary_counts_them(told, record):
    run = record(*told(STORY, quorum=0.5))
    marks = [{k: r[k] for k in ("stale", "batches", "unevaluated") if k in r} for r in run.rounds]
    assert marks == json.loads(json.dumps(STORY))
    summary = json.loads((run.path / "summary.json").read_text())
    expected = {
        "stale_rounds": 2,
        "smaller_batch_rounds": 1,
        "partly_evaluated_rounds": 1,
        "stale": {"g1/w-2": {"rounds": 2, "max_age": 2}, "g2": {"rounds": 1, "max_age": 5}},
        "batches": {"g1/w-1": {"rounds": 1, "min_size": 8}},
    }
    assert {key: summary[key] for key in expected} == expected
    assert closing_line([summary]) == (
        "Finished 5 rounds of auto (quorum 0.5), of which 2 stale and 1 with smaller batches, "
        "in 5.0 s, accuracy 90.00%."
    )


@pytest.mark.parametrize(
    ("marks", "exact"),
    [(WHOLE, True), ({"unevaluated": ("g2",)}, True), (STORY[1], False), (STORY[3], False)],
)
def test_a_run_stays_inexact_when_it_is_resumed_without_a_quorum(told, record, marks, exact):
    assert record(*told([marks], quorum=0.5)).summary()["exact"] is exact
    summary = record(*told([WHOLE], first=2), resume=True).summary()
    assert (summary["rounds"], summary["exact"]) == (2, exact)
    assert ("of which" in closing_line([summary])) != exact


def test_a_stale_round_that_is_done_again_no_longer_counts(told, record):
    record(*told(STORY[:2], quorum=0.5))
    assert record(*told([WHOLE], first=2), resume=True).summary()["exact"]


def test_tensorboard_has_the_greatest_age_of_each_round(told, record):
    (file,) = (record(*told(STORY, quorum=0.5), tensorboard=True).path / "tensorboard").iterdir()
    values = [value for event in EventFileLoader(str(file)).Load() for value in event.summary.value]
    assert [float(make_ndarray(v.tensor)) for v in values if v.tag == "max_age"] == [0, 1, 5, 0, 0]


def test_tensorboard_drops_the_rounds_that_a_resumed_run_does_again(told, tmp_path):
    started, *rest = told(STORY)[1]
    rounds = [event for event in rest if isinstance(event, events.RoundFinished)]
    again = [replace(event, loss=9.0) for event in rounds[2:4]]
    for run in ([started, *rounds], [replace(started, first_round=3), *again]):
        observer = TensorBoardEvents(tmp_path / "board")
        for event in (*run, events.RunEnded("interrupted")):
            observer(event)
    shown = EventAccumulator(str(tmp_path / "board")).Reload().Tensors("loss")
    assert [(e.step, make_ndarray(e.tensor_proto) == 9) for e in shown] == [
        (number, number > 2) for number in range(1, 5)
    ]


def test_the_plain_view_never_skips_the_first_inexact_round(told):
    view = PlainView((lines := []).append)
    for event in told(STORY, quorum=0.5)[1]:
        view(event)
    assert "auto (quorum 0.5)" in lines[0]
    shown = {line.partition(":")[0]: line.partition("; ")[2] for line in lines}
    assert shown["round 2"] == "stale, with estimates for g1/w-2 (age 1)"
    assert shown["round 4"] == "smaller batches: g1/w-1 used 8 samples"
    assert shown["round 5"] == ""


def test_a_later_strategys_header_names_its_own_quorum(told):
    first, second = (told([WHOLE], quorum=quorum)[1][0] for quorum in (1, 0.5))
    assert opening_line(second, first) == "then t: round 1, auto (quorum 0.5)"


def test_the_live_view_shows_each_devices_age(told):
    panel = panel_of(told([*STORY[:2], STORY[2] | STORY[3]], quorum=0.5)[1])
    for part in (
        "t, auto (quorum 0.5)",
        "2 stale rounds; this one is stale, with estimates for g2 (age 5), g1/w-2 (age 2)",
        "1 round with smaller batches; in this one g1/w-1 used 8 samples",
        "this round was evaluated without g1/w-2",
        "├─ · g1     · w-1  ○ w-2 (2)",
        "└─ ○ g2 (5) · w-1  · w-2",
        "○ stale (age in rounds)",
    ):
        assert part in panel
    assert "stale" not in panel_of(told([WHOLE])[1])


@pytest.mark.parametrize(("gateways", "workers"), [(3, 4), (2, 100), (50, 4)])
def test_the_live_view_of_many_stale_devices_fits_a_small_terminal(told, gateways, workers):
    text = fleet_text(gateways, workers).replace('"g1"', f'"{"g" * 60}"')
    devices = told([], text=text)[0].devices
    marks = {"stale": dict.fromkeys(devices, 50), "batches": dict.fromkeys(devices, 8)}
    panel = panel_of(told([marks], text=text, quorum=0.5)[1])
    assert len(panel.splitlines()) <= 24 and max(map(len, panel.splitlines())) <= 80
    assert "…" not in panel and f"{'g' * 60} (50)" in panel


def test_the_report_marks_the_rounds_and_lists_the_devices(told, record):
    page = (record(*told(STORY, quorum=0.5)).path / "report.html").read_text()
    for part in (
        "Scheme auto (quorum 0.5)",
        "This run is inexact: 2 of its rounds are stale",
        "left out late devices in 1 round: g1/w-2",
        "g2<td>1<td>5</tr>",
        "g1/w-1<td>1<td>8</tr>",
    ):
        assert part in page
    round_times = base64.b64decode(re.findall(r'base64,([^"]+)', page)[-1])
    assert {"stale round", "smaller batches"} <= set(ElementTree.fromstring(round_times).itertext())
    page = (record(*told([WHOLE]), "whole").path / "report.html").read_text()
    assert "inexact" not in page and "Stale" not in page


@pytest.mark.parametrize("config", [None, {}], ids=["gradients", "app"])
def test_an_earlier_releases_run_is_like_one_without_a_quorum(told, record, cli, tmp_path, config):
    fleet, (started, *rest) = told([WHOLE] * 2, config=config, seed=1)
    earlier = {k: v for k, v in started.settings.items() if k not in ("quorum", "max-staleness")}
    for name in ("old", "resumed"):
        record(fleet, [replace(started, settings=earlier), *rest], name)
    record(*told([WHOLE], first=2, config=config, seed=1), "resumed", resume=True)
    record(*told([WHOLE] * 2, config=config, seed=2), "new")
    record(*told(STORY[:2], config=config, seed=3, quorum=0.5), "late")
    folders = [tmp_path / name for name in ("old", "resumed", "new", "late")]
    found = json.loads(cli("report", *folders, "--out", tmp_path / "all.html", "--json")[1])
    assert found["differences"].keys() == {"seed", "quorum"}
    assert [(group["runs"], group["settings"]) for group in found["over_seeds"]] == [
        (["old", "resumed", "new"], {"quorum": 1}),
        (["late"], {"quorum": 0.5}),
    ]
    page = (tmp_path / "all.html").read_text()
    assert re.findall(r">((?:in)?exact)<", page) == ["exact"] * 3 + ["inexact"]
