"""Trains a project of scripts from real kits, while gateways, brokers and the server are killed.

Each client counts its calls in memory, and writes each to a ledger before it answers. No worker is
killed, so a client may start again only with the server.
"""

import argparse
import json
import random
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil

from hgc_fl.records.history import read_lines
from tests.harness.flower_runtime import signal_tree
from tests.harness.kits import on_loopback, provision, start_device
from tests.harness.runs import Run, fleet_text

CLIENTS, STALL_S = 6, 9
FAULTS = ("gateway", "site broker", "server broker", "stall", "server")

_SERVER = """
import flwr, numpy as np

def config(number):
    return {"round": number}

strategy = flwr.server.strategy.FedAvg(
    on_fit_config_fn=config,
    on_evaluate_config_fn=config,
    initial_parameters=flwr.common.ndarrays_to_parameters([np.zeros(1)]),
)
flwr.server.start_server(config=flwr.server.ServerConfig(10**6), strategy=strategy)
"""
_CLIENT = """
import json, os, random, sys, time
import flwr

class Client(flwr.client.NumPyClient):
    life, steps = os.urandom(8).hex(), 0

    def note(self, call, config):
        line = {"client": int(sys.argv[1]), "life": self.life, "call": call, "steps": self.steps}
        with open(sys.argv[2], "a") as ledger:
            ledger.write(json.dumps(line | dict(config)) + "\\n")
        time.sleep(random.uniform(0, 0.2))

    def fit(self, parameters, config):
        self.steps += 1
        self.note("fit", config)
        return [parameters[0] + self.steps], 1, {}

    def evaluate(self, parameters, config):
        self.note("evaluate", config)
        return 0.0, 1, {}

flwr.client.start_client(server_address="", client=Client().to_client())
"""


class _Lab(ExitStack):
    """Two sites of two workers, their server, and the faults that befall them."""

    def __init__(self, folder, seed):
        super().__init__()
        self.run, self.ledger, self.resumes = Run(folder / "run"), folder / "ledger.jsonl", 0
        self._kits, self._rng, self._devices = folder / "kits", random.Random(seed), {}
        project, fleet = folder / "project", folder / "fleet.toml"
        project.mkdir(exist_ok=True)
        (project / "server.py").write_text(_SERVER)
        (project / "client.py").write_text(_CLIENT)
        training = f"[training]\nshards = {CLIENTS}\npatience-s = 120"
        fleet.write_text(on_loopback(fleet_text(2, 2, training)))
        scripts = "--server", "server.py", "--client", f"client.py {{partition}} {self.ledger}"
        provision(fleet, self._kits, "--app", project, *scripts)

    def start(self):
        for device in ("g1", "g2", "g1/w-1", "g1/w-2", "g2/w-1", "g2/w-2"):
            self._start(device)
        self.enter_context(self.run.running("serve", self._kits / "server"))

    def inject(self, fault):
        """Let two rounds pass, and then inject a fault at a random moment of the next."""
        self.run.until_round(self.run.done + 2)
        time.sleep(self._rng.uniform(0, 0.6))
        site = self._rng.choice(["g1", "g2"])
        if fault == "gateway":
            signal_tree(self._devices[site], psutil.Process.kill)
            time.sleep(self._rng.choice([0, 7]))
            self._start(site)
        elif fault == "stall":
            board = self._devices[f"{site}/w-1"]
            signal_tree(board, psutil.Process.suspend)
            time.sleep(STALL_S)
            signal_tree(board, psutil.Process.resume)
        elif fault == "server":
            self._resume_killed_server()
        else:
            _kill_broker_of(self._devices[site] if fault == "site broker" else self.run.process)

    def _start(self, device):
        self._devices[device] = self.enter_context(start_device(self._kits, device))

    def _resume_killed_server(self):
        signal_tree(self.run.process, psutil.Process.kill)
        self.run.process.wait()
        before, self.resumes = len(read_lines(self.ledger)), self.resumes + 1
        self.enter_context(self.run.running("serve", self._kits / "server", "--resume"))
        lives = {line["life"] for line in read_lines(self.ledger)}
        self.run.until(
            lambda: any(line["life"] not in lives for line in read_lines(self.ledger)[before:]),
            "the first call of the resumed run",
        )


def _kill_broker_of(process):
    """Kill the Mosquitto that one of our processes runs. That process starts another."""
    (broker,) = (p for p in psutil.Process(process.pid).children(True) if p.name() == "mosquitto")
    broker.kill()


def run_system_test(folder, faults, seed=0):
    """Inject this many faults, of each kind in turn; check the ledger; and return some counts."""
    rng = random.Random(seed)
    kinds = [kind for _ in range(faults) for kind in rng.sample(FAULTS, len(FAULTS))][:faults]
    with _Lab(folder, seed) as lab:
        lab.start()
        for kind in kinds:
            lab.inject(kind)
        lab.run.until_round(lab.run.done + 2)
        lab.run.stop()
    ledger, rounds = read_lines(lab.ledger), lab.run.rounds
    calls = Counter((line["life"], line["call"], line["round"]) for line in ledger)
    assert max(calls.values()) == 1, f"run twice: {calls.most_common(3)}"
    lives = {line["life"] for line in ledger}
    assert len(lives) == CLIENTS * (1 + lab.resumes), "a client on a living board started again"

    steps = defaultdict(dict)  # After a resume, the later call of a round is the one that counts.
    for line in (line for line in ledger if line["call"] == "fit"):
        steps[line["round"]][line["client"]] = line["steps"]
    expected = sum(sum(steps[line["round"]].values()) / CLIENTS for line in rounds)
    assert abs(lab.run.model["0"][0] - expected) < 1e-6 * expected
    assert not any(line.get("partial") for line in rounds)
    assert sum(len(line.get("restarted", ())) for line in rounds) == CLIENTS * lab.resumes
    exact = json.loads((lab.run.out / "summary.json").read_text())["exact"]
    assert exact == (not lab.resumes)
    log = (lab.run.out / "server.log").read_text()
    assert log.count("its heartbeats have stopped") >= kinds.count("stall")
    return {**Counter(kinds), "rounds": len(rounds), "calls": len(ledger)}


def main():
    parser = argparse.ArgumentParser("python -m tests.system.script_faults", description=__doc__)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the kits and logs")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-scripts-") as scratch:
        folder = (given.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for key, value in run_system_test(folder, given.faults, given.seed).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
