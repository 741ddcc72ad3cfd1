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
from device_agents.kit.storage import read_kit
from device_agents.protocol.messages import APP, Job
from hgc_fl import InputError
from hgc_fl.flower.exchange.outgoing import as_work, to_outgoing
from hgc_fl.flower.removed_names import old_flower_advice
from hgc_fl.projects import read_app
from hgc_fl.provisioning.server_kit import ServerKit
from tests.harness.runs import ROOT, event_text, fleet_text, started, wait_until
from tests.system import script_faults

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
    fleet = write(fleet_text(2, 2, "[training]\npatience-s = 1") + event_text(3, "g1/w-1", "kill"))
    run.complete("emulate", fleet, "--app", project, "--server", "server.py --rounds 5", *CLIENT)
    logs = "".join(path.read_text() for path in run.out.glob("logs/g*/w-*.log"))
    assert (logs.count("took 5 steps"), logs.count("took 3 steps")) == (3, 1)
    assert ["has started again" in note["text"] for note in run.notices("note")] == [True]
    assert "Not exact: 1 client started again" in run.output.splitlines()[-1]
    assert not json.loads((run.out / "summary.json").read_text())["exact"]
    assert [bool(line.get("restarted")) for line in run.rounds] == [
        False,
        False,
        True,
        False,
        False,
    ]
    flags = ("--app", project, "--server", "server.py --rounds 6", *CLIENT, "--resume")
    run.complete("emulate", fleet, *flags)
    assert run.done == 6
    assert "after --resume each client starts again" in run.output


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_no_living_client_runs_a_call_twice_whatever_restarts(tmp_path, mosquitto):
    found = script_faults.run_system_test(tmp_path, len(script_faults.FAULTS))
    assert all(found[fault] == 1 for fault in script_faults.FAULTS)


FOLDS_SERVER = """
import json, sys, threading
import flwr, joblib, numpy as np

class Personal(flwr.server.strategy.FedAvg):
    "Its model is a dict, with a number for each client."

    def initialize_parameters(self, client_manager):
        return {cid: 0.0 for cid in client_manager.all()}

    def configure_fit(self, server_round, parameters, client_manager):
        sent = {k: flwr.common.ndarrays_to_parameters([np.array(x)]) for k, x in parameters.items()}
        return [(c, flwr.common.FitIns(sent[k], {})) for k, c in client_manager.all().items()]

    def aggregate_fit(self, server_round, results, failures):
        numbers = (flwr.common.parameters_to_ndarrays(result.parameters) for _, result in results)
        model = {client.cid: float(x) for (client, _), (x,) in zip(results, numbers)}
        json.dumps([result.metrics for _, result in results])
        return model, {}

    def evaluate(self, server_round, parameters):
        return 0.0, dict(parameters)

def folds():
    for rounds in sys.argv[1:]:
        config, strategy = flwr.server.ServerConfig(int(rounds)), Personal(fraction_evaluate=0)
        found = flwr.server.start_server(config=config, strategy=strategy).metrics_centralized
        print("losses", json.dumps([found[cid][-1][1] for cid in sorted(found)]))

joblib.Parallel(2)([joblib.delayed(abs)(0)] * 2)  # It leaves a thread behind.
threading.Thread(target=folds).start()
"""
FOLDS_CLIENT = """
import sys, flwr

class Client(flwr.client.NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + fold * {"mill": 1, "quarry": 3}[sys.argv[1]]], 1, {}

try:
    for fold in (1, 10, 100):
        flwr.client.start_client(server_address="", client=Client().to_client())
finally:
    print(sys.argv[1], "has left fold", fold)
"""


@pytest.mark.slow
def test_named_clients_go_through_folds_with_a_model_of_the_strategys_own(run, write, tmp_path):
    write(FOLDS_SERVER, "project/server.py"), write(FOLDS_CLIENT, "project/client.py")
    clients = "--client", "client.py mill", "--client", "client.py quarry"
    flags = "emulate", write(fleet_text(1, 3)), "--app", tmp_path / "project", *clients
    run.complete(*flags, "--server", "server.py 2 2")
    assert results(run.output) == ["losses [2.0, 6.0]", "losses [20.0, 60.0]"]
    assert "Finished 2 trainings with 4 rounds" in run.output and "Not exact" not in run.output
    logs = "".join(path.read_text() for path in run.out.glob("logs/g1/w-*.log"))
    assert "mill has left fold 100" in logs and "quarry has left fold 100" in logs
    run.complete(*flags, "--server", "server.py 2 3", "--resume")
    assert results(run.output)[2:] == ["losses [2.0, 6.0]", "losses [30.0, 90.0]"]
    assert "then Personal: round 3" in run.output and "--server = 'server.py 2 2'" in run.output
    assert "start_client has returned at once" in run.output
    assert {path.suffix for path in (tmp_path / "project").rglob("*.*")} == {".py"}


LAUNCHER = """
import multiprocessing, flwr
results = multiprocessing.Queue()
multiprocessing.Process(target=lambda: flwr.server.start_server()).start()
multiprocessing.Process(target=lambda: (results.get(), flwr.client.start_client())).start()
results.get()
"""


def test_a_script_that_starts_the_others_is_refused_and_never_advised(cli, run, write, tmp_path):
    write(LAUNCHER, "project/main.py")
    flags = "emulate", write(fleet_text(1, 1)), "--app", tmp_path / "project"
    status, _, message = cli(*flags, "--out", run.out)
    assert (status, "--server" in message) == (2, False)
    run.complete(*flags, "--server", "main.py", "--client", "main.py", status=2, timeout_s=60)
    assert "main.py calls start_server in another process" in run.output


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("import flwr.common.parameter", "run `pip install flwr==1.31.0`"),
        ("from flwr.common import Weights", "flwr.common.Weights is 0.19.0, and hgc-fl needs"),
        ("import flwr; flwr.client.KerasClient", "flwr.client.KerasClient is 0.18.0"),
    ],
)
def test_what_only_an_older_flwr_has_is_named_with_its_version(source, advice):
    with pytest.raises((ImportError, AttributeError)) as raised:
        exec(source)
    assert advice in old_flower_advice(f"c.py failed: {raised.value}")
    assert not old_flower_advice("No module named 'flwr.misspelt'")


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
        ((), "--server server.py --client client.py\n"),
        (("--server", "server.py", *CLIENT, *CLIENT, "--shards", 3), "given 2 times"),
        (("--server", "server.py", *CLIENT, "--shards", 10_000), "each client of a script has"),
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


def test_kits_remember_a_command_for_each_client(cli, write, project, tmp_path):
    command = ("provision", write(fleet_text(1, 1)), "--out", tmp_path / "kits", "--insecure")
    clients = ("--client", "client.py --id 4", "--client", "ID=2 client.py")
    assert cli(*command, "--app", project, "--server", "server.py", *clients)[0] == 0
    assert cli(*command)[0] == 0
    commands = read_kit(tmp_path / "kits" / "g1" / "w").client_commands
    assert commands == (("client.py", "--id", "4"), ("ID=2", "client.py"))
    kit = ServerKit.open(tmp_path / "kits")
    assert (kit.fleet.shards, kit.scripts) == (2, ("server.py", list(clients[1::2])))
