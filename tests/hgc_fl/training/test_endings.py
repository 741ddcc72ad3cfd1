"""However a run ends, nothing is left running and nothing is lost."""

import json
import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest

from hgc_fl.errors import InputError
from hgc_fl.fleet import load_fleet
from hgc_fl.records.target import Target
from tests.harness import reference
from tests.harness.runs import HGC_FL, event_text, fleet_text, wait_until

SLOW = fleet_text(2, 2, "[training]\nrounds = 100", "transfer-ms = 20")


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        pytest.param(None, 0, marks=pytest.mark.slow),
        pytest.param("error", 1, marks=pytest.mark.slow),
        (signal.SIGINT, 130),
        (signal.SIGKILL, -9),
    ],
)
def test_no_process_is_left_behind(run, write, tmp_path, ending, status):
    events = event_text(2, "g1/w-1", "freeze") + event_text(60, "*", "kill") * (ending == "error")
    (scratch := tmp_path / "tmp").mkdir()
    with run.running(
        "emulate", write(SLOW + events), "--patience-s", 0, env={"TMPDIR": str(scratch)}
    ):
        run.until_round(3)
        family = psutil.Process(run.process.pid).children(recursive=True)
        if isinstance(ending, signal.Signals):
            run.process.send_signal(ending)
        run.wait(status)
        assert len(family) >= 6 + 3
        wait_until(lambda: not any(map(alive, family)), "the children to end", 20)
    assert not list(scratch.iterdir())
    assert (run.out / "report.html").exists() == (ending != signal.SIGKILL)


@pytest.mark.slow
def test_resuming_after_sigkill_gives_the_same_weights(run, write):
    path = write(SLOW)
    for flags, number in (((), 1), (("--resume",), 45)):
        with run.running("emulate", path, *flags):
            run.until_round(number)
            run.process.kill()
    with (run.out / "rounds.jsonl").open("a") as rounds:
        rounds.write('{"round": 9')
    run.complete("emulate", path, "--resume")
    assert "rounds 1 to" not in run.output.rpartition("logistic on")[2]
    assert [line["round"] for line in run.rounds] == list(range(1, 101))
    assert reference.distance(run.model, reference.logistic(load_fleet(path))) < 1e-4


@pytest.mark.slow
def test_a_run_folder_is_changed_only_when_asked(run, write):
    arguments = ("emulate", write(fleet_text(1, 1)))
    run.complete(*arguments, "--rounds", 3)
    before = {path: path.read_bytes() for path in run.out.glob("*.*")}
    run.complete(*arguments, status=2)
    assert "--overwrite" in run.output
    run.complete(*arguments, "--resume", "--seed", 1, status=2)
    assert "the checkpoint has seed = 0" in run.output
    assert {path: path.read_bytes() for path in run.out.glob("*.*")} == before
    assert "all 3 rounds are done" in run.complete(*arguments, "--rounds", 3, "--resume").output
    assert run.complete(*arguments, "--rounds", 2, "--overwrite").done == 2


@pytest.mark.slow
def test_a_run_outlives_its_terminal_and_is_resumed_to_its_own_end(run, write):
    path, (screen, terminal) = write(fleet_text(1, 1, "", "transfer-ms = 10")), pty.openpty()
    command = [*HGC_FL, "emulate", path, "--rounds", "160", "--out", run.out]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(command, env={**os.environ, "TERM": "xterm"}, **streams) as process:
        try:
            os.close(terminal)
            wait_until(lambda: os.read(screen, 1 << 16) and run.done, "a round")
            os.close(screen)
            process.send_signal(signal.SIGHUP)
            before = run.done
            wait_until(lambda: run.done > before + 20, "further rounds")
        finally:
            process.terminate()
    assert process.returncode == 130
    assert f"`kill {process.pid}` ends it" in (run.out / "server.log").read_text()
    assert (run.out / "report.html").exists() and run.done < 160

    assert run.complete("emulate", path, "--resume").done == 160
    expected = reference.logistic(load_fleet(path, {"rounds": 160}))
    assert reference.distance(run.model, expected) < 1e-4


