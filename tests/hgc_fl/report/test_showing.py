"""The live view and the report."""

import base64
import io
import re
from dataclasses import asdict, replace
from xml.etree import ElementTree

import pytest
from rich.console import Console

from hgc_fl.fleet import load_fleet
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.records import events
from hgc_fl.records.folder import RunFolder
from hgc_fl.report.live import LiveView
from hgc_fl.report.traffic import traffic
from hgc_fl.report.writer import ReportWriter
from tests.harness.runs import fleet_text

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


@pytest.mark.parametrize("gateways", [2, 30])
def test_the_live_view_cuts_no_long_name_or_reading(write, gateways):
    long_name = "a-gateway-in-the-basement-of-the-north-building-of-the-clinic"[:58]
    text = fleet_text(gateways, 3).replace('"g1"', f'"{long_name}"')
    fleet = load_fleet(write(text), {"scheme": "uncoded"})
    view = LiveView(console := Console(file=io.StringIO(), width=80, height=24))
    hot = {"throttling": ["the soft temperature limit"], "temperature_c": 84, "shard_ms": 1234}
    for event in [*story(fleet), events.Sensed(1, f"{long_name}/w-1", hot)]:
        view(event)
    view.close()
    panel = console.file.getvalue().partition("logistic on digits")[2]
    assert len(panel.splitlines()) <= 24 and max(map(len, panel.splitlines())) <= 80
    assert "…" not in panel
    assert {long_name, f"{long_name}/w-1:", "w-3", "1234"} <= set(panel.split())
    assert ("more sites" in panel) == (gateways == 30)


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
    assert "<b>3.0 s</b>saved over waiting for every straggler (estimated)" in page
    charts = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    labels = [set(ElementTree.fromstring(chart).itertext()) for chart in charts]
    assert ["<i>$&" in found for found in labels] == [False, False, False, True, False]
    assert "fault" in labels[2]


def test_runs_are_compared(cli, recorded, tmp_path):
    page = tmp_path / "both.html"
    assert cli("report", recorded("first"), recorded("second"), "--out", page)[0] == 0
    assert all(part in page.read_text() for part in ("2 runs compared", "first", "second"))


@pytest.mark.parametrize(("shard_ms", "bound"), [(100, "Links were"), (5000, "Computing was")])
def test_the_report_counts_bytes_and_names_the_bottleneck(write, shard_ms, bound):
    text = fleet_text(1, 4, "", f"shard-ms = {shard_ms}", "mbit = 50\nsite-mbit = 100")
    (site,) = load_fleet(write(text)).profile()
    site = replace(site, down_bytes=5_000_000, up_bytes=1_000_000)
    found = traffic([asdict(site)], make_plan((site,), 4, Policy("uncoded")).to_json())
    assert [(link.down_bytes, link.up_bytes) for link in found.links] == [(5e6, 1e6), (20e6, 4e6)]
    assert found.sentence.startswith(f"{bound} the bottleneck of this run")
    assert f"about {4 * 400 + 160} ms on links and {shard_ms} ms computing" in found.sentence


def test_the_live_view_shows_backups_and_partial_rounds():
    view = LiveView(console := Console(file=io.StringIO(), width=120))
    view(events.RunStarted("app", "auto", 0, 1, {"g": ("w",)}, True))
    view(
        events.RoundFinished(
            1, 1.0, 0.5, None, 1, used=20, computed=23, handed_on=3, missing=("g/w",)
        )
    )
    view.close()
    for part in (
        "3 shards sent to backup workers",
        "15% redundant work",
        "1 partial round; this one is partial, without g/w",
    ):
        assert part in console.file.getvalue()


def test_a_sampled_run_shows_how_busy_each_board_was_and_claims_no_saving(write, tmp_path):
    fleet = load_fleet(write(fleet_text(1, 3, "[training]\nshards = 90", "shard-ms = 1000")))
    usage = {"g1/w-1": events.Usage(7, 0.9, 1.0), "g1/w-2": events.Usage(2, 0.25, 0.2)}
    done = events.RoundFinished(1, 2.0, 0.5, None, 1, ("g1",), 0.0, ("g1/w-1",))
    start, plan, *_ = story(fleet)
    told = [start, plan, replace(done, asked=("g1/w-1", "g1/w-2"))]
    told += [events.Measured(fleet.profile(), None, usage), events.RunEnded("finished")]
    view = LiveView(console := Console(file=io.StringIO(), width=120))
    with RunFolder(tmp_path / "run", fleet) as folder:
        for event in told:
            for observer in (folder, ReportWriter(folder.path), view):
                observer(event)
    page = (folder.path / "report.html").read_text()
    assert "w-1<td>7<td>90%" in page and "w-2<td>2<td>25%" in page
    assert "1800 ms computing" in page and "waiting for every straggler" not in page
    assert "● w-1  ◐ w-2  · w-3" in console.file.getvalue()
