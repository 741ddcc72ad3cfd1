"""Old Pythons, odd locales, taken ports, a confined Mosquitto, and brokers of other people."""

import asyncio
import json
import os
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytest

from broker.process import LOOPBACK, Broker, BrokerError, free_port, listening
from device_agents.doctor import board, network
from device_agents.doctor.report import Report
from device_agents.doctor.wifi import check_wifi
from device_agents.kit.settings import Endpoint
from device_agents.mqtt.connection import Connection
from tests.harness import forecasts, reference
from tests.harness.kits import start_device
from tests.harness.runs import HGC_FL, Run, fleet_text

PYTHONS = os.environ.get("HGC_TEST_PYTHONS", "").split()
IMPORT_ALL = """
import sys, zipfile
sys.path.insert(0, sys.argv[1])
for name in zipfile.ZipFile(sys.argv[1]).namelist():
    try:
        if name.startswith("device_agents/") and not name.endswith("__main__.py"):
            __import__(name[:-3].replace("/__init__", "").replace("/", "."))
    except ModuleNotFoundError as error:
        assert error.name in ("torch", "flwr"), name
"""


@pytest.fixture
def old_python():
    old = [p for p in PYTHONS if " 3.8." in subprocess.check_output([p, "-V"], text=True)]
    if not old:
        pytest.skip("HGC_TEST_PYTHONS names no Python 3.8")
    return old[0]


def test_a_site_trains_on_python_3_8(old_python, lab, run, cli, mosquitto):
    lab.provision(fleet_text(1, 3, "[training]\nrounds = 10"))
    subprocess.run([old_python, "-c", IMPORT_ALL, lab.kits / "g1/w-1/agent.pyz"], check=True)
    for device in lab.fleet.devices:
        lab.enter_context(start_device(lab.kits, device, old_python))
    status, output, _ = cli("doctor", lab.server, "--wait", 60)
    assert (status, output.count("Python 3.8")) == (0, 4), output
    coded = ("--scheme", "hgc", "--gateway-stragglers", 0, "--worker-stragglers", 1)
    lab.assert_exact(run.complete("serve", lab.server, *coded))
    assert not run.notices("fault")


@pytest.mark.slow
def test_a_site_on_python_3_8_takes_all_bits(old_python, lab, tmp_path, mosquitto):
    x = np.random.default_rng(0).normal(size=(120, 8000))  # So that the model travels in steps.
    np.savez(tmp_path / "wide.npz", x=x.astype(np.float32), y=np.arange(120) % 10)
    tables = '[training]\ndataset = "wide.npz"\nlearning-rate = 0.01\nrounds = 8'
    lab.provision(fleet_text(1, 2, tables))
    for device in lab.fleet.devices:
        lab.enter_context(start_device(lab.kits, device, old_python))
    expected = reference.logistic(lab.fleet)
    for bits, most in ((8, 8 / 2**8), (16, 8 / 2**16), (64, 1e-5)):
        run = Run(tmp_path / f"run-{bits}").complete("serve", lab.server, "--bits", bits)
        assert [line["bits"] for line in run.rounds] == 8 * [bits]
        assert reference.distance(run.model, expected) < most
        assert not run.notices("fault")


@pytest.mark.slow
def test_a_site_on_python_3_8_forecasts_from_its_logs(old_python, lab, run, tmp_path, mosquitto):
    logs = [forecasts.write_log(tmp_path / str(n) / "log.csv", 150, n, 60) for n in (0, 1)]
    lab.provision(forecasts.fleet_of({"g/w-1": logs[0], "g/w-2": logs[1].parent}, "site"))
    for device in lab.fleet.devices:
        lab.enter_context(start_device(lab.kits, device, old_python))
    run.complete("serve", lab.server, "--rounds", 10)
    expected = forecasts.Forecast(logs, 10)
    assert run.summary["metrics"]["rmse"] == pytest.approx(expected.scores(*logs)["rmse"], rel=1e-4)
    subprocess.run([*HGC_FL, "publish", run.out, lab.server], check=True)
    command = [old_python, lab.kits / "g/w-1/agent.pyz", "predict", logs[0], "--json"]
    found = json.loads(subprocess.check_output(command))["predictions"]
    by_row = {own["row"]: own["prediction"] for own in found}
    assert by_row == pytest.approx(expected.predictions(logs[0]), rel=1e-4)


def test_an_older_python_gets_one_sentence(lab):
    lab.provision(fleet_text(1, 1))
    code = "import runpy, sys; sys.version_info = (3, 6); runpy.run_path(sys.argv[1])"
    command = [sys.executable, "-c", code, lab.kits / "g1/w/agent.pyz"]
    (line,) = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    assert "needs Python 3.8" in line


def test_a_name_with_an_accent_in_an_ascii_locale(write, tmp_path):
    fleet = write(fleet_text(1, 1, gateway_keys='host = "127.0.0.1"').replace("g1", "küche"))
    env = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([*HGC_FL, "provision", fleet, "--out", tmp_path / "kits"], env=env, check=True)
    assert (tmp_path / "kits/küche/w/agent.json").exists()


def test_a_port_that_is_taken_is_named(lab, cli, tmp_path, mosquitto):
    lab.provision(fleet_text(1, 1))
    port, settings = lab.fleet.network.port, tmp_path / "other.conf"
    settings.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\n")
    with Broker("mosquitto", settings, port, tmp_path / "other.log"):
        assert f"port {port} is in use by another program" in cli("doctor", lab.server)[2]
    with socket.create_server((LOOPBACK, lab.fleet.gateways[0].port)):
        assert lab.enter_context(start_device(lab.kits, "g1")).wait(60) == 1
    assert "another program has port" in (lab.kits / "g1/gateway/output.log").read_text()


