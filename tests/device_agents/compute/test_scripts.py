"""A client's script on one worker: its sessions, its time limit, its seed, and its calls."""

import random

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.common import GetPropertiesIns
from flwr.compat.common.recorddict_compat import getpropertiesins_to_recorddict

from device_agents.compute.app_messages import DISCONNECT, LAST_SESSION, Answer, Terms
from device_agents.compute.client_app import ClientAppComputation
from device_agents.compute.partition.records import claim_identity, rebuild
from device_agents.protocol.messages import APP, Job
from hgc_fl.flower.exchange.outgoing import as_work, to_outgoing
from tests.harness.runs import wait_until

HEAD = """
import multiprocessing, os, random, sys, threading, time
import flwr, numpy as np

class Client(flwr.client.NumPyClient):
    def __init__(self, fold):
        self.fold, self.calls = fold, 0

    def get_properties(self, config):
        self.calls += 1
        return {"found": eval(config["code"])}

def join(fold=0):
    flwr.client.start_client(server_address="", client=Client(fold).to_client())
    print(fold, file=open("returned", "a"), flush=True)

def wait_for(name):
    while not os.path.exists(name):
        time.sleep(0.01)
    return 0
"""


class Script:
    def __init__(self, folder, body):
        claim_identity()
        (folder / "c.py").write_text(HEAD + body)
        self.folder = folder
        self.computation = ClientAppComputation(folder, Job(APP, 7, 2), "g/w", [["c.py"]])

    def message(self, code, partition=0, limit_s=60):
        content = getpropertiesins_to_recorddict(GetPropertiesIns({"code": code}))
        return to_outgoing([Message(content, partition + 2, "get_properties")], limit_s)

    def answer(self, messages, session=1, seeded=False, **more):
        terms = Terms(None, (), None, "", seeded, {}, moves=False, session=session, **more)
        self.computation.load(as_work(messages, {}, terms))
        contribution = self.computation.contribute(messages[0].partition, np.zeros(0))
        return Answer.from_bytes(contribution.attachment)

    def ask(self, code, partition=0, **terms):
        return found_in(self.answer(self.message(code, partition), **terms))

    def disconnect(self, session):
        return self.answer(to_outgoing([Message(RecordDict(), 2, DISCONNECT)], 60), session)

    @property
    def returned(self):
        return (self.folder / "returned").read_text().split()


def found_in(answer):
    assert answer.outcome == "reply", answer.trace or answer.reason
    return rebuild(answer.records, answer.blobs)["getpropertiesres.properties"]["found"]


@pytest.fixture
def script(tmp_path):
    opened = []

    def script(body):
        opened.append(Script(tmp_path, body))
        return opened[-1]

    yield script
    for own in opened:
        own.computation.close()


def test_each_session_meets_the_next_start_client_even_if_some_were_missed(script):
    client = script("for fold in 'abcde': join(fold)")
    assert client.ask("self.fold", session=2) == "b"
    assert client.disconnect(2).client
    assert client.ask("self.fold", session=4) == "d"
    client.disconnect(4)
    assert client.disconnect(LAST_SESSION).first_session
    assert client.returned == list("abcd")


@pytest.mark.parametrize("ending", ["", "os._exit(0)"])
def test_a_script_that_has_ended_starts_again_for_the_next_session(script, ending):
    client = script(f"for fold in 'ab': join(fold)\n{ending}")
    found = [client.ask("self.fold", session=session) for session in (1, 2, 3, 6)]
    assert found == list("abab")


def test_a_script_goes_through_no_session_of_an_earlier_run_of_it(script):
    client = script("join('only')")
    assert client.ask("os.path.exists('returned')", session=3, first_sessions=[(0, 3)]) is False


def test_a_call_that_comes_again_is_answered_and_not_run(script):
    client = script("join()")
    first, second = client.message("self.calls"), client.message("self.calls")
    assert [found_in(client.answer(message)) for message in (first, first, second)] == [1, 1, 2]
    assert "may not run twice" in client.answer(first).reason
    assert client.ask("self.calls") == 3


def test_the_limit_counts_no_start_and_a_client_outlives_it(script, tmp_path):
    client = script("time.sleep(1.2); join()")
    first = client.answer(client.message("self.calls", limit_s=1))
    assert found_in(first) == 1
    for code in ("wait_for('go') + open('went', 'w').write('.')", "self.calls"):
        assert client.answer(client.message(code, limit_s=0.1)).outcome == "late"
    (tmp_path / "go").touch()
    wait_until((tmp_path / "went").exists, "the late call's end")
    last = client.answer(client.message("self.calls"))
    assert (found_in(last), last.client) == (3, first.client)


def test_a_seed_reaches_each_client_at_its_start(script, torch):
    draw = "str([first, random.random(), np.random.rand(), torch.rand(1).item()])"
    found = script("import torch; first = torch.rand(1).item(); join()").ask(draw, 1, seeded=True)
    seed = int(np.random.SeedSequence([7, 1, 1]).generate_state(1)[0])
    first, second = torch.rand(2, generator=torch.Generator().manual_seed(seed)).tolist()
    others = random.Random(seed).random(), np.random.RandomState(seed).rand()
    assert found == str([first, *others, second])


def test_a_scripts_own_seed_wins_and_without_any_seed_clients_differ(script):
    client = script("random.seed(3); join()")
    assert client.ask("random.random()", seeded=True) == random.Random(3).random()
    unseeded = script("join()")
    assert unseeded.ask("np.random.rand()") != unseeded.ask("np.random.rand()", 1)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("for _ in 'ab': threading.Thread(target=join).start()", "several clients at once"),
        ("multiprocessing.Process(target=join).start(); wait_for('never')", "another process"),
        ("try: flwr.server.start_server()\nexcept: pass", "calls start_server"),
    ],
)
def test_a_script_that_starts_others_is_refused(script, body, cause):
    client = script(body)
    answer = client.answer(client.message("wait_for('never')"))
    assert answer.outcome == "ended"
    assert cause in answer.reason and "starts the server and each client itself" in answer.reason
