"""What passes each broker when data lives on the devices, and what the devices keep afterwards."""

import hashlib
import json
import os
import signal
import struct

import pytest

from broker.process import listening
from device_agents.kit.storage import read_kit, read_server_endpoint
from device_agents.protocol.chunks import split
from device_agents.protocol.messages import Fetch, Survey
from device_agents.protocol.topics import Hop
from hgc_fl.launch import Options, deployed
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.history import read_lines
from tests.harness import reference, sensors
from tests.harness.kits import kit_of, start_device
from tests.harness.runs import Run, fleet_text, wait_until
from tests.harness.taps import tapped
from tests.system import power_cuts

DATA, NAME, STATE = b"PATIENT-0451-RECORD", b"patient-0451.txt", b"PATIENT-0451-MEMORY"
PROJECT = '[tool.flwr.app.components]\nserverapp = "app:server"\nclientapp = "app:client"\n'
APP = """
import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from hgc_fl import CodedStrategy

client, server = ClientApp(), ServerApp()


@client.train()
def train(message, context):
    files = sorted(Path(context.node_config["folder"]).glob("*"))
    kept = context.state.get("kept", {"calls": 0})
    memory = files[-1].read_bytes().replace(b"RECORD", b"MEMORY")
    context.state["kept"] = ConfigRecord({"calls": kept["calls"] + 1, "memory": memory})
    size = sum(file.stat().st_size for file in files)
    metrics = MetricRecord({"num-examples": 1, "calls": kept["calls"] + 1, "bytes": size})
    return Message(RecordDict({"a": message.content["arrays"], "m": metrics}), reply_to=message)


@server.main()
def main(grid, context):
    strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    CodedStrategy(strategy).start(grid, ArrayRecord([np.ones(3)]), context.run_config["rounds"])
"""
FLEET = """
[[gateway]]
name = "g1"
worker = [
  {{ name = "home", data = "{data}", share = "{share}", node-config = {{ folder = "{{data}}" }} }},
  {{ name = "neighbour" }},
]
[[gateway]]
name = "g2"
worker = [{{ name = "far" }}]
"""
HOME = "g1/home"


class Clinic:
    """One board with data, its neighbour, and another site. Every broker is tapped."""

    def __init__(self, lab, folder, share, data="data", flags=()):
        self.lab, self._folder, self._runs = lab, folder, 0
        lab.provision(FLEET.format(share=share, data=data), "--insecure", *flags)
        self.agents = {d: lab.enter_context(start_device(lab.kits, d)) for d in lab.fleet.devices}
        lab.enter_context(ServerKit.open(lab.server).broker())
        endpoints = {g: read_kit(kit_of(lab.kits, g)).site for g in ("g1", "g2")}
        endpoints["uplink"] = read_server_endpoint(lab.server)
        for endpoint in endpoints.values():
            wait_until(lambda e=endpoint: listening(e.port), "a broker")
        self.taps = {name: lab.enter_context(tapped(e)) for name, e in endpoints.items()}

    def new_run(self):
        self._runs += 1
        return Run(self._folder / f"run-{self._runs}")

    def serve(self, *flags, status=0):
        return self.new_run().complete("serve", self.lab.server, *flags, status=status)

    def where(self, marker):
        return {name for name, tap in self.taps.items() if marker in tap.heard}

    def holders(self, marker):
        def holds(folder):
            return any(marker in f.read_bytes() for f in folder.rglob("*") if f.is_file())

        caches = {d: kit_of(self.lab.kits, d) / "cache" for d in self.lab.fleet.devices}
        caches["server"] = self.lab.server / "measured"
        return {device for device, folder in caches.items() if holds(folder)}

    def ask(self, broker, topic, message):
        for chunk, _ in split(message, 1):
            self.taps[broker].publish(topic, chunk, qos=1)

    def log(self, device):
        return (kit_of(self.lab.kits, device) / "output.log").read_text()


