"""No kit gets into a git commit, or into the bundle that `flwr run` uploads."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.harness.runs import ROOT


@pytest.mark.parametrize("out", ["my [kits]/new", "."])
def test_kits_inside_an_app_are_in_no_bundle_and_no_commit(cli, tmp_path, out):
    def output_of(*command):
        return subprocess.run(command, cwd=app, capture_output=True, text=True, check=True).stdout

    app = shutil.copytree(ROOT / "examples" / "flwr-run", tmp_path / "app")
    (app / ".gitignore").write_bytes(b"*.fab\r\n__pycache__")
    output_of("git", "init")
    before = output_of("git", "ls-files", "--others", "--exclude-standard").splitlines()
    for is_news in (True, False):
        status, _, message = cli("provision", app / "fleet.toml", "--app", app, "--out", app / out)
        assert (status, "now lists the kits" in message) == (0, is_news)
    assert (app / out / "north" / "pi-1" / "agent.json").exists()
    after = output_of("git", "ls-files", "--others", "--exclude-standard").splitlines()
    assert {Path(name).name for name in set(after) - set(before)} <= {".gitignore", ".project"}
    output_of(Path(sys.executable).with_name("flwr"), "build")
    with zipfile.ZipFile(next(app.glob("*.fab"))) as bundle:
        assert set(bundle.namelist()) <= {*before, ".info/CONTENT"}
