"""Takes five booted boards from a fleet file to finished runs, and back to nothing."""

import argparse
import json
import os
import re
import shlex
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from hgc_fl.records.history import read_lines
from tests.harness.release import unpack_release
from tests.harness.runs import HGC_FL, ROOT, Run, wait_until
from tests.system.deployment import image, projects
from tests.system.deployment.boards import Lab, expect

BOARDS = ("hub", "pi-1", "pi-2", "shed", "jetson")
ODD_PYTHON = "/opt/it's 100% $(odd)/bin/python"
FLEET = f"""
[training]
patience-s = 120

[[gateway]]
name = "lab"
ssh = "hub"
worker = [{{ name = "hub", ssh = "pi@hub" }}, {{ name = "pi", count = 2, ssh = "pi-{{n}}" }}]

[[gateway]]
name = "shed"
ssh = "shed"
worker = [{{ name = "küche; $(id)", ssh = "-J shed jetson", python = "{ODD_PYTHON}" }}]
"""
DEVICES = {"lab", "lab/hub", "lab/pi-1", "lab/pi-2", "shed", "shed/küche; $(id)"}
WORKERS = {device for device in DEVICES if "/" in device}
TRACES = (
    "ls -d /opt/hgc-fl* /var/lib/hgc-fl /var/tmp/hgc-fl* 2>/dev/null;"
    "find /etc/systemd -name 'hgc-*';"
    "grep -h hgc-fl /etc/passwd /etc/group; systemctl list-units --all --no-legend 'hgc-*';"
    "grep -ls 'agent[.]pyz' /proc/[0-9]*/cmdline; true"
)


