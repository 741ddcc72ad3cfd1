"""Each release, taken from git, beside today's code. What users wrote and stored still works."""

import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from device_agents.kit.storage import read_kit
from device_agents.predicting import Predictor
from hgc_fl import __version__
from hgc_fl.fleet import load_fleet
from hgc_fl.records.history import read_lines
from tests.harness import reference, sensors
from tests.harness.kits import kit_of, on_loopback, provision, start_device
from tests.harness.release import RELEASES, unpack_release
from tests.harness.runs import HGC_FL, ROOT, Run, fleet_text
from tests.harness.taps import tapped
from tests.releases.hanging_app import hanging

TRACED = ("env", "PYTHONPROFILEIMPORTTIME=1")
"""Makes Python log each module that it imports."""

BEFORE_0_3 = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"], indirect=True)
SINCE_0_2 = pytest.mark.parametrize("release", list(RELEASES)[1:], indirect=True)
SINCE_0_3 = pytest.mark.parametrize("release", list(RELEASES)[2:], indirect=True)
COUNTING_APP = """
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
    calls = context.state.get("own", {"calls": 0})["calls"] + 1
    context.state["own"] = ConfigRecord({"calls": calls})
    file = context.node_config.get("file")
    step = float(Path(file).read_text()) if file else 1 + 2 * context.node_config["partition-id"]
    arrays = ArrayRecord([message.content["arrays"]["0"].numpy() + calls * step])
    metrics = MetricRecord({"num-examples": 1, "calls": calls})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

@server.main()
def main(grid, context):
    strategy = CodedStrategy(FedAvg(fraction_evaluate=0.0))
    strategy.start(grid, ArrayRecord([np.zeros(3, np.float32)]), context.run_config["rounds"])
"""


def is_released(log):
    """Say whether a `TRACED` process ran a release's code, by the imports in its log.

    No release has the module `capabilities`, which today's server and agents all import.
    """
    assert " device_agents." in log, log[-2000:]
    return "device_agents.protocol.capabilities" not in log


def output_of(code, *command):
    """Run a command on the packages in the folder `code`."""
    env = {**os.environ, "PYTHONPATH": str(code)}
    done = subprocess.run(
        list(map(str, command)), cwd=code, env=env, capture_output=True, text=True, timeout=200
    )
    assert not done.returncode, done.stderr[-3000:]
    return done


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with a release's files, whose name is the version."""
    folder = tmp_path_factory.mktemp("release") / request.param
    try:
        unpack_release(request.param, folder)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"the git history does not have {request.param}")
    return folder


class OldLab(ExitStack):
    """Kits that the release wrote, and the devices that run from them."""

    def __init__(self, release, folder):
        super().__init__()
        self.release, self.file, self.kits = release, folder / "fleet.toml", folder / "kits"
        self.server, self.old_kits = self.kits / "server", folder / "old"
        self.processes = {}

    def provision(self, text, *flags):
        """Write the fleet file `text`, and provision it with the release's code."""
        self.file.write_text(on_loopback(text))
        output_of(self.release, *HGC_FL, "provision", self.file, "--out", self.kits, *flags)
        self.devices = load_fleet(self.file).devices

    def renew_kits_except(self, old, *flags):
        """Provision again with today's code, but leave the devices in `old` the release's kits."""
        shutil.copytree(self.kits, self.old_kits)
        provision(self.file, self.kits, *flags)
        for device in old:
            shutil.rmtree(kit_of(self.kits, device))
            shutil.copytree(kit_of(self.old_kits, device), kit_of(self.kits, device))

    def start(self):
        for device in self.devices:
            started = start_device(self.kits, device, prefix=(*TRACED, f"HGC_DEVICE={device}"))
            self.processes[device] = self.enter_context(started)

    def kill(self, device):
        """Kill a device with all its processes, such as a gateway's broker."""
        os.killpg(self.processes[device].pid, signal.SIGKILL)

    def serve_as_released(self, run, *flags):
        """Run the release's own `serve` to its end."""
        command = (*TRACED, *HGC_FL, "serve", self.server, "--out", run.out, *flags)
        assert is_released(output_of(self.release, *command).stderr)

    def upgrade(self):
        """Give all devices today's kits. They keep what they have stored."""
        for device in self.devices:
            self.processes[device].terminate()
            self.processes[device].wait(30)
            (kit_of(self.kits, device) / "output.log").unlink()
        provision(self.file, self.kits)
        self.start()

    def released(self):
        """Return the devices whose processes have run the release's code."""
        logs = {device: kit_of(self.kits, device) / "output.log" for device in self.devices}
        return {device for device, log in logs.items() if is_released(log.read_text())}

    def train_and_kill(self, run, victim, *flags):
        """Serve with today's code, kill `victim`, and stop well after the server has missed it."""
        with run.running("serve", self.server, "--rounds", 1_000_000, *flags):
            run.until_round(run.done + 10)
            self.kill(victim)
            run.until(lambda: run.notices("left", victim), f"{victim} to be missed")
            run.until_round(run.done + 10)
            run.stop()
        assert not run.notices("fault"), run.output

    def error_of(self, run):
        """Return the relative distance of a run's model from that of a single-process loop."""
        expected = reference.logistic(load_fleet(self.file, {"rounds": run.done}))
        return reference.distance(run.model, expected)


