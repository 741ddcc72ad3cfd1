"""The commands and snippets of the manual run as they are written."""

import csv
import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import hgc_fl
from device_agents import predicting, tasks
from hgc_fl import analysis
from hgc_fl.fleet import load_fleet
from tests.harness import manual
from tests.harness.datasets import write_cifar, write_mnist
from tests.harness.kits import on_loopback, start_device
from tests.harness.runs import HGC_FL, ROOT, Run

FOLDERS = ("docs", "examples", "tests/system")
PAGES = sorted([*ROOT.glob("*.md"), *(p for name in FOLDERS for p in (ROOT / name).rglob("*.md"))])


def blocks(page, language):
    return manual.blocks(page.read_text(), language)


def commands(page):
    return manual.commands(page.read_text())


def succeed(*command):
    """Run a command, assert that it exits with 0, and return its standard output."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def summary(name):
    return json.loads(Path("runs", name, "summary.json").read_text())


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    """Run each test in a new folder that has `examples`, as the root of a clone does."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_readmes_commands(tmp_path, mosquitto):
    fleet = tmp_path / "fleet.toml"
    with ExitStack() as boards:
        for arguments in commands(ROOT / "README.md"):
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


@pytest.mark.slow
def test_the_tutorials_local_commands(tmp_path):
    """The tutorial's commands for boards are run by `python -m tests.system.deployment`."""
    local, _ = manual.begin_tutorial(tmp_path)
    printed = "".join(succeed(*HGC_FL, *arguments) for arguments in manual.commands(local))
    (plan,) = (block for block in manual.blocks(local, "text") if "Standby" in block)
    shown = [" ".join(line.split()) for line in plan.splitlines() if line != "..."]
    assert [line for line in shown if line not in " ".join(printed.split())] == []
    lab, waiting = summary("lab"), summary("waiting")
    assert lab["handed_on"] and not waiting["handed_on"]
    assert lab["loss"] == pytest.approx(waiting["loss"], rel=1e-4)
    assert local.count(f"accuracy {lab['accuracy']:.2%}") == 2
    assert "lab, lab-1" in Path("comparison.html").read_text()
    assert np.load("runs/app/model.npz")["0"] == pytest.approx([2.0, 0.5], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), [("flower-pytorch", "pytorch"), ("own-model",) * 2])
def test_the_torch_examples(torch, folder, name):
    (arguments,) = commands(ROOT / "examples" / folder / "README.md")
    succeed(*HGC_FL, *arguments)
    assert summary(name)["accuracy"] > 0.9


def test_the_fedbuff_example():
    (arguments,) = commands(ROOT / "examples" / "fedbuff" / "README.md")
    printed = subprocess.run([*HGC_FL, *arguments], capture_output=True, text=True, check=True)
    fitted = re.search(r"gain (\S+), offset (\S+)", printed.stdout + printed.stderr).groups()
    assert list(map(float, fitted)) == pytest.approx([2.0, 0.5], abs=0.05)


@pytest.mark.slow
def test_the_sensor_example(tmp_path):
    (tmp_path / "examples").unlink()
    shutil.copytree(ROOT / "examples" / "sensor-sites", tmp_path / "examples" / "sensor-sites")
    succeed(sys.executable, "examples/sensor-sites/make_tables.py")
    for arguments in commands(ROOT / "examples" / "sensor-sites" / "README.md"):
        succeed(*HGC_FL, *arguments)
    assert summary("sensors")["accuracy"] > 0.9
    assert summary("sensors")["handed_on"]


@pytest.mark.slow
def test_the_forecast_example(tmp_path, mosquitto, monkeypatch):
    (tmp_path / "examples").unlink()
    example = shutil.copytree(ROOT / "examples" / "forecast", tmp_path / "examples" / "forecast")
    fleet = example / "fleet.toml"
    fleet.write_text(on_loopback(re.sub("server-host = .*", "", fleet.read_text())))
    succeed(sys.executable, example / "make_logs.py")
    *_, on_server = (succeed(*HGC_FL, *arguments) for arguments in commands(example / "README.md"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    on_board = succeed(example / "run.sh")
    last = (float(text.rpartition(",")[2]) for text in (on_server, on_board))
    assert next(last) == pytest.approx(next(last), abs=0.05)
    for scores in summary("forecast")["by_device"].values():
        assert scores["rmse"] < 0.8 * scores["last_value_rmse"]


@pytest.mark.slow
def test_the_straggler_example():
    printed = succeed(
        sys.executable, "examples/stragglers/compare.py", "--rounds=50", "--target=.8"
    )
    with Path("runs/stragglers/runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 15 and "Over seeds" in printed and Path(printed.split()[-1]).exists()
    for row in rows:
        lines = Run(Path("runs/stragglers", row["run"])).rounds
        first = next(line["round"] for line in lines if line["accuracy"] >= 0.8)
        assert float(row["seconds_to_target"]) == sum(line["seconds"] for line in lines[:first])
        assert (row["exact"] == "false") == row["run"].startswith(("greedy", "quorum"))


@pytest.mark.slow
def test_the_adapter_example(torch, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    transformers = pytest.importorskip("transformers")
    source = (ROOT / "examples" / "adapter" / "finetune.py").read_text()
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *sorted(set(re.findall("[a-z]+", source.lower())))]
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    base = transformers.BertModel(
        transformers.BertConfig(vocab_size=len(words), intermediate_size=64, **sizes)
    )
    base.save_pretrained("base")
    transformers.BertTokenizer({word: n for n, word in enumerate(words)}).save_pretrained("base")
    succeed(sys.executable, "examples/adapter/finetune.py", "--base=base", "--rounds=60")
    adapter, run = np.load("runs/adapter/adapter.npz"), hgc_fl.read_run("runs/adapter")
    assert {name.split(".")[-2] for name in adapter} == {"down", "up", "head"}
    assert all(array.any() and (array == run.model[name]).all() for name, array in adapter.items())
    frozen = run.model["encoder.encoder.layer.0.attention.self.query.frozen.weight"]
    assert (frozen == base.encoder.layer[0].attention.self.query.weight.detach().numpy()).all()
    assert run.summary["accuracy"] > 0.5, "a third is chance, and this base is random"


@pytest.mark.slow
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


def test_the_examples_use_only_public_names():
    public = {"hgc_fl", "device_agents.tasks", "device_agents.predicting"}
    for path in (ROOT / "examples").rglob("*.py"):
        used = re.findall(
            r"(?m)^\s*(?:from|import) ((?:hgc_fl|device_agents)\S*)", path.read_text()
        )
        assert set(used) <= public, path


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "python.md").read_text()
    names = [*hgc_fl.__all__, *analysis.__all__, *tasks.__all__, *predicting.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_benchmarks_that_the_manual_names_exist():
    listed = re.sub(
        r"-\s+", "-", succeed("env", "-C", ROOT, sys.executable, "-m", "benchmarks", "-h")
    )
    text = "".join(page.read_text() for page in PAGES)
    named = re.findall(r"(?i)benchmark `([a-z-]+)`", text)
    assert named and set(named) <= set(re.findall(r"[a-z-]+", listed))