def test_the_rounds_of_a_flag_are_recalled_until_the_file_is_changed(tmp_path, write):
    config = {"num-server-rounds": 3, "crash-round": 0, "lr": 0.1}
    write(json.dumps({"event": "RunStarted", "rounds": 9}) + "\n", "events.jsonl")
    assert [Target(tmp_path, {"rounds": n}).recall()["rounds"] for n in (3, 20)] == [9, 20]

    Target(tmp_path, config).keep({"num-server-rounds": 12, "crash-round": 5, "lr": 0.2})
    assert Target(tmp_path, config).recall() == {"num-server-rounds": 12}
    assert Target(tmp_path, config | {"num-server-rounds": 4}).recall() == {}
    ended = write('{"event": "RunEnded", "status": "finished"}\n', "events.jsonl")
    assert Target(tmp_path, config).recall() == {}
    ended.unlink()
    write('{"version": 2}\n', "target.json")
    with pytest.raises(InputError, match="upgrade"):
        Target(tmp_path, config).recall()


def test_ctrl_c_just_as_a_round_is_recorded_saves_that_rounds_model(run, write):
    script = """
import signal
from hgc_fl.cli import main
from hgc_fl.training.recorder import Recorder
record = Recorder.finish_round
def record_and_interrupt(self, event, *rest):
    record(self, event, *rest)
    if event.round == 3:
        signal.raise_signal(signal.SIGTERM)
Recorder.finish_round = record_and_interrupt
main()
"""
    path = write(fleet_text(1, 1))
    command = [sys.executable, "-c", script, "emulate", path, "--out", run.out]
    assert subprocess.run(command, capture_output=True, timeout=120).returncode == 130
    assert run.done == 3
    assert reference.distance(run.model, reference.logistic(load_fleet(path, {"rounds": 3}))) < 1e-5


@pytest.mark.slow
def test_repeated_ctrl_c_saves_the_run_and_ends_with_130(run, write, torch):
    with run.running("emulate", write(SLOW), "--task", "cnn", "--evaluate-every", 1):
        run.until_round(2)
        sent = []

        def interrupt():
            run.process.send_signal(signal.SIGINT)
            sent.append(1)
            return run.process.poll() is not None

        wait_until(interrupt, "the command to end")
    assert (run.process.returncode, len(sent) > 2) == (130, True), run.output
    assert "Traceback" not in run.output


FULL_DISK = """
import os, sys
from pathlib import Path
from hgc_fl.cli import main
opened, replace, name = Path.open, Path.replace, sys.argv.pop(1)
def is_full(path):
    rounds = path.with_name("rounds.jsonl")
    return path.name == name and rounds.exists() and rounds.stat().st_size > 400
def open_on_full_disk(path, mode="r", *more, **keys):
    return opened(Path("/dev/full") if "a" in mode and is_full(path) else path, mode, *more, **keys)
def replace_on_full_disk(path, target):
    if is_full(target):
        os.write(os.open("/dev/full", os.O_WRONLY), b"x")
    return replace(path, target)
Path.open, Path.replace = open_on_full_disk, replace_on_full_disk
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rounds.jsonl", "checkpoint.npz", "model.npz"])
def test_a_full_disk_is_named_and_no_model_is_claimed_that_was_not_saved(run, write, name):
    arguments = ("emulate", write(fleet_text(1, 1)), "--rounds", "12")
    command = [sys.executable, "-c", FULL_DISK, name, *arguments, "--out", run.out]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert f"{run.out / name} cannot be written, since the disk is full" in done.stderr
    assert ("model and checkpoint" in done.stderr) <= (run.out / "model.npz").exists()
    assert json.loads((run.out / "summary.json").read_text())["status"] == "failed"
    run.complete(*arguments, "--resume")
    assert [line["round"] for line in run.rounds] == list(range(1, 13))
    expected = reference.logistic(load_fleet(arguments[1], {"rounds": 12}))
    assert reference.distance(run.model, expected) < 1e-5
