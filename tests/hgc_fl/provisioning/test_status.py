"""`hgc-fl status`, and the readings of boards, on files that imitate theirs."""

import json
import os
import re
import shlex
import subprocess
import threading
from datetime import UTC, datetime

import pytest

from device_agents.doctor.sensors import read_sensors
from hgc_fl.provisioning.files import render
from hgc_fl.provisioning.server_kit import ServerKit
from tests.harness.kits import start_device
from tests.harness.runs import fleet_text, wait_until

THERMAL, MONITORS = "sys/class/thermal", "sys/bus/i2c/drivers/ina3221"
PI_5 = """#!/bin/sh
[ "$1" = get_throttled ] && echo throttled=0x50005 && exit
echo "   3V3_SYS_A current(1)=0.10000000A
  VDD_CORE_A current(7)=2.50000000A
   3V3_SYS_V volt(9)=3.30000000V
  VDD_CORE_V volt(15)=0.80000000V
     EXT5V_V volt(24)=5.10000000V"
"""


@pytest.fixture
def readings(tmp_path, write, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))

    def readings(files):
        for name, text in files.items():
            write(f"{text}\n", name).chmod(0o755)
        found = read_sensors(tmp_path / "no cache yet", tmp_path)
        assert found.pop("free_disk_mb") > 0
        return found

    return readings


def numbered(prefix, value, pairs):
    files = {f"{THERMAL}/{prefix}{n}/type": kind for n, kind in enumerate(pairs)}
    return files | {f"{THERMAL}/{prefix}{n}/{value}": v for n, v in enumerate(pairs.values())}


def rails(address, **milliamperes):
    files = {}
    for n, (name, current) in enumerate(milliamperes.items(), 1):
        values = {f"in{n}_label": name, f"in{n}_input": 5000, f"curr{n}_input": current}
        files |= {f"{MONITORS}/{address}/hwmon/hwmon1/{k}": v for k, v in values.items()}
    return files


def test_a_reading_that_a_board_lacks_is_absent(readings):
    assert readings({}) == {}


def test_a_pis_deprecated_file_is_not_read(readings):
    files = {"sys/devices/platform/soc/soc:firmware/get_throttled": "4"}
    assert readings(files) == {}
    alarm = {"sys/class/hwmon/hwmon1/name": "rpi_volt", "sys/class/hwmon/hwmon1/in0_lcrit_alarm": 1}
    assert readings(files | alarm) == {"throttling": ["under-voltage"]}


def test_the_service_is_given_the_power_sensors_that_only_root_may_read(write, tmp_path):
    unit = render("unit.service", role="worker", broker=False).decode()
    command = shlex.split(re.search(r"ExecStartPre=-\+(.*)", unit)[1])
    command[-1] = command[-1].replace("/sys", f"{tmp_path}/sys").replace("hgc-fl", str(os.getgid()))
    files = [write("1", name) for name in (*rails("1-0040", VDD_IN=1), f"{MONITORS}/1-0040/other")]
    for file in files:
        file.chmod(0o400)
    subprocess.run(command, check=True)
    assert [file.stat().st_mode & 0o777 for file in files] == [0o440, 0o440, 0o440, 0o400]


def test_a_pi_5_that_is_short_of_power(readings):
    files = {"bin/vcgencmd": PI_5, "proc/meminfo": "MemFree: 1 kB\nMemAvailable:  2097152 kB"}
    assert readings(files | numbered("thermal_zone", "temp", {"cpu-thermal": 61_300})) == {
        "temperature_c": 61.3,
        "throttling": ["under-voltage", "throttling"],
        "power_w": 2.33,
        "free_memory_mb": 2048,
    }


def test_a_hot_jetson_orin_nano(readings):
    zones = {"cpu-thermal": 96_000, "gpu-thermal": 98_500, "soc0-thermal": "", "PMIC-Die": 100_000}
    files = numbered("thermal_zone", "temp", zones)
    files |= numbered("cooling_device", "cur_state", {"pwm-fan": 3, "cpufreq-cpu0": 2})
    files |= rails("1-0040", VDD_IN=2000, VDD_CPU_GPU_CV=900, VDD_SOC=400)
    assert readings(files) == {"temperature_c": 98.5, "throttling": ["heat"], "power_w": 10}


