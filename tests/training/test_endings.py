"""However a run ends, nothing is left running and nothing is lost."""

import signal

import psutil
import pytest

from hgc_fl.fleet import load_fleet
from rehearsals import reference
from rehearsals.runs import event_text, fleet_text, wait_until

SLOW = fleet_text(2, 2, "[training]\nrounds = 100", "transfer-ms = 20")


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("ending", "status"), [(None, 0), ("error", 1), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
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


@pytest.mark.drill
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


@pytest.mark.drill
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
