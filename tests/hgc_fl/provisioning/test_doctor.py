"""`hgc-fl doctor` on real kits and brokers."""

import json
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from broker.process import Broker
from device_agents.doctor import board, dry_run, network
from device_agents.kit.storage import read_kit
from device_agents.protocol.topics import Hop
from hgc_fl.fleet import load_fleet
from hgc_fl.provisioning import kits
from tests.harness.kits import on_loopback
from tests.harness.runs import fleet_text

ECHO = Hop.site("hgc", "g1").echo("w")


@pytest.mark.slow
def test_the_server_names_the_silent_worker_and_its_fix(lab, cli, mosquitto):
    lab.provision(fleet_text(1, 2))
    lab.start("g1", "g1/w-1")
    status, output, _ = cli("doctor", lab.server, "--json")
    reports = {report["device"]: report for report in json.loads(output)["devices"]}
    failed = {name for name, report in reports.items() if any(c["fix"] for c in report["checks"])}
    assert (status, failed) == (1, {"g1/w-2"})
    assert "NumPy" in reports["g1/w-1"]["facts"]
    command = [sys.executable, lab.kits / "g1" / "w-2" / "agent.pyz", "doctor"]
    assert "a publish came back" in subprocess.check_output(command, text=True)


@pytest.fixture
def site(write, tmp_path, mosquitto):
    """Return a worker's endpoint and its broker, which is not yet started."""

    def site():
        kits.provision(load_fleet(write(on_loopback(fleet_text(1, 1)))), tmp_path, kits.Choices())
        endpoint, settings = (
            read_kit(tmp_path / "g1/w").site,
            tmp_path / "g1/gateway/mosquitto.conf",
        )
        return endpoint, Broker("mosquitto", settings, endpoint.port, tmp_path / "broker.log")

    return site


def fix(endpoint, topic=ECHO):
    return network.check_broker("site", endpoint, topic)[0].fix


def test_each_network_fault_has_its_fix(site):
    endpoint, broker = site()
    assert "nothing listens" in fix(endpoint)
    with broker:
        assert fix(endpoint) == ""
        assert "for another host" in fix(replace(endpoint, host="localhost"))
        assert "access list" in fix(endpoint, "hgc/elsewhere")
        assert "copy the whole kit" in fix(replace(endpoint, key=endpoint.key.with_name("lost")))


def test_a_clock_that_is_behind_the_certificates(site, monkeypatch):
    later = datetime.now(UTC) + timedelta(days=30)
    monkeypatch.setattr("hgc_fl.provisioning.authority._VALID_FROM", later)
    endpoint, broker = site()
    with broker:
        assert "clock" in fix(endpoint)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("import os, signal; os.kill(os.getpid(), signal.SIGILL)", "newer CPU"),
        ("import not_installed", "install what the task needs"),
    ],
)
def test_a_task_that_kills_its_process_does_not_kill_the_doctor(lab, write, code, words):
    write(code, "doomed.py")
    lab.provision(fleet_text(1, 1, '[training]\ntask = "doomed:Task"'))
    assert words in dry_run.check_gradient(read_kit(lab.kits / "g1" / "w"))[0].fix


def test_a_raspberry_pi_is_described(write, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    write("Raspberry Pi 4 Model B Rev 1.4\0", "proc/device-tree/model")
    write("81234\n", "sys/class/thermal/thermal_zone0/temp")
    write("#!/bin/sh\necho throttled=0x50005", "bin/vcgencmd").chmod(0o755)
    write("MemAvailable:   51200 kB\n", "proc/meminfo")
    facts = board.describe(tmp_path)
    assert (facts["board"], facts["temperature"]) == ("Raspberry Pi 4 Model B Rev 1.4", "81 C")
    assert board.check_throttling(tmp_path)[0].found == "under-voltage, throttling"
    assert board.check_memory(tmp_path).fix