def test_a_jetson_agx_orin_whose_fan_runs(readings):
    files = numbered("cooling_device", "cur_state", {"pwm-fan": 3, "cpufreq-cpu0": 0})
    files |= rails("1-0040", VDD_GPU_SOC=2000, VDD_CPU_CV=400, VIN_SYS_5V0=1000)
    files |= rails("1-0041", NC=0, VDDQ_VDD2_1V8AO=300)
    assert readings(files) == {"throttling": [], "power_w": 17}


@pytest.mark.slow
def test_the_fleet_between_runs_and_during_one(lab, run, cli, mosquitto):
    def status(wait_s):
        code, output, _ = cli("status", lab.server, "--json", "--wait", wait_s)
        assert code == 0
        return {row.pop("name"): row for row in json.loads(output)["devices"]}

    def up(rows):
        return {name for name, row in rows.items() if row["up"]}

    lab.provision(fleet_text(2, 2))
    lab.start("g1", "g1/w-1")
    with start_device(lab.kits, "g1/w-2"):
        wait_until(lambda: up(status(3)) == {"g1", "g1/w-1", "g1/w-2"}, "the first site")
    ended = datetime.now(UTC)
    rows = status(5)
    assert up(rows) == {"g1", "g1/w-1"} and rows["g2"] == rows["g2/w-1"] == {"up": False}
    assert abs(ended - datetime.fromisoformat(rows["g1/w-2"]["last_seen"])).total_seconds() < 10
    assert rows["g1/w-1"]["kit_current"] and rows["g1/w-1"]["free_memory_mb"] > 0

    lab.start("g1/w-2", "g2", "g2/w-1", "g2/w-2")
    record = json.loads((lab.server / "provisioned.json").read_text())
    record["kits"]["g2"]["agent.pyz"] = "a later one"
    (lab.server / "provisioned.json").write_text(json.dumps(record))
    with run.running("serve", lab.server, "--rounds", 1_000_000):
        run.until_round(5)
        table = [
            line.split()[:4] for line in cli("status", lab.server, "--wait", 60)[1].splitlines()
        ]
        run.until_round(run.done + 20)
        run.process.terminate()
        run.wait(130)
    assert {(name, kit) for name, _, _, kit in table[1:] if kit != "current"} == {("g2", "stale")}
    assert [row[:2] for row in table[1:]] == [[device, "up"] for device in lab.fleet.devices]
    assert not run.notices("left") + run.notices("fault")
    lab.assert_exact(run)


@pytest.mark.slow
def test_workers_that_trained_were_seen_although_their_gateway_has_gone_since(
    lab, run, cli, mosquitto
):
    lab.provision(fleet_text(1, 2))
    lab.start("g1/w-1")
    with start_device(lab.kits, "g1"):
        started = datetime.now(UTC).replace(microsecond=0)
        run.complete("serve", lab.server, "--rounds", 3, "--wait", 60)
    output = cli("status", lab.server, "--json", "--wait", 0)[1]
    gateway, worker, never_started = json.loads(output)["devices"]
    for row in (gateway, worker):
        assert not row["up"]
        assert started <= datetime.fromisoformat(row["last_seen"]) <= datetime.now(UTC)
    assert never_started == {"name": "g1/w-2", "up": False}


def test_a_run_does_not_join_a_broker_that_is_about_to_end(lab, mosquitto, caplog):
    lab.provision(fleet_text(1, 1))
    kit, order = ServerKit.open(lab.server), []

    def serve():
        with kit.uplink() as uplink:
            order.append(uplink.connected.is_set())

    with kit.broker(briefly=True):
        (serving := threading.Thread(target=serve)).start()
        wait_until(lambda: "waiting for" in caplog.text, "the run to wait")
        order.append("ended")
    serving.join()
    assert order == ["ended", True]
