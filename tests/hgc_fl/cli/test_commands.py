import re
import subprocess
import sys

import pytest

import hgc_fl
from hgc_fl.fleet import load_fleet

COMMANDS = (
    "emulate",
    "plan",
    "simulate",
    "init",
    "provision",
    "serve",
    "doctor",
    "report",
    "status",
    "deploy",
    "logs",
)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    assert f"hgc-fl {command} " in cli("--help")[1]
    assert f"  hgc-fl {command} " in cli(command, "--help")[1].partition("Example")[2]
    assert "\\[" not in cli(command, "--help")[1]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_lists_at_most_ten_entries_under_a_heading(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    text = cli(*command.split(), "--help")[1]
    sections = re.split(r"(?m)^\S.*:$", text)[1:]
    assert sections and all(0 < len(re.findall(r"(?m)^  \S", s)) <= 10 for s in sections)
    assert max(map(len, text.splitlines())) <= 80


def test_help_says_what_hgc_fl_is(cli):
    assert "straggler-tolerant federated learning for Flower" in cli("--help")[1]


def test_help_needs_no_heavy_import():
    heavy = "{'numpy', 'flwr', 'pydantic', 'matplotlib'}"
    code = f"import sys, hgc_fl.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_version(cli):
    assert hgc_fl.__version__ == hgc_fl._RELEASE  # Or the public names are only placeholders.
    assert cli("--version")[:2] == (0, f"hgc-fl {hgc_fl.__version__}\n")


def test_init_writes_a_fleet_and_replaces_none(cli, tmp_path):
    path = tmp_path / "new.toml"
    assert cli("init", path)[0] == 0
    assert len(load_fleet(path).gateways) == 3
    path.write_text("mine")
    assert cli("init", path)[0] == 2
    assert path.read_text() == "mine"


@pytest.mark.parametrize("command", ["plan", "emulate", "provision", "serve", "doctor", "report"])
def test_a_missing_path_is_named(cli, tmp_path, command):
    status, _, message = cli(command, tmp_path / "absent")
    assert (status, message.count("\n")) == (2, 1)
    assert "absent" in message


def test_the_public_names():
    names = {"CodedDescent", "CodedStrategy", "HierarchicalCode", "MqttGrid", "NotDecodable"}
    names |= {"read_run", "simulate"}
    assert set(hgc_fl.__all__) == names | {"InputError", "RunError", "__version__"}
    assert all(getattr(hgc_fl, name).__name__ == name for name in names)
