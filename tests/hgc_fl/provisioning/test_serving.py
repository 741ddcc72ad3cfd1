import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from broker.process import Broker, free_port
from tests.harness.kits import kit_of, start_device
from tests.harness.runs import ROOT, Run, fleet_text, started

pytestmark = pytest.mark.usefixtures("mosquitto")

OWN_TASK = "from device_agents.tasks.logistic import Logistic\nclass Own(Logistic): pass\n"


@pytest.mark.slow
def test_agents_stay_up_from_one_run_to_the_next_with_a_task_from_their_kit(lab, write, tmp_path):
    module = write(OWN_TASK, "own_task.py")
    lab.provision(fleet_text(2, 2, '[training]\ntask = "own_task:Own"\nrounds = 10'))
    module.unlink()
    lab.start()
    for name in ("first", "second"):
        lab.assert_exact(Run(tmp_path / name).complete("serve", lab.server))


@pytest.mark.slow
def test_a_worker_with_older_code_is_quarantined(lab, write, run):
    write(OWN_TASK + "    # An earlier version.\n", "own_task.py")
    lab.provision(fleet_text(1, 3, '[training]\ntask = "own_task:Own"\nrounds = 10'))
    older = (lab.kits / "g1/w-1/code/own_task.py").read_text()
    write(OWN_TASK, "own_task.py")
    lab.provision(fleet_text(1, 3, '[training]\ntask = "own_task:Own"\nrounds = 10'))
    (lab.kits / "g1/w-1/code/own_task.py").write_text(older)
    lab.start()
    lab.assert_exact(run.complete("serve", lab.server, "--scheme", "uncoded"))
    assert "its code differs" in run.notices("fault", "g1/w-1")[0]["text"]


@pytest.mark.slow
def test_a_kit_that_is_started_twice_is_named(lab, run):
    lab.provision(fleet_text(1, 2))
    lab.start(*lab.fleet.devices, "g1/w-1")
    with run.running("serve", lab.server, "--rounds", 1_000_000):
        run.until(lambda: "g1/w-1: two agents run from its kit" in run.output, "the warning")
        with start_device(lab.kits, "g1") as second_gateway:
            assert second_gateway.wait(60) == 1


@pytest.mark.slow
def test_a_flower_app_in_the_kits(lab, run):
    lab.provision(fleet_text(2, 1), "--app", ROOT / "examples" / "flwr-run")
    lab.start()
    run.complete("serve", lab.server, "--run-config", "num-server-rounds=4")
    assert run.done == 4
    assert run.rounds[-1]["loss"] < 0.7 * run.rounds[0]["loss"]


def test_nobody_comes(lab, run):
    lab.provision(fleet_text(2, 1))
    run.complete("serve", lab.server, "--wait", 2, status=1)
    assert "missing: g1, g2" in run.output


def test_a_second_server_is_refused(lab, run, tmp_path):
    lab.provision(fleet_text(1, 1))
    with run.running("serve", lab.server):
        run.until(lambda: "waiting for" in run.output, "the first server")
        second = Run(tmp_path / "second").complete("serve", lab.server, status=2)
    assert "is in use" in second.output


@pytest.mark.slow
def test_any_order_a_late_site_and_restarted_brokers(lab, run):
    lab.provision(fleet_text(2, 2))

    def broker(kit):
        port = int((kit / "mosquitto.conf").read_text().split()[1])
        return Broker("mosquitto", kit / "mosquitto.conf", port, kit / "broker.log")

    with ExitStack() as stack:
        kit = kit_of(lab.kits, "g1")
        lab.start("g1/w-1", "g1/w-2")
        stack.enter_context(started([sys.executable, kit / "agent.pyz", "run"], kit / "agent.log"))
        brokers = [stack.enter_context(broker(lab.server)), stack.enter_context(broker(kit))]
        stack.enter_context(run.running("serve", lab.server, "--rounds", 1_000_000))
        for restarted in brokers:
            run.until_round(run.done + 20)
            restarted.start()
        run.until_round(run.done + 20)
        for device in ("g2/w-1", "g2", "g2/w-2"):
            stack.enter_context(start_device(lab.kits, device))
        run.until(lambda: len(run.plans[-1]["plan"]["gateways"]) == 2, "g2 to get work")
        run.process.terminate()
        run.wait(130)
    assert "starting without g2" in run.output
    assert (kit / "agent.log").read_text().count("connected to") >= 4
    lab.assert_exact(run)


@pytest.mark.skipif(not shutil.which("mosquitto_passwd"), reason="it is not installed")
@pytest.mark.slow
def test_a_labs_own_broker_with_a_password(lab, run, write, cli, tmp_path):
    port = free_port()
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "lab", "s3cret"], check=True
    )
    settings = write(f"listener {port} 127.0.0.1\nuser root\npassword_file users\n", "lab.conf")
    network = (
        f'[network]\nbroker = "127.0.0.1"\nport = {port}\nusername = "lab"\npassword = "wrong"'
    )
    lab.file.write_text(fleet_text(2, 2, f"[training]\nrounds = 10\n{network}"))
    with Broker("mosquitto", settings, port, tmp_path / "broker.log"):
        cli("provision", lab.file, "--out", lab.kits, "--insecure")
        assert "correct username and password" in cli("doctor", lab.server)[1]
        lab.file.write_text(lab.file.read_text().replace("wrong", "s3cret"))
        cli("provision", lab.file, "--out", lab.kits, "--insecure")
        lab.start("g1", "g1/w-1", "g1/w-2", "g2", "g2/w-1", "g2/w-2")
        lab.assert_exact(run.complete("serve", lab.server))
    assert not [path for path in run.out.glob("*.*") if b"s3cret" in path.read_bytes()]
