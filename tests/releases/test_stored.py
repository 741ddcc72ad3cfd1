"""What was stored in an earlier format still opens. Never rewrite the files beside this one."""

import shutil
from pathlib import Path

import pytest

from device_agents.kit.storage import read_kit
from hgc_fl.fleet import load_fleet
from hgc_fl.provisioning.server_kit import ServerKit
from tests.harness import reference

VERSIONS = pytest.mark.parametrize("stored", [Path(__file__).parent / "version-1"], ids=["1"])


@VERSIONS
def test_a_run_is_reported_and_resumed(stored, run, cli):
    shutil.copytree(stored / "run", run.out)
    assert cli("report", run.out)[0] == 0
    assert cli("plan", run.out / "profile.toml")[0] == 0
    run.complete("emulate", stored / "fleet.toml", "--resume", "--rounds", 6)
    assert "rounds 4 to 6" in run.output
    expected = reference.logistic(load_fleet(stored / "fleet.toml", {"rounds": 6}))
    assert reference.distance(run.model, expected) < 1e-4


@VERSIONS
def test_the_settings_of_kits_are_read(stored):
    assert ServerKit.open(stored / "server").fleet.workers == {"lab": ("pi-1", "pi-2")}
    assert read_kit(stored / "gateway").workers == ("pi-1", "pi-2")
    assert read_kit(stored / "worker").site.key == stored / "worker" / "device.key"


def test_a_newer_version_is_refused(cli, write):
    events = write('{"event": "RunStarted", "version": 2}\n', "run/events.jsonl")
    assert "upgrade hgc-fl" in cli("report", events.parent)[2]
    settings = write('{"version": 2}', "kit/server.json")
    assert "upgrade hgc-fl" in cli("serve", settings.parent)[2]