@pytest.fixture
def clinic(lab, write, tmp_path, mosquitto):
    write(DATA, f"data/{NAME.decode()}"), write(b"unchanged " * 5, "data/intake.txt")
    write(APP, "app/app.py")
    write(PROJECT + "[tool.flwr.app.config]\nrounds = 3\n", "app/pyproject.toml")
    return lambda share: Clinic(lab, tmp_path, share, flags=("--app", tmp_path / "app"))


def trained(run):
    return [line["train"] for line in read_lines(run.out / "metrics.jsonl")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "brokers"),
    [("device", set()), ("site", {"g1"}), ("fleet", {"g1", "uplink", "g2"})],
)
def test_data_and_state_pass_only_the_brokers_that_share_allows(clinic, share, brokers):
    clinic = clinic(share)
    assert [metrics["calls"] for metrics in trained(clinic.serve())] == [1, 2, 3]
    assert clinic.where(DATA) == clinic.where(NAME) == brokers
    assert clinic.where(STATE) - {"g2"} == brokers - {"g2"}
    if share != "fleet":  # Otherwise it depends on where the partition has run.
        assert "g2" not in clinic.where(STATE)
    if share == "fleet":
        return

    asked = {"reading": None, "devices": {HOME: {"shards": 1, "share": "fleet"}}, "have": []}
    fetch, uplink = Fetch(hashlib.sha256(DATA).hexdigest(), 0), Hop.uplink("hgc")
    refuser = {"device": HOME, "site": "g1"}[share]

    def refused():
        clinic.ask("uplink", uplink.broadcast, Survey(99, json.dumps(asked)))
        clinic.ask("uplink", uplink.to_child("g1"), fetch)
        clinic.ask("g1", Hop.site("hgc", "g1").to_child("home"), fetch)
        answered = b'"type":"Inventory"' in clinic.taps["uplink"].heard.partition(b'"id":99,')[2]
        return answered and clinic.log(refuser).count("refused") > 20

    wait_until(refused, "the refusals")
    fleet_file = clinic.lab.server / "fleet.toml"
    fleet_file.write_text(fleet_file.read_text().replace(f'share = "{share}"', 'share = "fleet"'))
    assert f"{HOME}: its kit has share = {share!r}, and refuses" in clinic.serve(status=2).output
    assert clinic.where(DATA) == brokers


@pytest.mark.slow
def test_a_neighbour_goes_on_with_a_dead_boards_data_and_state(clinic, write):
    clinic = clinic("site")
    with clinic.new_run().running("serve", clinic.lab.server, "-c", "rounds=100000") as run:
        run.until_round(3)
        os.killpg(clinic.agents[HOME].pid, signal.SIGKILL)
        run.until(lambda: run.notices("left", HOME), "the board to be missed")
        run.until_round(run.done + 3)
        run.process.terminate()
        run.wait(130)
    again = run.complete("serve", clinic.lab.server, "-c", f"rounds={run.done + 2}", "--resume")
    assert "its gateway's last replica is used" in again.output
    assert [(m["calls"], m["bytes"]) for m in trained(run)] == [
        (n + 1, 69) for n in range(run.done)
    ]
    assert clinic.where(STATE) == {"g1"}


@pytest.mark.slow
def test_only_changed_files_travel_and_replicas_go_when_share_narrows(clinic, write):
    clinic = clinic("fleet")
    clinic.serve()
    assert clinic.holders(DATA) == {"g1", "g1/neighbour", "server", "g2", "g2/far"}
    write(b"A-NEWER-RECORD", f"data/{NAME.decode()}")
    for tap in clinic.taps.values():
        tap.heard.clear()
    assert trained(clinic.serve())[0]["bytes"] == 50 + 14
    assert (clinic.where(b"A-NEWER-RECORD"), clinic.where(b"unchanged ")) == (
        set(clinic.taps),
        set(),
    )
    wait_until(lambda: not clinic.holders(DATA), "the old copies to go")

    fleet_file = clinic.lab.server / "fleet.toml"
    for wider, share, holders in (
        ("fleet", "site", {"g1", "g1/neighbour"}),
        ("site", "device", set()),
    ):
        fleet_file.write_text(
            fleet_file.read_text().replace(f'share = "{wider}"', f'share = "{share}"')
        )
        clinic.serve()
        wait_until(lambda h=holders: clinic.holders(b"A-NEWER-RECORD") == h, "the copies to go")
    assert clinic.holders(b"A-NEWER-MEMORY") == {HOME}


