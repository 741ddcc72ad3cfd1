"""Projects that are a script with `start_server` and one with `start_client`."""

import json
import shutil
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from flwr.app import Message, RecordDict

from broker.process import LOOPBACK, free_port, listening
from device_agents.compute.app_messages import Answer, Terms
from device_agents.compute.client_app import ClientAppComputation
from device_agents.compute.partition.records import claim_identity
from device_agents.protocol.messages import APP, Job
from hgc_fl import InputError
from hgc_fl.flower.exchange.outgoing import as_work, to_outgoing
from hgc_fl.projects import read_app
from tests.harness.runs import ROOT, event_text, fleet_text, started, wait_until

EXAMPLE = ROOT / "examples" / "flower-scripts"
CLIENT = ("--client", "client.py --id {partition}")


def results(text):
    return [line for line in text.splitlines() if line.startswith(("gain ", "losses "))]


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "project")


def stock_results(folder, rounds):
    port = free_port()
    address = ("--address", f"{LOOPBACK}:{port}")
    command = [sys.executable, EXAMPLE / "server.py", "--rounds", rounds, *address]
    with ExitStack() as stack:
        server = stack.enter_context(started(command, folder / "server.log"))
        wait_until(lambda: listening(port), "Flower's server")
        for number in range(4):
            command = [sys.executable, EXAMPLE / "client.py", "--id", number, *address]
            stack.enter_context(started(command, folder / f"client-{number}.log"))
        assert server.wait(120) == 0
    return results((folder / "server.log").read_text())


@pytest.mark.slow
def test_the_example_gives_stock_flowers_history_through_a_stall(run, tmp_path):
    flags = ("--app", EXAMPLE, "--server", "server.py --rounds 12", *CLIENT)
    run.complete("emulate", EXAMPLE / "fleet.toml", *flags)
    assert results(run.output) == stock_results(tmp_path, 12) != []
    assert run.model["0"] == pytest.approx([2.0, 0.5], abs=0.05)
    assert run.rounds[3]["seconds"] > 1.5, "the board has stalled"
    logs = "".join(path.read_text() for path in run.out.glob("logs/lab/pi-*.log"))
    assert all(f"station {number} took 12 steps" in logs for number in range(4))


@pytest.mark.slow
def test_only_a_dead_boards_client_starts_again_and_so_do_all_after_resuming(run, write, project):
    server = project / "server.py"
    wrapped = server.read_text().replace("=strategy,", "=CodedStrategy(strategy),")
    server.write_text(f"from hgc_fl import CodedStrategy\n{wrapped}")
    fleet = write(fleet_text(2, 2) + event_text(3, "g1/w-1", "kill"))
    run.complete("emulate", fleet, "--app", project, "--server", "server.py --rounds 5", *CLIENT)
    logs = "".join(path.read_text() for path in run.out.glob("logs/g*/w-*.log"))
    assert (logs.count("took 5 steps"), logs.count("took 3 steps")) == (3, 1)
    assert ["has started again" in note["text"] for note in run.notices("note")] == [True]
    flags = ("--app", project, "--server", "server.py --rounds 6", *CLIENT, "--resume")
    run.complete("emulate", fleet, *flags)
    assert run.done == 6
    assert "after --resume each client starts again" in run.output


def first_answer(folder, command):
    claim_identity()
    computation = ClientAppComputation(folder, Job(APP, 0, 1), "g/w", [command])
    try:
        messages = to_outgoing([Message(RecordDict(), 2, "train")], 20)
        computation.load(as_work(messages, {}, Terms(None, (), None, "", False, {})))
        return Answer.from_bytes(computation.contribute(0, np.zeros(0)).attachment)
    finally:
        computation.close()


