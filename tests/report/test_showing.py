"""The live view and the report."""

import base64
import io
import re
from xml.etree import ElementTree

import pytest
from rich.console import Console

from hgc_fl.fleet import load_fleet
from hgc_fl.planning.schemes import make_plan
from hgc_fl.records import events
from hgc_fl.records.folder import RunFolder
from hgc_fl.report.live import LiveView
from hgc_fl.report.page import ReportWriter
from rehearsals.runs import fleet_text

HOSTILE = "<script>alert(1)</script> [bold] \x1b[2J"


def story(fleet):
    plan = make_plan(fleet.profile(), fleet.shards, fleet.policy())
    first, last = fleet.devices[0], fleet.devices[-1]
    return [
        events.RunStarted("logistic on digits", "hgc", 10, 1, fleet.workers, True),
        events.PlanAdopted(1, 1, "it is the first", plan.to_json()),
        events.Notice(1, "fault", last, HOSTILE, HOSTILE),
        events.Presence(frozenset([last])),
        events.RoundFinished(1, 2.0, 0.5, 0.25, 1, (first,), 0.0, (fleet.devices[1],)),
        events.Timeline(1, 2.0, (events.Span(first, 2000, 1500, True),)),
        events.Measured(fleet.profile(), 5000.0),
    ]


@pytest.mark.parametrize(("gateways", "workers"), [(3, 4), (10, 20), (2, 100), (50, 4)])
def test_the_live_view_fits_a_small_terminal(write, gateways, workers):
    fleet = load_fleet(write(fleet_text(gateways, workers)), {"scheme": "hgc"})
    console = Console(file=io.StringIO(), width=80, height=24)
    view = LiveView(console)
    for event in story(fleet):
        view(event)
    view.close()
    notices, _, panel = console.file.getvalue().partition("logistic on digits")
    assert "<script>alert(1)</script> [bold]" in notices
    assert "\x1b" not in notices
    assert len(panel.splitlines()) <= 24
    for part in ("round 1/10, 0:00:18 left", "loss 0.5000", "25.0%", "2000 ms", "plan 1", "g1"):
        assert part in panel


@pytest.fixture
def recorded(write, tmp_path):
    def recorded(name):
        fleet = load_fleet(write(fleet_text(2, 3).replace("g1", "<i>$&")), {"scheme": "hgc"})
        with RunFolder(tmp_path / name, fleet) as folder:
            for event in [*story(fleet), events.RunEnded("interrupted")]:
                folder(event)
                ReportWriter(folder.path)(event)
        return folder.path

    return recorded


def test_the_report_is_self_contained_and_keeps_text_as_text(recorded):
    page = (recorded("a") / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert not re.search(r"<script|<i>|<link|(src|href)=\"(?!data:)", page)
    assert "This run is interrupted" in page
    assert "<b>3.0 s</b>saved over waiting for everyone (the model's estimate)" in page
    charts = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    labels = [set(ElementTree.fromstring(chart).itertext()) for chart in charts]
    assert ["<i>$&" in found for found in labels] == [False, False, False, True, False]
    assert "fault" in labels[2]


def test_runs_are_compared(cli, recorded, tmp_path):
    page = tmp_path / "both.html"
    assert cli("report", recorded("first"), recorded("second"), "--out", page)[0] == 0
    assert all(part in page.read_text() for part in ("2 runs compared", "first", "second"))
