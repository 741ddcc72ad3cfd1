"""What `deploy` decides, against boards that only pretend."""

import hashlib
import json
import os
import sys
from pathlib import Path

import pytest

from hgc_fl.records.locking import lock

FLEET = """
[[gateway]]
name = "lab"
ssh = "hub"
worker = [{ name = "own", ssh = "hub" }, { name = "pi", count = 2, ssh = "me@pi-{n}" }]
"""
WORKERS = {"lab/own", "lab/pi-1", "lab/pi-2"}


@pytest.fixture
def boards(tmp_path, write, monkeypatch):
    script = Path(__file__).with_name("pretend_ssh.py").read_text()
    write(f"#!{sys.executable} -S\n{script}", "bin/ssh").chmod(0o755)
    for name in ("hub", "pi-1", "pi-2", "spare"):
        (tmp_path / "boards" / name).mkdir(parents=True)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("BOARDS", str(tmp_path / "boards"))
    monkeypatch.setattr("hgc_fl.provisioning.checkup.check_fleet", lambda *_: [])
    monkeypatch.chdir(tmp_path)
    write(FLEET)
    return tmp_path / "boards"


@pytest.fixture
def deploy(boards, cli):
    def deploy(*flags, status=0):
        found, output, deploy.said = cli("deploy", "fleet.toml", "--json", *flags)
        assert found == status, deploy.said
        states = {}
        for board in json.loads(output)["boards"] if output else ():
            states.setdefault(board["state"], set()).add(board["device"])
        return states

    return deploy


def running(boards):
    return {
        (p.parent.name, p.read_text().split(" ", 1)[1].strip()) for p in boards.glob("*/*.role")
    }


def test_only_what_has_changed_is_installed_and_a_failure_can_be_mended(deploy, boards, write):
    write("1", "table.txt")
    assert deploy("--include", "table.txt") == {"installed": {"lab", *WORKERS}}
    assert deploy() == {"unchanged": {"lab", *WORKERS}}
    write("2", "table.txt")
    (boards / "pi-1").rename(boards / "off")
    (boards / "pi-2/full").touch()
    failed = {"lab/pi-1", "lab/pi-2"}
    assert deploy(status=1) == {"unchanged": {"lab"}, "installed": {"lab/own"}, "failed": failed}
    assert "lab/pi-1: FAILED: No route to host; check that it is on" in deploy.said
    assert "lab/pi-2: | tar: No space left" in deploy.said
    (boards / "off").rename(boards / "pi-1")
    (boards / "pi-2/full").unlink()
    assert deploy("--only", "*/PI-1") == {"installed": {"lab/pi-1"}}
    assert deploy()["installed"] == {"lab/pi-2"}
    assert deploy("--remove") == {"removed": {"lab", *WORKERS}}
    assert not running(boards)


def test_a_device_that_moves_or_leaves_is_uninstalled_but_not_for_a_new_spelling(
    deploy, boards, write
):
    deploy()
    (boards / "alias").symlink_to("hub")
    write(FLEET.replace("hub", "hbu"))
    assert deploy(status=1)["failed"] == {"lab", "lab/own"}
    write(FLEET.replace("hub", "alias"))
    assert deploy() == {"unchanged": {"lab", *WORKERS}}
    (boards / "alias").unlink()
    write(FLEET.replace('"hub" }', '"spare" }').replace("count = 2", "count = 1"))
    deploy()
    write(FLEET.replace("count = 2", "count = 1"))
    deploy()
    assert running(boards) == {("hub", "lab"), ("hub", "lab/own"), ("pi-1", "lab/pi-1")}


def test_another_projects_boards_are_left_alone_unless_they_are_taken_over(deploy, boards):
    everyone, second = {"lab", *WORKERS}, ("--out", "second")
    deploy()
    (boards / "pi-1/worker.data").touch()
    for flags in (second, (*second, "--remove")):
        assert deploy(*flags, status=1) == {"failed": everyone}
        assert "pi-1 runs lab/pi-1 of another project" in deploy.said
    assert deploy() == {"unchanged": everyone} and (boards / "pi-1/worker.data").exists()

    assert deploy(*second, "--take-over") == {"installed": everyone}
    assert not (boards / "pi-1/worker.data").exists()
    assert deploy("--remove", status=1) == {"failed": everyone}
    assert deploy(*second) == {"unchanged": everyone}
    assert deploy("--remove", "--take-over") == {"removed": everyone}


