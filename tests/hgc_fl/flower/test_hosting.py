"""`hgc-fl emulate --app`, with no line of the app changed."""

import tomllib

import numpy as np
import pytest
from flwr.serverapp import strategy as stock

from hgc_fl.records.events import Notice, RoundFinished, RunEnded
from hgc_fl.training.recorder import Recorder
from tests.harness.runs import ROOT, fleet_text
from tests.hgc_fl.flower.stock import APP, FLEET, SuperNodes, app_with, start

SERVER = """
import logging
from flwr.common import log
unwrapped = ServerApp()

@unwrapped.main()
def main(grid, context):
    log(logging.INFO, "a line of the app's own")
    {}
"""


@pytest.mark.slow
def test_an_unchanged_app_trains_and_resumes(write, run):
    run.complete("emulate", write(FLEET), "--app", APP, "--run-config", "rounds=2")
    run.complete("emulate", write(FLEET), "--app", APP, "--run-config", "rounds=4", "--resume")
    expected = start(stock.FedMedian(), SuperNodes(), 4, habit="state")
    np.testing.assert_allclose(run.model["w"], expected.arrays["w"].numpy(), 1e-6)
    assert "FedMedian: rounds 3 to 4" in run.output


def test_an_error_in_the_server_app_keeps_its_traceback(write, run, tmp_path):
    app = app_with(tmp_path, "client", SERVER.format('open("absent/file")'))
    run.complete("emulate", write(fleet_text(1, 1)), "--app", app, status=1)
    assert 'open("absent/file")' in run.output
    assert "--resume" not in run.output


@pytest.mark.slow
def test_a_run_in_which_every_partition_crashes_fails_and_logs_why(write, run, tmp_path):
    source = SERVER.format("FedMedian().start(grid, initial(), 2)") + "fit = lambda *_: os.abort()"
    run.complete("emulate", write(FLEET), "--app", app_with(tmp_path, "client", source), status=1)
    assert "nothing was trained" in run.output
    assert "died of SIGABRT" in (run.out / "server.log").read_text()
    assert [line["partial"] for line in run.rounds] == [True, True]
    assert not run.notices("left")
    assert "a line of the app's own" in run.output
    assert "[ROUND" not in run.output


def test_a_misspelt_run_config_is_caught(cli, run):
    status, _, message = cli("emulate", "--app", APP, "--run-config", "stpes=4", "--out", run.out)
    assert status == 2
    assert "did you mean steps?" in message


@pytest.mark.parametrize("bad", [float("nan"), [1.0, float("inf")]])
def test_a_metric_that_is_no_longer_finite_gets_one_warning(bad):
    events = []
    record = Recorder([events.append], None)
    for number, value in enumerate([0.5, bad, bad], 1):
        record.finish_round(RoundFinished(number, 1, 1, None, 1), lambda v=value: {"f1": v}, True)
    record.close(RunEnded("finished"))
    (notice,) = (event for event in events if isinstance(event, Notice))
    assert (notice.round, notice.kind) == (2, "warning")
    assert "'f1' is NaN" in notice.text


@pytest.mark.slow
def test_the_unchanged_example(run):
    folder = ROOT / "examples" / "flower-unchanged"
    run.complete("emulate", folder / "fleet.toml", "--app", folder)
    assert run.model["0"] == pytest.approx([2.0, 0.5], abs=0.05)
    assert "station-5 has 100 readings" in run.output
    assert (run.done, len(run.notices("emulated"))) == (12, 1)


def test_no_example_asks_a_registry_for_this_project():
    for path in (ROOT / "examples").rglob("pyproject.toml"):
        assert "hgc" not in str(tomllib.loads(path.read_text())["project"]["dependencies"]), path