@pytest.mark.parametrize(
    ("client", "seen"),
    [
        ("ID={n} python3 -u lab/c{n}.py {partition}", "1 0 False"),
        ("ID=7 python -m lab.c1 {partitions}", "7 1 True"),
    ],
)
def test_a_command_is_taken_as_a_shell_and_python_would(write, tmp_path, client, seen):
    told = 'f\'{os.environ["ID"]} {sys.argv[1]} {__package__ == "lab"}\''
    write(f"import os, sys; sys.exit({told})", "lab/c1.py")
    project = read_app(tmp_path, "lab/c1.py", [client])
    assert first_answer(tmp_path, project.client_scripts[0]).reason.endswith(f"error: {seen}")


def test_a_script_ends_though_a_library_has_left_a_pool_of_threads(write, tmp_path):
    pool = "from concurrent.futures import ThreadPoolExecutor; sys.pool = ThreadPoolExecutor()"
    write(f"import sys; {pool}; sys.pool.submit(print)", "c.py")
    assert first_answer(tmp_path, ["c.py"]).reason.endswith("without calling start_client")


def test_numbered_clients_are_offered_as_one_name(write, tmp_path):
    for name in ("server", "client1", "client2"):
        write(f"start_{name[:6]}()", f"{name}.py")
    with pytest.raises(InputError, match=r"--server server\.py --client 'client\{n\}\.py'"):
        read_app(tmp_path)


def test_a_server_that_swallows_its_error_does_not_end_as_a_success(run, write, project):
    (project / "broker.py").write_text("ROUNDS = 1  # A package of ours has this name too.")
    call = "flwr.server.start_server(config={'num_rounds': ROUNDS})"
    (project / "old.py").write_text(
        f"import flwr\nfrom broker import ROUNDS\ntry: {call}\nexcept Exception: pass"
    )
    flags = ("--app", project, "--server", "old.py", *CLIENT)
    run.complete("emulate", write(fleet_text(1, 1)), *flags, status=1)
    assert "start_server failed in old.py: AttributeError" in run.output


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import argparse; argparse.ArgumentParser().parse_args()", "unrecognized arguments: 0"),
        ("print('nothing to do')", "has ended without calling start_client"),
        ("import flwr; flwr.client.KerasClient", "has no attribute 'KerasClient'"),
        ("from flwr.client import start_client; start_client('host:1', 1)", "too many positional"),
    ],
)
def test_a_client_that_does_not_start_is_named_with_its_own_error(tmp_path, source, cause):
    (tmp_path / "c.py").write_text(source)
    answer = first_answer(tmp_path, ["c.py", "{partition}"])
    assert answer.outcome == "ended"
    assert answer.reason.startswith("c.py ")
    assert cause in answer.reason


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((), "--server server.py --client client.py"),
        (("--server", "server.py"), "go together"),
        (("--server", "absent.py", *CLIENT), "no script in"),
        (("--server", "server.py", "--client", "client.py {id}"), "{id} cannot be filled in"),
        (("--server", "PYTHONHASHSEED=1 server.py", *CLIENT), "would come too late"),
        (("--server", "simulate.py", *CLIENT), "make it an app"),
    ],
)
def test_bad_flags_are_refused_with_a_way_forward(cli, run, project, flags, words):
    (project / "simulate.py").write_text("fl.simulation.start_simulation(client_fn=make)")
    status, _, message = cli("emulate", "--app", project, *flags, "--out", run.out)
    assert status == 2
    assert words in message


def test_kits_remember_the_scripts_and_install_their_requirements(cli, write, project, tmp_path):
    (project / "requirements.txt").write_text("flwr==1.4.0\nscipy>=1.10  # for the filter\n")
    command = ("provision", write(fleet_text(1, 1)), "--out", tmp_path / "kits", "--insecure")
    assert cli(*command, "--app", project, "--server", "server.py", *CLIENT)[0] == 0
    status, _, message = cli(*command)
    assert (status, "--client 'client.py --id " in message) == (0, True)
    kit = tmp_path / "kits" / "g1" / "w"
    settings = json.loads((kit / "agent.json").read_text())
    assert settings["client_script"] == ["client.py", "--id", "{partition}"]
    assert (kit / "requirements.txt").read_text().startswith("scipy>=1.10\nflwr")
