"""A command prints one header, however many runs its ServerApp starts."""

import io

import pytest
from rich.console import Console

from hgc_fl.records import events
from hgc_fl.report.live import LiveView
from hgc_fl.report.plain import PlainView
from tests.harness.runs import ROOT


def run_of(title, asked_rounds, done_rounds, metrics=None):
    """Return the events of a run. One that a ServerApp drives itself asks for 0 rounds."""
    rounds = range(1, done_rounds + 1)
    return [
        events.RunStarted(title, "auto", asked_rounds, 1, {"g": ("w",)}, True),
        events.PlanAdopted(1, 1, "the first", {}),
        *(events.RoundFinished(n, 1.0, None, None, 1, metrics=metrics or {}) for n in rounds),
        events.RunEnded("finished"),
    ]


QUERY = run_of("ServerApp", 0, 1)
OWN_LOOP = run_of("ServerApp", 0, 1, {"train": {"loss": 1.0}})
STRATEGY = run_of("FedAvg", 2, 2)

APPS = {
    "a strategy": (STRATEGY, ["FedAvg"]),
    "a query before a strategy": (QUERY + STRATEGY, ["FedAvg"]),
    "a query after a strategy": (STRATEGY + QUERY, ["FedAvg"]),
    "only a query": (QUERY, ["ServerApp"]),
    "a training loop of its own": (OWN_LOOP, ["ServerApp"]),
    "a long loop of queries": (run_of("ServerApp", 0, 3) + STRATEGY, ["ServerApp", "then FedAvg"]),
    "two strategies": (STRATEGY + QUERY + run_of("FedAdam", 1, 1), ["FedAvg", "then FedAdam"]),
}


def show(view, told):
    for event in told:
        view(event)
    view.close()


@pytest.mark.parametrize(("told", "titles"), APPS.values(), ids=APPS)
def test_a_pipe_gets_one_header(told, titles):
    lines = []
    show(PlainView(lines.append), told)
    assert [line.partition(":")[0] for line in lines if not line.startswith("round")] == titles
    assert [line for line in lines if line.endswith("auto, 1 gateway, 1 worker")] == lines[:1]
    assert lines.count("round 1: plan 1: the first") == len(titles)


@pytest.mark.parametrize(("told", "titles"), APPS.values(), ids=APPS)
def test_a_terminal_keeps_no_panel_of_a_query_beside_a_strategy(told, titles):
    show(LiveView(console := Console(file=io.StringIO(), width=80)), told)
    lines = console.file.getvalue().splitlines()
    assert [line.removesuffix(", auto") for line in lines if line.endswith(", auto")] == titles


def test_a_view_that_is_never_closed_holds_nothing_back():
    view = PlainView((lines := []).append, holds_queries=False)
    for event in QUERY:
        view(event)
    assert [line.split(":")[0] for line in lines] == ["ServerApp", "round 1", "round 1"]


def test_a_fault_during_a_query_is_shown_at_once():
    view = PlainView((lines := []).append)
    for event in (*QUERY[:2], events.Notice(1, "fault", "g/w", "it failed")):
        view(event)
    assert lines == ["round 1: fault: g/w: it failed"]


@pytest.mark.slow
def test_the_example_that_queries_its_nodes_prints_one_header(run):
    app = ROOT / "examples" / "flower-unchanged"
    run.complete("emulate", app / "fleet.toml", "--app", app, "-c", "num-server-rounds=2")
    headers = [line for line in run.output.splitlines() if line.endswith("2 gateways, 4 workers")]
    assert headers == ["FedMedian: rounds 1 to 2, auto, 2 gateways, 4 workers"]