@pytest.fixture
def lab(release, tmp_path, mosquitto):
    with OldLab(release, tmp_path) as lab:
        yield lab


def test_every_public_name_argument_flag_and_key_remains(release):
    script = Path(__file__).with_name("surface.py")
    old, new = (json.loads(output_of(c, sys.executable, script).stdout) for c in (release, ROOT))
    for found, code in ((old, release), (new, ROOT)):
        assert [Path(file).parents[1] for file in found["from"]] == [code, code]
    assert {"hgc-fl serve --resume", "hgc-agent doctor"} <= set(old["commands"])
    assert "gateway.worker.shard_ms" in old["keys"]
    for kind in ("names", "commands", "keys"):
        assert not set(old[kind]) - set(new[kind])

    # Users get a grid from `emulated` or `from_kit`. Its constructor takes parts that are private.
    del old["names"]["hgc_fl.MqttGrid"]
    for name, before in old["names"].items():
        now = {argument: rest for argument, *rest in new["names"][name] or ()}
        for place, (argument, kind, default) in enumerate(before or ()):
            assert argument in now, f"{name} has lost {argument}"
            assert now[argument][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in (None, now[argument][1]), f"{name} has another default {argument}"
            if kind.startswith("POSITIONAL"):
                assert list(now).index(argument) == place, f"{name} has moved {argument}"
        for argument in now.keys() - {argument for argument, *_ in before or ()}:
            kind, default = now[argument]
            assert default or kind.startswith("VAR"), f"{name} now requires {argument}"


@pytest.mark.slow
def test_its_run_is_resumed_on_its_agents(lab, run, cli):
    lab.provision(fleet_text(2, 2, "[training]\nrounds = 5"))
    lab.start()
    lab.serve_as_released(run)
    first = run.rounds
    assert cli("report", run.out)[0] == cli("plan", run.out / "profile.toml")[0] == 0

    lab.train_and_kill(run, "g1/w-1", "--resume")
    assert lab.error_of(run) < 1e-4
    assert "rounds 6 to" in run.output
    assert run.rounds[:5] == first
    assert lab.released() == set(lab.devices)


@pytest.mark.slow
def test_old_and_new_agents_work_together(lab, run, tmp_path, cli):
    """A mixed fleet uses 8 bits and reports readings if the release can, and else does without.

    The model takes several chunks, and much of its gradient is zero.
    """
    can_do_all = lab.release.name not in ("0.1.0", "0.2.0")
    rng = np.random.default_rng(0)
    x = np.pad(rng.random((80, 2000), np.float32), ((0, 0), (0, 6000)))
    np.savez(tmp_path / "wide.npz", x=x, y=np.arange(80) % 10)
    training = '[training]\ndataset = "wide.npz"\nlearning-rate = 1e-4\nevaluate-every = 0'
    lab.provision(fleet_text(2, 3, f'{training}\n[coding]\nscheme = "uncoded"'))
    old = {"g1", "g1/w-1", "g2/w-1"}
    lab.renew_kits_except(old)
    lab.start()

    rows = json.loads(cli("status", lab.server, "--json", "--wait", 60)[1])["devices"]
    versions = {row["name"]: row.get("version") for row in rows if row["up"]}
    assert versions.keys() == set(lab.devices) and versions["g2/w-2"] == __version__
    assert versions["g1"] == versions["g2/w-1"] == lab.release.name
    with_readings = {row["name"] for row in rows if row.get("free_memory_mb")}
    assert with_readings == (set(lab.devices) if can_do_all else {"g2", "g2/w-2", "g2/w-3"})

    lab.train_and_kill(run, "g2/w-2", "--bits", 8)
    assert lab.released() == old
    summary = json.loads((run.out / "summary.json").read_text())
    if can_do_all:
        assert "needs newer agents" not in run.output
        assert {line.get("bits") for line in run.rounds} == {8} and summary["rounded"]
        assert 1e-4 < lab.error_of(run) < 0.02
        assert old <= {line["device"] for line in read_lines(run.out / "devices.jsonl")}
        usage = json.loads((run.out / "measured.json").read_text())["usage"]
        assert all(usage[worker]["shards"] and usage[worker]["busy"] for worker in old - {"g1"})
    else:
        assert run.output.count("bits = 8 needs newer agents") == 1
        assert summary["exact"] and lab.error_of(run) < 1e-4


@contextmanager
def joined_late_at_64_bits(lab, run):
    """Train on today's agents at 64 bits, and then replace g1/w-1 with the release's agent."""
    lab.provision(fleet_text(1, 2, "[training]\nevaluate-every = 0"))
    lab.renew_kits_except(())
    lab.start()
    with run.running("serve", lab.server, "--rounds", 1_000_000, "--bits", 64):
        run.until_round(5)
        lab.processes["g1/w-1"].terminate()
        lab.processes["g1/w-1"].wait(30)
        lab.enter_context(start_device(lab.old_kits, "g1/w-1", prefix=TRACED))
        yield
        run.until_round(run.done + 10)
        run.stop()
    assert is_released((kit_of(lab.old_kits, "g1/w-1") / "output.log").read_text())
    assert not run.notices("fault") and lab.error_of(run) < 1e-4


@pytest.mark.slow
@BEFORE_0_3
def test_its_agent_that_comes_late_takes_a_run_back_to_32_bits(lab, run):
    with joined_late_at_64_bits(lab, run):
        run.until(lambda: "bits" not in run.rounds[-1], "a round of 32 bits")
    assert run.output.count("bits = 64 needs newer agents on g1/w-1") == 1
    assert run.rounds[0]["bits"] == 64


@pytest.mark.slow
@SINCE_0_3
def test_its_agent_that_comes_late_can_train_alone_at_64_bits(lab, run):
    with joined_late_at_64_bits(lab, run):
        run.until(lambda: run.notices("joined", "g1/w-1"), "the release's agent to join")
        lab.kill("g1/w-2")
    assert {line.get("bits") for line in run.rounds} == {64}
    assert "needs newer agents" not in run.output


def hang(run, orders, devices, meanwhile=lambda: None):
    """Hang the workers that match the glob `devices` for a round. Return its shards in backups."""
    order = orders / f"{len(list(orders.glob('*.order')))}.order"
    order.write_text(devices)
    run.until(order.with_suffix(".round").is_symlink, f"{devices} to hang")
    meanwhile()
    number = int(order.with_suffix(".round").readlink().name)
    run.until_round(number + 1)  # Two hangs in a row would be taken for a new speed.
    return run.rounds[number - 1]["handed_on"]


@pytest.mark.slow
@SINCE_0_3
def test_its_agents_follow_schedules_compute_backups_and_steal_work(lab, run, tmp_path):
    """A sampled app goes through hangs and a site's death, with both versions on each kind of hop.

    These features use the fields whose Python names differ from their names on the wire. An agent
    ignores a field that it does not know, so each feature must be seen to work.
    """
    flags = ("--app", Path(hanging.__file__).parent, "--insecure")
    lab.provision(fleet_text(2, 2, f"[training]\nshards = {hanging.PARTITIONS}"), *flags)
    lab.renew_kits_except(old := {"g1", "g1/w-1", "g2/w-1", "g2/w-2"}, *flags)
    lab.start()
    (orders := tmp_path / "orders").mkdir()
    sites = {name: read_kit(kit_of(lab.kits, name)).site for name in ("g1", "g2")}

    def carried(tap, pattern):
        return re.search(pattern, bytes(tap.heard))

    # A hang is repeated until it shows what it should. It may meet a probe, which nobody waits
    # for, or the server may be quicker than the gateway to start a backup.
    with run.running("serve", lab.server, "--run-config", f"orders='{orders}'"):
        run.until_round(6)
        with tapped(sites["g2"]) as tap:  # Today's gateway asks one of the release's workers.
            reply = rb'"part":[1-9][^{}]*"type":"Reply"'
            run.until(lambda: hang(run, orders, "g2/w-1") and carried(tap, reply), "a backup in g2")

        # Today's server asks the release's gateway, since g2 dies while it owes a reply.
        assert hang(run, orders, "g2/*", meanwhile=lambda: lab.kill("g2"))
        run.until(lambda: run.notices("left", "g2"), "g2 to be missed")

        # With one site left, only the release's gateway can start a backup or steal work.
        with tapped(sites["g1"]) as tap:
            run.until(lambda: hang(run, orders, "g1/w-1"), "a backup on today's worker")
            run.until(lambda: hang(run, orders, "g1/w-2"), "a backup on the release's worker")
            (orders / "hurry").touch()
            run.until(lambda: carried(tap, rb'"given":\[\d'), "a worker to give up a queued shard")
        run.stop()

    assert carried(tap, rb'"hands":\[\["w-\d",\[\d'), "no round was scheduled"
    assert lab.released() == old
    assert not run.notices("fault") and not any(line.get("partial") for line in run.rounds)
    np.testing.assert_allclose(run.model["0"], hanging.expected_model(run.done), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.3.0"], indirect=True)
def test_its_agents_refuse_a_quorum_by_name_and_run_pushed_messages_in_step(lab, run):
    app = ("--app", ROOT / "examples" / "fedbuff")
    lab.provision(fleet_text(1, 3), *app)
    lab.renew_kits_except(["g1/w-2"], *app)
    lab.start()
    run.complete("serve", lab.server, "--quorum", 0.5, status=1)
    assert "quorum = 0.5 needs newer agents on g1/w-2; update the kits" in run.output
    run.complete("serve", lab.server, "--overwrite", "-c", "steps=5")
    (warning,) = run.notices("warning")
    assert "g1/w-2 are too old" in warning["text"] and "runs synchronously" in warning["text"]
    assert lab.released() == {"g1/w-2"} and "gain " in run.output


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_its_flower_app_is_served_to_its_agents(lab, run, tmp_path):
    from flwr.app import ArrayRecord, Context, Message, RecordDict

    from hgc_fl.flower.compat import claim_identity

    app, saved = lab.release / "examples" / "flwr-run", tmp_path / "trained.npz"
    lab.provision(fleet_text(2, 1, "[training]\nshards = 3"), "--app", app)
    lab.start()
    run.complete("serve", lab.server, "--run-config", f"num-server-rounds=3 save-as='{saved}'")
    assert lab.released() == set(lab.devices)

    claim_identity()
    train, weight = runpy.run_path(app / "numpy_app" / "client_app.py")["train"], np.zeros((64, 10))
    configs = [{"partition-id": partition, "num-partitions": 3} for partition in range(3)]
    for _ in range(3):
        message = Message(RecordDict({"arrays": ArrayRecord([weight])}), 1, "train")
        replies = [train(message, Context(1, 1, c, RecordDict(), {})).content for c in configs]
        counts = [reply["metrics"]["num-examples"] for reply in replies]
        weight = np.average([reply["arrays"]["0"].numpy() for reply in replies], 0, counts)
    assert reference.distance(dict(np.load(saved)), {"0": weight}) < 1e-4


@pytest.mark.slow
@SINCE_0_2
def test_its_devices_data_is_trained_on_by_its_agents_and_then_by_ours(lab, run, tmp_path):
    tables = {
        device: sensors.write_table(tmp_path / f"{seed}.csv", 40 + 9 * seed, seed=seed)
        for seed, device in enumerate(("g1/w-1", "g1/w-2", "g2"))
    }
    lab.provision(f"""
[training]
label = "activity"
batch-size = 0
learning-rate = 0.1
momentum = 0.9
[[gateway]]
name = "g1"
worker = [
  {{ name = "w-1", data = "{tables["g1/w-1"]}", share = "site" }},
  {{ name = "w-2", data = "{tables["g1/w-2"]}", share = "fleet" }},
]
[[gateway]]
name = "g2"
data = "{tables["g2"]}"
worker = [{{ name = "w" }}]
""")
    lab.start()
    lab.serve_as_released(run, "--rounds", 3)
    run.complete("serve", lab.server, "--resume", "--rounds", 6)
    assert lab.released() == set(lab.devices)
    lab.upgrade()
    run.complete("serve", lab.server, "--resume", "--rounds", 9)
    assert not lab.released()

    assert "rounds 4 to 6" in run.output and "rounds 7 to 9" in run.output
    assert not [notice for notice in run.notices("warning") if "changed" in notice["text"]]
    assert reference.distance(run.model, sensors.pooled(tables, 9)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kept_on", ["server", "devices"])
@SINCE_0_2
def test_an_apps_state_goes_on_with_its_agents_and_then_with_ours(lab, run, write, kept_on):
    """Two partitions add 1 and 3 times the number of their calls, which only their state knows."""
    project = '[tool.flwr.app.components]\nserverapp = "app:server"\nclientapp = "app:client"\n'
    write(f"{project}[tool.flwr.app.config]\nrounds = 2", "app/pyproject.toml")
    app, keys = write(COUNTING_APP, "app/app.py").parent, ""
    if kept_on == "devices":
        folder = write("1", "data/1").parent
        write("3", "data/2")
        keys = f'data = "{folder}/{{n}}", share = "site", node-config = {{ file = "{{data}}" }}'
    lab.provision(fleet_text(1, 2, "" if keys else "[training]\nshards = 2", keys), "--app", app)
    lab.start()
    lab.serve_as_released(run)
    run.complete("serve", lab.server, "--resume", "--run-config", "rounds=4")
    assert lab.released() == set(lab.devices)
    lab.upgrade()
    run.complete("serve", lab.server, "--resume", "--run-config", "rounds=6")
    assert not lab.released()

    assert "rounds 3 to 4" in run.output and "rounds 5 to 6" in run.output
    assert len(read_lines(run.out / "metrics.jsonl")) == 6
    np.testing.assert_allclose(run.model["0"], 2 * sum(range(1, 7)), 1e-6)


@pytest.mark.slow
@SINCE_0_3
def test_its_scripts_are_resumed_on_its_agents_with_a_warning(lab, run):
    scripts = "--server", "server.py --rounds 4", "--client", "client.py --id {partition}"
    project = lab.release / "examples" / "flower-scripts"
    lab.provision(fleet_text(1, 2, "[training]\nshards = 4"), "--app", project, *scripts)
    lab.start()
    lab.serve_as_released(run)
    record = lab.server / "provisioned.json"
    record.write_text(record.read_text().replace("--rounds 4", "--rounds 12"))
    run.complete("serve", lab.server, "--resume")
    assert lab.released() == set(lab.devices)
    assert run.model["0"] == pytest.approx([2.0, 0.5], abs=0.1)
    assert [line["round"] for line in run.rounds if line.get("restarted") == [0, 1, 2, 3]] == [5]
    assert "a call may run twice" in run.output and "the checkpoint has" not in run.output


@pytest.mark.slow
@SINCE_0_2
def test_its_model_is_published_and_predicts_and_its_agents_are_named_as_too_old(
    lab, run, write, cli
):
    rows = [f"{k % 2 * 9 + k % 3},{'on' if k % 2 else 'off'}\n" for k in range(60)]
    write("".join(["level,state\n", *rows]), "table.csv")
    lab.provision(fleet_text(1, 2, '[training]\ndataset = "table.csv"\nrounds = 20'))
    lab.start()
    lab.serve_as_released(run)
    new = write("level\n10\n1\n", "new.csv")
    assert cli("predict", run.out, new)[1] == "row,prediction\n2,on\n3,off\n"
    status, _, said = cli("publish", run.out, lab.server)
    assert status == 1 and "g1/w-1: its agent, or its gateway's, is too old" in said
    linear = Run(run.out.with_name("linear")).complete(
        "serve", lab.server, "--task", "linear", status=1
    )
    assert "need newer agents on g1" in linear.output
    lab.upgrade()
    assert not cli("publish", run.out, lab.server)[0]
    assert Predictor(kit_of(lab.kits, "g1/w-1") / "published").predict([[10]])[0].prediction == "on"