def test_an_earlier_releases_kit_is_known_by_its_authority_or_by_the_record(deploy, boards):
    deploy()
    authority = hashlib.sha256(Path("kits/server/ca.crt").read_bytes()).hexdigest()
    (boards / "pi-1/worker.project").write_text(authority)
    (boards / "pi-2/worker.project").write_text("-")
    assert deploy() == {"unchanged": {"lab", *WORKERS}}
    for _ in range(2):
        assert deploy("--out", "second", status=1) == {"failed": {"lab", *WORKERS}}


def test_an_address_that_has_changed_is_forgotten_and_a_lost_board_is_no_failure(
    deploy, boards, write
):
    deploy()
    (boards / "hub").rename(boards / "moved")
    write(FLEET.replace("hub", "moved"))
    for _ in range(2):
        assert deploy() == {"unchanged": {"lab", *WORKERS}}
        assert "hub" not in deploy.said
    (boards / "moved").rename(boards / "off")
    write(FLEET.replace("hub", "spare"))
    deploy()
    assert deploy()["unreached"] == {"lab", "lab/own"} and "FAILED" not in deploy.said
    (boards / "off").rename(boards / "moved")
    assert deploy()["removed"] == {"lab", "lab/own"}


@pytest.mark.parametrize("path", ["~/readings.csv", "readings.csv"])
def test_a_boards_path_is_not_completed_on_the_server(deploy, write, path):
    write("a,b", "readings.csv")
    write(FLEET.replace('"own"', f'"own", data = "{path}"'))
    deploy(status=2)
    assert f"lab/own: data = '{path}' is a path on that board" in deploy.said
    assert not Path("kits").exists()


def test_two_workers_on_one_board_are_refused(deploy, boards, write):
    write(FLEET.replace("pi-{n}", "pi-1"))
    deploy(status=2)
    assert "lab/pi-1 and lab/pi-2 both have" in deploy.said
    write(FLEET.replace('"hub" }', '"pi-1" }'))
    assert deploy(status=1)["failed"] == {"lab/own", "lab/pi-1"}
    assert "are on one board" in deploy.said


def test_names_and_the_password_are_on_no_command_line(deploy, boards, write, monkeypatch):
    write(FLEET.replace('"own"', '"a $(odd) name", python = "/odd; path"'))
    write("odd secret", "boards/hub/password")
    assert deploy(status=1)["failed"] == {"lab", "lab/a $(odd) name"}
    assert "HGC_SUDO_PASSWORD" in deploy.said
    monkeypatch.setenv("HGC_SUDO_PASSWORD", "odd secret")
    deploy()
    assert ("hub", "lab/a $(odd) name") in running(boards)
    assert "odd" not in (boards / "commands").read_text()
    scripts = [*Path("kits").rglob("*.sh"), *Path("kits").rglob("*.service")]
    assert scripts and not [path for path in scripts if "odd" in path.read_text()]


@pytest.mark.parametrize("ssh", ["-oUser=me", "-o User=me hub", "hub uptime", "a;b", "-J a;b hub"])
def test_only_a_destination_is_given_to_ssh(deploy, boards, write, ssh):
    write(FLEET.replace('ssh = "hub"\n', f'ssh = "{ssh}"\n'))
    deploy(status=2)
    assert "is not a destination" in deploy.said
    assert not (boards / "commands").exists() and not Path("kits").exists()


def test_mistakes_are_named(deploy, write):
    deploy("--only", "lab/po*", status=2)
    assert "matches no device" in deploy.said
    write(FLEET.replace('ssh = "hub"\n', 'ssh = "-p 2222 new"\n'))
    deploy("--only", "lab", status=1)
    assert "check its host key" in deploy.said


def test_a_runs_code_is_not_changed_under_it(deploy, write):
    write("1", "table.txt")
    deploy("--include", "table.txt")
    serving = lock(Path("kits/server"), "")
    deploy()
    write("2", "table.txt")
    deploy(status=2)
    os.close(serving)
    assert Path("kits/server/code/table.txt").read_text() == "1"


def test_logs(boards, cli):
    assert cli("logs", "fleet.toml", "pi-2", "-n", 7)[1] == "pi-2 logs worker 7 \ufffd[2J\n"
    assert cli("logs", "fleet.toml", "lab", "-f")[1].startswith("hub logs gateway 100 --follow")
    assert "did you mean lab/pi-2?" in cli("logs", "fleet.toml", "lab/pie-2")[2]