class Upkeep:
    """The life of one project on the boards, as steps that `play` runs in order."""

    def __init__(self, lab, folder):
        self.lab, self.folder = lab, folder
        shutil.copytree(Path(__file__).with_name("app"), folder / "app")
        (folder / "fleet.toml").write_text(FLEET, encoding="utf-8")

    def hgc(self, *arguments, password=image.PASSWORD, code=ROOT):
        """Run `hgc-fl` on the server, with the packages in the folder `code`."""
        env = {"HGC_SUDO_PASSWORD": password, "PYTHONPATH": str(code)}
        return self.lab.here(*HGC_FL, *arguments, env=env, cwd=self.folder)

    def deploy(self, *flags, status=0, **more):
        """Run `deploy`, and return the devices by what happened to them, such as "installed"."""
        started = time.monotonic()
        done = self.hgc("deploy", "fleet.toml", "--json", *flags, **more)
        self.seconds, self.said = time.monotonic() - started, done.stdout
        progress, brace, rest = done.stdout.partition("{\n")
        print(f"$ hgc-fl deploy {' '.join(flags)}  ({self.seconds:.1f} s)\n{progress}", end="")
        expect(done.returncode == status, f"exit status {status}", done.stdout)
        states = {}
        for board in json.JSONDecoder().raw_decode(brace + rest)[0]["boards"]:
            states.setdefault(board["state"], set()).add(board["device"])
        return states

    def serve(self, name, step, rounds=5, meanwhile=lambda run: None):
        """Serve the app into the folder `name`, and check its model against the closed form.

        `step` is what the boards' step.txt should hold. `meanwhile` is called while the run goes
        on.
        """
        run, flags = Run(self.folder / name), ("--run-config", f"rounds={rounds}")
        with run.running("serve", self.folder / "kits/server", *flags, prefix=self.lab.on_server):
            meanwhile(run)
            run.wait(timeout_s=900)
        (model,) = run.model.values()
        mean = np.average(range(len(WORKERS)), weights=range(1, len(WORKERS) + 1))
        error = np.abs(model / (mean * (1 - (1 - step) ** rounds)) - 1).max()
        expect(error < 1e-4, f"the run {name} to be exact; it is off by {error:.0e}")
        return run

    def processes(self):
        """Return the ids of each board's running services, to tell if any has restarted."""
        command = "systemctl show -p MainPID -p InvocationID 'hgc-*' | sort"
        return [self.lab.ssh(board, command) for board in BOARDS]

    def first_run(self):
        """Deploy release 0.2.0 and serve its kits, and then upgrade them and serve again."""
        home = shlex.quote(str(Path(ODD_PYTHON).parents[1]))
        self.lab.ssh("jetson", f"sudo python3 -m venv --without-pip {home}")
        self.lab.ssh("shed", "sudo rm /etc/sudoers.d/pi")  # From now on sudo wants a password.
        unpack_release("0.2.0", release := self.folder / "release")
        states = self.deploy("--app", "app", code=release)
        expect(states == {"installed": DEVICES}, "release 0.2.0 to install all")
        table = self.hgc("status", "--wait", 30).stdout
        expect(table.count("0.2.0") == len(DEVICES), "`status` to show their release", table)
        self.serve("on-earlier-kits", 0.1)
        self.lab.ssh("pi-1", "sudo touch /opt/hgc-fl/worker/own-data")
        expect(self.deploy() == {"installed": DEVICES}, "all to be upgraded")
        self.lab.ssh("pi-1", "test -e /opt/hgc-fl/worker/own-data")
        lines = read_lines(self.serve("first", 0.1).out / "devices.jsonl")
        expect({line["device"] for line in lines} == DEVICES, "a reading of each device", lines)
        expect(len({line["board"] for line in lines}) == len(BOARDS), "five boards in them", lines)
        logs = "".join(self.hgc("logs", "fleet.toml", worker).stdout for worker in WORKERS)
        expect("training partition" in logs, "the app's prints in `logs`", logs)

    def nothing_to_change(self):
        before = self.processes()
        expect(self.deploy() == {"unchanged": DEVICES}, "nothing to be installed")
        print(
            f"measured: {self.seconds:.1f} s with nothing to change, load {os.getloadavg()[0]:.1f}"
        )
        expect(self.processes() == before, "nothing to be restarted")

    def changed_app(self):
        (self.folder / "app/step.txt").write_text("0.2")
        expect("app/step.txt" in self.serve("unprovisioned", 0.1).output, "`serve` to warn")
        expect(self.deploy()["installed"] == WORKERS, "only the workers to be installed")
        self.serve("changed", 0.2)

    def board_that_is_off(self):
        (self.folder / "app/step.txt").write_text("0.01")
        self.lab.power_off("pi-2")
        expect(self.deploy(status=1)["failed"] == {"lab/pi-2"}, "only lab/pi-2 to fail")
        self.serve("without-one", 0.01)
        self.lab.power_on("pi-2")
        said = self.hgc("doctor", "kits/server", "--wait", 60).stdout
        expect(said.count("it is stale") == 1, "`doctor` to find its kit stale", said)
        run = self.serve("with-a-stale-one", 0.01, rounds=30)
        expect(run.notices("fault", "lab/pi-2"), "the stale worker to be quarantined", run.output)
        expect(self.deploy()["installed"] == {"lab/pi-2"}, "only lab/pi-2 to be installed")

    def reboot(self):
        def meanwhile(run):
            run.until_round(5)
            self.lab.reboot("hub")

        run = self.serve("rebooted", 0.01, 150, meanwhile)
        expect(run.notices("joined", "lab/hub"), "the board to come back into the run", run.output)

    def repairs(self):
        """Check that an agent that exits restarts, and that `deploy` repairs an edited kit."""
        before = self.lab.ssh("pi-1", "systemctl show -p MainPID --value hgc-worker")
        self.lab.ssh("pi-1", f"sudo kill {before.strip()}")  # The agent exits with 0.
        self.lab.ssh("pi-2", "echo 9 | sudo tee /opt/hgc-fl/worker/app/step.txt")
        said = self.hgc("doctor", "kits/server", "--wait", 60).stdout
        expect("ok   lab/pi-1" in said, "an agent that has exited to be back", said)
        expect("app/step.txt" in said, "`doctor` to name an edited file", said)
        states = self.deploy("--only", "shed", password="wrong", status=1)
        expect(states == {"failed": {"shed"}} and "refuses" in self.said, "a wrong password named")
        expect(self.deploy()["installed"] == {"lab/pi-2"}, "the edited kit to be repaired")

    def by_hand(self):
        """Install a kit with `scp` and its own script, and then again after the app has changed."""

        def install(python=""):
            self.lab.here("scp", "-rp", self.folder / "kits/lab/pi-1", "pi-1:kit")
            return self.lab.ssh("pi-1", f"sudo {python} kit/install.sh", check=False)

        self.lab.ssh("pi-1", "python3 -m venv --without-pip private")
        said = install("PYTHON=/home/pi/private/bin/python")
        expect("private home" in said and "Installed" not in said, "a private Python refused", said)
        said = install("PYTHON=/usr/bin/python3.11")
        expect("Installed" in said, "an installation by hand", said)
        (self.folder / "app/step.txt").write_text("0.3")
        self.hgc("provision", "fleet.toml")
        said = install()
        found = self.lab.ssh(
            "pi-1", "cd /opt/hgc-fl; cat worker/app/step.txt worker.setup/env/made*"
        )
        expect(found.startswith("0.3/usr/bin/python3.11"), "the new kit, on the same Python", said)

    def second_project(self):
        """Let a second project claim a worker with a board to itself, and one on a gateway's."""
        boards, wanted = ("pi-2", "hub"), {"lab/pi-2", "lab/hub"}
        only = ("--only", "lab/pi-2", "--only", "lab/hub", "--wait", "0")
        second = ("--out", "second")
        gateway = "systemctl show -p MainPID -p InvocationID hgc-gateway"
        before = self.lab.ssh("hub", gateway)
        for board in boards:
            self.lab.ssh(board, "sudo touch /opt/hgc-fl/worker/own-data /var/lib/hgc-fl/own-data")
        for flags in (second, (*second, "--remove")):
            states = self.deploy(*only, *flags, status=1)
            refused = states == {"failed": wanted} and "of another project" in self.said
            expect(refused, "another project's boards to be refused")
        states = self.deploy(*only, *second, "--take-over", status=1)  # Its gateway is not there.
        expect(states == {"installed": wanted}, "the workers to be taken over")
        for board in boards:
            left = self.lab.ssh(board, "sudo find /opt/hgc-fl /var/lib/hgc-fl -name own-data")
            expect(not left, f"the first project's data to be gone from {board}", left)
        expect(self.lab.ssh("hub", gateway) == before, "the first project's gateway to run on")
        states = self.deploy(*only, "--remove", status=1)
        expect(states == {"failed": wanted}, "the first project not to remove the second")
        self.deploy("--take-over")

    def changed_address(self):
        old, new = self.lab.network.addresses["pi-2"], "10.77.0.99"
        fleet, record = self.folder / "fleet.toml", self.folder / "kits/.deployed.json"
        one_by_one = '{ name = "pi-1", ssh = "pi-1" }, { name = "pi-2", ssh = "ADDRESS" }'
        text = FLEET.replace('{ name = "pi", count = 2, ssh = "pi-{n}" }', one_by_one)
        fleet.write_text(text.replace("ADDRESS", old), "utf-8")
        self.deploy()
        expect(old in record.read_text(), "a board to be recorded by its address")
        self.lab.move("pi-2", new)
        expect(
            self.deploy("--wait", "0", status=1)["failed"] == {"lab/pi-2"},
            "the old address to fail",
        )
        fleet.write_text(text.replace("ADDRESS", new), "utf-8")
        expect(self.deploy() == {"unchanged": DEVICES}, "the board to be known at its new address")
        expect(old not in record.read_text(), "its old address to be forgotten")
        fleet.write_text(FLEET, "utf-8")
        run = self.serve("moved", 0.01, rounds=30)
        expect("starting without" not in run.output, "the board to train again", run.output)

    def power_cut(self):
        """Cut a board's power while a kit is on it but not installed, and look for the kit's key.

        The test holds the installer's lock, which keeps the installation waiting until the cut.
        """
        self.lab.ssh(
            "pi-2", "sudo systemctl stop hgc-worker; sudo systemd-run flock /opt sleep 600"
        )
        keys = "sudo find /var/tmp -name device.key"
        with ThreadPoolExecutor() as pool:
            pool.submit(self.hgc, "deploy", "fleet.toml", "--only", "lab/pi-2")
            wait_until(lambda: self.lab.ssh("pi-2", keys), "the kit to arrive")
            self.lab.power_off("pi-2")
            self.lab.power_on("pi-2")
        expect(self.lab.ssh("pi-2", keys), "the power cut to leave a key")
        self.deploy()
        expect(not self.lab.ssh("pi-2", keys), "the next deploy to delete it")

    def advice(self):
        """Stop an agent, and run the commands that `doctor` then advises."""
        self.lab.ssh("pi-1", "sudo systemctl stop hgc-worker")
        table = self.hgc("status").stdout
        print(table)
        expect(table.count("current") == 5, "`status` to show five current kits", table)
        expect(re.search(r"lab/pi-1 +down, last seen", table), "and since when one is down", table)
        said = self.hgc("doctor", "--wait", 8).stdout
        logs, doctor = re.findall(r"`(.*?)`", said)
        expect(not self.hgc(*shlex.split(logs)[1:]).returncode, f"`{logs}` to run")
        expect("ok   lab/pi-1" in self.lab.ssh("pi-1", doctor), f"`{doctor}` to run")
        self.lab.ssh("pi-1", "sudo systemctl start hgc-worker")

    def fewer_boards(self):
        (self.folder / "fleet.toml").write_text(FLEET.replace("count = 2", "count = 1"), "utf-8")
        expect(self.deploy()["removed"] == {"lab/pi-2"}, "only lab/pi-2 to be removed")

    def removal(self):
        expect(self.deploy("--remove") == {"removed": DEVICES - {"lab/pi-2"}}, "all to be removed")
        traces = "".join(self.lab.ssh(board, TRACES) for board in BOARDS)
        expect(not traces, "nothing to be left", traces)

    def play(self):
        self.first_run()
        self.nothing_to_change()
        self.changed_app()
        self.board_that_is_off()
        self.reboot()
        self.repairs()
        self.advice()
        self.second_project()
        self.changed_address()
        self.power_cut()
        self.by_hand()
        self.fewer_boards()
        self.removal()


def main():
    parser = argparse.ArgumentParser("python -m tests.system.deployment", description=__doc__)
    parser.add_argument("--image", type=Path, help="build the boards' root here, or reuse it")
    parser.add_argument("--keep", type=Path, help="keep the files in this new folder")
    parser.add_argument(
        "--only", choices=("upkeep", "scripts", "forecast", "tutorial"), help="run one part"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-boards-") as scratch:
        folder = (arguments.keep or Path(scratch)).absolute()
        root = image.build((arguments.image or Path(scratch)).absolute())
        with Lab(root, folder / "boards", BOARDS) as lab:
            if arguments.only in (None, "upkeep"):
                Upkeep(lab, folder).play()
            if arguments.only in (None, "scripts"):
                projects.scripts(lab, folder / "scripts")
            if arguments.only in (None, "forecast"):
                projects.forecast(lab, folder / "forecast")
            if arguments.only in (None, "tutorial"):
                projects.tutorial(lab, folder / "tutorial")


if __name__ == "__main__":
    main()