@pytest.fixture
def confined(write, monkeypatch):
    """A Mosquitto that says what one under AppArmor does."""
    program = write('#!/bin/sh\necho "Error: Unable to open config file $2."\nexit 3', "mosquitto")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")
    monkeypatch.delenv("HGC_BROKER", raising=False)


def test_an_emulation_falls_back_unless_mosquitto_was_asked_for(confined, tmp_path):
    with Broker.on_loopback(tmp_path / "a") as broker:
        assert (broker.kind, listening(broker.port)) == ("embedded", True)
    with pytest.raises(BrokerError, match="AppArmor"):
        Broker.on_loopback(tmp_path / "b", kind="mosquitto").start()


def test_kits_name_apparmor_and_the_fix(confined, lab, cli):
    lab.provision(fleet_text(1, 1))
    assert f"""'"{lab.server}/*" r,' to /etc/apparmor.d""" in cli("doctor", lab.server)[2]
    assert lab.enter_context(start_device(lab.kits, "g1")).wait(60) == 1
    assert "apparmor_parser" in (lab.kits / "g1/gateway/output.log").read_text()


@pytest.fixture
def refusing():
    """A broker that lets anyone in, and refuses one subscription. Mosquitto's lists cannot."""

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as peer, peer.makefile("rb") as packets:
                    while head := packets.read(2):
                        body = packets.read(head[1])
                        answers = {1: b"\x20\x02\0\0", 8: b"\x90\x04" + body[:2] + b"\x01\x80"}
                        peer.sendall(answers.get(head[0] >> 4, b""))

    with socket.create_server((LOOPBACK, 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield Endpoint(LOOPBACK, listener.getsockname()[1])


def test_a_refused_subscription_is_named(refusing):
    (check,) = network.check_broker("site", refusing, "echo", ["work"])
    assert check.fix and check.found.endswith("refused the subscription to work")

    async def connect():
        connection = Connection(refusing, ["all", "work"], Mock(new_will=lambda: None))
        while not (connection.problem or connection.up):
            await asyncio.sleep(0.01)
        found = connection.up, connection.problem
        connection.close()
        return found

    up, problem = asyncio.run(asyncio.wait_for(connect(), 30))
    assert not up and "refused the subscription to work" in problem


def test_a_labs_lax_authority_is_trusted_as_before_python_3_13(tmp_path, monkeypatch, mosquitto):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for command in (
        f"req -x509 {key} -keyout ca.key -out ca.crt -subj /CN=lab",  # It has no keyUsage.
        f"req -x509 {key} -keyout own.key -out own.crt -subj /CN=broker -CA ca.crt -CAkey ca.key "
        f"-addext subjectAltName=IP:{LOOPBACK}",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True)
    port, settings, default = free_port(), tmp_path / "lab.conf", ssl.create_default_context
    lines = "user root\nallow_anonymous true\ncertfile own.crt\nkeyfile own.key\n"
    settings.write_text(f"listener {port} {LOOPBACK}\n{lines}")

    def strict(**options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    authority = tmp_path / "ca.crt"
    with Broker("mosquitto", settings, port, tmp_path / "broker.log"):
        with socket.create_connection((LOOPBACK, port)) as plain, pytest.raises(ssl.SSLError):
            strict(cafile=authority).wrap_socket(plain, server_hostname=LOOPBACK)
        assert not network.check_broker("site", Endpoint(LOOPBACK, port, True, authority), "e")[
            0
        ].fix


def test_a_gpu_that_torch_does_not_use_is_a_warning(write, tmp_path):
    unused = {"torch": "2.8.0+cpu", "CUDA": "none"}
    assert not board.check_gpu(unused, tmp_path)
    write("# R35 (release)", "etc/nv_tegra_release")
    assert not board.check_gpu({**unused, "CUDA": "Orin"}, tmp_path) + board.check_gpu({}, tmp_path)
    report = Report("lab/jetson", "0.1.0", 1, {}, board.check_gpu(unused, tmp_path))
    assert report.healthy and "warn GPU: torch 2.8.0+cpu" in "".join(report.lines(passed=False))


@pytest.mark.parametrize(
    ("tools", "words"),
    [
        ({"iw": "Power save: on"}, ["`sudo iw dev wlan0 set power_save off`"]),
        ({"iw": "Power save: on", "nmcli": "ab-12"}, ["modify ab-12 802-11-wireless.powersave 2`"]),
        ({"iw": "", "iwconfig": "  Power Management:on"}, ["`sudo iwconfig wlan0 power off`"]),
        ({"iw": "", "iwconfig": ""}, ["not known", "apt install iw"]),
        ({"iw": "Power save: off"}, []),
    ],
)
def test_wifi_that_saves_power_is_a_warning_with_its_command(
    write, tmp_path, monkeypatch, tools, words
):
    for name, state in (("wlan0", "up"), ("wlan1", "down")):
        write(f"{state}\n", f"sys/class/net/{name}/operstate")
        write("", f"sys/class/net/{name}/phy80211/name")
    write("up\n", "sys/class/net/eth0/operstate")
    for tool, answer in {"nmcli": "", **tools}.items():
        write(f"#!/bin/sh\necho '{answer}'\n", f"bin/{tool}").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    (check,) = check_wifi(tmp_path)
    assert (check.fix, bool(check.advice)) == ("", bool(words))
    assert all(word in f"{check.found} {check.advice}" for word in words)