@pytest.mark.slow
def test_rows_of_a_table_stay_in_their_site_and_doctor_checks_the_path(
    lab, tmp_path, mosquitto, cli
):
    table = sensors.write_table(tmp_path / "rows.csv", 90)
    row = struct.pack("<4d", *sensors.read_table(table)[0][7])
    clinic = Clinic(lab, tmp_path, "site", "rows.csv")
    run = clinic.serve("--batch-size", 0, "--rounds", 5)
    assert reference.distance(run.model, sensors.pooled({HOME: table}, 5)) < 1e-4
    assert clinic.where(row) == {"g1"}
    table.unlink()
    status, out, _ = cli("doctor", lab.server, "--wait", 90)
    assert status == 1
    assert f"{table}: No such file or directory" in " ".join(out.split())


def test_no_kit_carries_a_devices_data(cli, write, tmp_path):
    (
        write(PROJECT, "app/pyproject.toml"),
        write(APP, "app/app.py"),
        write("1", "app/data/shared.txt"),
    )
    for name in ("app/data/bed.csv", "app/data/bed.csv.1", "app/logs/a/b.csv", "app/linked.csv"):
        write(DATA, name)
    (tmp_path / "app" / "alias.csv").symlink_to("logs/a/b.csv")
    (tmp_path / "app" / "logs" / "link.csv").symlink_to("../linked.csv")
    text = '[[gateway]]\nname = "g"\ndata = "app/logs"\nworker = {{ name = "w", data = "{}" }}'
    command = "provision", write(text.format("app/data/bed.csv")), "--app", tmp_path / "app"
    status, _, said = cli(*command, "--out", tmp_path / "kits")
    files = [path for path in (tmp_path / "kits").rglob("*") if path.is_file()]
    assert (status, [path for path in files if DATA in path.read_bytes()]) == (0, [])
    assert "shared.txt" in {path.name for path in files}
    assert "no kit has logs, bed.csv" in said
    write(text.format("app"))
    status, _, said = cli(*command, "--out", tmp_path / "kits")
    assert (status, "would go into every kit" in said) == (2, True)


def test_the_server_deletes_its_replicas_when_no_device_has_data(lab, write):
    lab.provision(fleet_text(1, 1))
    copy = write(DATA, f"kits/server/measured/copies/files/{hashlib.sha256(DATA).hexdigest()}")
    with deployed(ServerKit.open(lab.server), None, Options()):
        assert not copy.exists()


@pytest.mark.slow
def test_power_cuts_cost_no_row_and_let_none_leave(tmp_path, mosquitto):
    found = power_cuts.run_system_test(tmp_path, seed=1, rounds=40, cuts=4)
    assert found["cached files damaged"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("share", "brokers"), [("device", set()), ("site", {"g1"})])
def test_test_rows_pass_only_the_brokers_that_share_allows(
    lab, write, tmp_path, mosquitto, share, brokers
):
    number, word = 987654.25, b"ONLY-IN-THE-TEST-ROWS"
    rows = [f"{k % 7},{'ab'[k % 2]},{'xy'[k % 2]}\n" for k in range(90)]
    rows += [f"{number},{word.decode()},{word.decode()}\n"] * 10
    write("".join(["size,kind,y\n", *rows]), "log.csv")
    clinic = Clinic(lab, tmp_path, share, data="log.csv")
    run = clinic.serve(
        "--rounds", 20, "--test-fraction", 0.2, "--window", 2, "--features", "size,kind"
    )
    assert run.summary["by_device"][HOME] == {"examples": 19, "accuracy": round(9 / 19, 6)}
    assert clinic.where(word) == clinic.where(struct.pack("<d", number)) == brokers
    assert not clinic.where(b"987654") and not {"g2", "g2/far", "server"} & clinic.holders(word)
    assert not [f for f in run.out.rglob("*") if f.is_file() and word in f.read_bytes()]
