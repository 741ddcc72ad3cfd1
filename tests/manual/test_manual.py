"""The commands and snippets of the manual run as they are written."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from hgc_fl.fleet import load_fleet
from rehearsals.kits import on_loopback, start_device
from rehearsals.runs import HGC_FL, ROOT
from tests.datasets import write_cifar, write_mnist

FOLDERS = ("docs", "examples", "rehearsals")
PAGES = [ROOT / "README.md", *sorted(p for name in FOLDERS for p in (ROOT / name).rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hgc-fl ")]


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr


def summary(name):
    return json.loads(Path("runs", name, "summary.json").read_text())


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.drill
@pytest.mark.timeout(600)
def test_the_readmes_commands(tmp_path, mosquitto):
    fleet = tmp_path / "fleet.toml"
    with ExitStack() as boards:
        for arguments in commands(PAGES[0]):
            if arguments[0] == "deploy":  # It has tests of its own. Here the boards are processes.
                fleet.write_text(on_loopback(fleet.read_text()))
                succeed(*HGC_FL, "provision", *arguments[1:])
                for device in load_fleet(fleet).devices:
                    boards.enter_context(start_device(tmp_path / "kits", device))
                arguments = ["doctor", "kits/server", "--wait", "90"]
            succeed(*HGC_FL, *arguments)
    assert min(summary(name)["accuracy"] for name in ("first", "real")) > 0.93
    gain_and_offset = np.load("runs/app/model.npz")["0"]
    assert gain_and_offset == pytest.approx([2.0, 0.5], abs=0.05)


@pytest.mark.drill
@pytest.mark.parametrize(("folder", "name"), [("flower-pytorch", "pytorch"), ("own-model",) * 2])
def test_the_torch_examples(torch, folder, name):
    (arguments,) = commands(ROOT / "examples" / folder / "README.md")
    succeed(*HGC_FL, *arguments)
    assert summary(name)["accuracy"] > 0.9


@pytest.mark.drill
def test_the_sensor_example(tmp_path):
    (tmp_path / "examples").unlink()
    shutil.copytree(ROOT / "examples" / "sensor-sites", tmp_path / "examples" / "sensor-sites")
    succeed(sys.executable, "examples/sensor-sites/make_tables.py")
    for arguments in commands(ROOT / "examples" / "sensor-sites" / "README.md"):
        succeed(*HGC_FL, *arguments)
    assert summary("sensors")["accuracy"] > 0.9
    assert summary("sensors")["handed_on"]


@pytest.mark.drill
def test_the_papers_results_are_drawn(tmp_path, torch):
    write_mnist(tmp_path, 400), write_cifar(tmp_path, 40)
    sizes = ("--mnist-rounds", "10", "--cifar-rounds", "1", "--cifar-batch", "2")
    folders = ("--mnist-dir", tmp_path, "--cifar-dir", tmp_path)
    succeed(sys.executable, "examples/paper-results/reproduce.py", *sizes, *folders)
    assert len(list(Path("runs/paper").glob("*.png"))) == 3
    assert "greedy (inexact)" in Path("runs/paper/table.md").read_text()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_snippets(page):
    for code in blocks(page, "python"):
        if "torch" in code:
            pytest.importorskip("torch")
        succeed(sys.executable, "-c", code)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
