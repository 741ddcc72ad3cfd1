"""Whole projects on boards that run nothing of ours, by the commands that a user would type."""

import json
import re
import runpy
import shlex
import shutil
import sys

import numpy as np

from tests.harness import forecasts
from tests.harness.manual import begin_tutorial, blocks, commands
from tests.harness.runs import HGC_FL, ROOT, wait_until
from tests.system.deployment import image
from tests.system.deployment.boards import expect

SCRIPTS = ROOT / "examples" / "flower-scripts"
FLEET = """
[[gateway]]
name = "lab"
ssh = "hub"
worker = [{ name = "hub", ssh = "hub" }, { name = "pi", count = 2, ssh = "pi-{n}" }]

[[gateway]]
name = "shed"
ssh = "shed"
worker = [{ name = "jetson", ssh = "-J shed jetson" }]
"""


FREEZE = """
cffi==1.15.1 cryptography==41.0.3 flwr==1.5.0 grpcio==1.57.0 iterators==0.0.2 numpy==1.25.2
pandas==2.0.3 protobuf==3.20.3 pycparser==2.21 pycryptodome==3.18.0 python-dateutil==2.8.2
pytz==2023.3 six==1.16.0 tzdata==2023.3
"""
"""A `pip freeze` of flwr 1.5 and a pandas that works only with NumPy 1."""


def succeed(lab, folder, *arguments):
    """Run `hgc-fl` in `folder` on the server, expect the exit status 0, and return its output."""
    env = {"HGC_SUDO_PASSWORD": image.PASSWORD, "PYTHONPATH": str(ROOT)}
    done = lab.here(*HGC_FL, *arguments, env=env, cwd=folder)
    print(f"$ hgc-fl {shlex.join(map(str, arguments))}\n{done.stdout}", end="")
    expect(not done.returncode, "exit status 0")
    return done.stdout


def scripts(lab, folder, rounds=12):
    """Take a project of two scripts from a fleet file to a finished run, in two commands.

    Its requirements are those of an old flwr, and its client imports a pinned pandas.
    """
    project = shutil.copytree(SCRIPTS, folder / "project")
    (project / "requirements.txt").write_text("\n".join(FREEZE.split()))
    check = "import pandas\nassert pandas.__version__ == '2.0.3'\n"
    (project / "client.py").write_text(check + (SCRIPTS / "client.py").read_text())
    (folder / "fleet.toml").write_text(FLEET)
    both = ("--server", f"server.py --rounds {rounds}", "--client", "client.py --id {partition}")
    said = succeed(lab, folder, "deploy", "fleet.toml", "--app", project, *both)
    expect("in place of flwr==1.5.0" in said, "a note on the flwr that is replaced")
    said = succeed(lab, folder, "serve", "kits/server", "--out", "run")
    stations = list(map(runpy.run_path(str(SCRIPTS / "client.py"))["Station"], range(4)))
    line = np.zeros(2)
    for _ in range(rounds):
        line = np.mean([station.fit([line], {})[0][0] for station in stations], axis=0)
    printed = np.array(re.search(r"gain (\S+), offset (\S+)\n", said).groups(), float)
    expect(np.abs(printed - line).max() < 1e-6, "the line of four clients in one process", line)
    succeed(lab, folder, "deploy", "fleet.toml", "--remove")


def tutorial(lab, folder):
    """Run the tutorial's commands for three boards as they are written."""
    folder.mkdir()
    (folder / "examples").symlink_to(ROOT / "examples")
    _, on_boards = begin_tutorial(folder)
    for block in blocks(on_boards, "sh"):
        if block.startswith("hgc-fl "):
            for arguments in commands(f"```sh\n{block}```"):
                succeed(lab, folder, *arguments)
        else:
            done = lab.here("sh", "-ec", block.replace("python", sys.executable), cwd=folder)
            print(f"$ {block}{done.stdout}", end="")
            expect(not done.returncode, "exit status 0")
    summary = json.loads((folder / "runs/real/summary.json").read_text())
    expect(summary["exact"] and summary["accuracy"] > 0.93, "the tutorial's run to learn", summary)


def forecast(lab, folder):
    """Deploy, serve, and publish while a board is off. It returns, and predicts offline."""
    homes = {"lab/hub": "hub", "lab/pi-1": "pi-1", "lab/pi-2": "pi-2", "shed/jetson": "jetson"}
    logs = {
        b: forecasts.write_log(folder / f"{b}.csv", 400, n) for n, b in enumerate(homes.values())
    }
    for board, log in logs.items():
        lab.here("scp", log, f"{board}:log.csv")
        lab.ssh(board, f"echo {image.PASSWORD} | sudo -S cp log.csv /srv/log.csv")
    fleet = re.sub(r'(ssh = "[^"]*") }', r'\1, data = "/srv/log.csv" }', FLEET)
    (folder / "fleet.toml").write_text(f"{forecasts.KEYS}rounds = 50\n{fleet}")
    succeed(lab, folder, "deploy", "fleet.toml")
    succeed(lab, folder, "serve", "kits/server", "--out", "run")
    lab.power_off("pi-2")
    said = succeed(lab, folder, "publish", "run", "kits/server")
    expect("to 5 of 6 devices" in said and "Down: lab/pi-2" in said, "all but one to have it")
    lab.power_on("pi-2")
    wait_until(lambda: lab.ssh("pi-2", "ls /opt/hgc-fl/worker").count("published"), "the model")
    expect(succeed(lab, folder, "status").count("run (") == 6, "`status` to show it on all")
    lab.power_off("pi-2")
    lab.power_on("pi-2")
    # Only ssh gets through, and the command runs in a namespace that has no network at all.
    lab.network.lose("pi-2", "hub", 100)
    printed = lab.ssh(
        "pi-2", "sudo unshare --net runuser -u pi -- hgc-agent predict /srv/log.csv --json"
    )
    lab.network.restore("pi-2", "hub")
    there = lab.here(*HGC_FL, "predict", "run", "pi-2.csv", "--json", cwd=folder).stdout
    on_board, on_server = (_predictions_in(text) for text in (printed, there))
    expected = forecasts.Forecast(logs.values(), 50).predictions(logs["pi-2"])
    expect(on_board.keys() == on_server.keys() == expected.keys(), "a prediction for each window")
    for name, other in (("the server's", on_server), ("those of plain loops", expected)):
        error = max(abs(on_board[row] - other[row]) for row in other)
        expect(
            error < (1e-5 if other is on_server else 1e-4), f"{name}; they differ by {error:.0e}"
        )
    succeed(lab, folder, "deploy", "fleet.toml", "--remove")
    expect(not lab.ssh("hub", "ls /usr/local/bin"), "`hgc-agent` to be removed")


def _predictions_in(output):
    """Return each row's prediction in the output of `predict --json`, which also has its notes."""
    lines = re.findall(r'{"row".*}', output)
    return {own["row"]: own["prediction"] for own in map(json.loads, lines)}
