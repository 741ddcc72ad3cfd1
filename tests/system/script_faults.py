"""Trains a project of scripts from real kits, while gateways, brokers and the server are killed.

Each client counts its calls in memory, and writes each to a ledger before it answers. No worker is
killed, so a client may start again only with the server.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil

from broker.process import find_mosquitto, listening
from hgc_fl.fleet import load_fleet
from hgc_fl.records.history import read_lines
from tests.harness.flower_runtime import signal_tree
from tests.harness.kits import on_loopback, provision
from tests.harness.runs import Run, fleet_text, started, wait_until

SITES, CLIENTS, STALL_S = ("g1", "g2"), 6, 9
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
        self._kits, self._rng, self._processes = folder / "kits", random.Random(seed), {}
        project, fleet = folder / "project", folder / "fleet.toml"
        project.mkdir(exist_ok=True)
        (project / "server.py").write_text(_SERVER)
        (project / "client.py").write_text(_CLIENT)
        training = f"[training]\nshards = {CLIENTS}\npatience-s = 120"
        fleet.write_text(on_loopback(fleet_text(2, 2, training)))
        scripts = "--server", "server.py", "--client", f"client.py {{partition}} {self.ledger}"
        provision(fleet, self._kits, "--app", project, *scripts)
        self._port = load_fleet(fleet).network.port

    def start(self):
        sites = [f"{site}/{part}" for site in SITES for part in ("broker", "gateway", "w-1", "w-2")]
        for name in ("server/broker", *sites):
            self._start(name)
        wait_until(lambda: listening(self._port), "the server's broker")
        self.enter_context(self.run.running("serve", self._kits / "server"))

    def inject(self, fault):
        """Let two rounds pass, and then inject a fault at a random moment of the next."""
        self.run.until_round(self.run.done + 2)
        time.sleep(self._rng.uniform(0, 0.6))
        site = self._rng.choice(SITES)
        if fault == "server":
            self._resume_killed_server()
        elif fault == "stall":
            signal_tree(self._processes[f"{site}/w-1"], psutil.Process.suspend)
            time.sleep(STALL_S)
            signal_tree(self._processes[f"{site}/w-1"], psutil.Process.resume)
        else:
            names = {"gateway": f"{site}/gateway", "site broker": f"{site}/broker"}
            victim = self._processes[name := names.get(fault, "server/broker")]
            assert victim.poll() is None
            victim.kill(), victim.wait()
            time.sleep(self._rng.choice([0, 0, 7]))  # After 5 s, the others have given up on it.
            self._start(name)

    def _start(self, name):
        """Start an agent or a broker by itself, as systemd would."""
        site, _, part = name.partition("/")
        kit, command = self._kits / name, [sys.executable, "agent.pyz", "run"]
        if part == "broker":
            kit = self._kits / (site if site == "server" else f"{site}/gateway")
            command = [find_mosquitto(), "-c", "mosquitto.conf"]
        self._processes[name] = self.enter_context(started(command, kit / f"{part}.log", cwd=kit))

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
