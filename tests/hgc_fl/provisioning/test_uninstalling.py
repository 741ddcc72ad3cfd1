"""The real `uninstall.sh`, in a mount namespace whose system folders are a test's own."""

import os
import shutil
import subprocess

import pytest

from hgc_fl.provisioning.files import render

UNSHARE = ("unshare", "--map-root-user", "--mount")
MOUNT_AND_RUN = """
mount --bind opt /opt && mount --bind lib /var/lib && mount --bind etc /etc && sh uninstall.sh
"""

pytestmark = pytest.mark.skipif(
    not shutil.which("unshare") or subprocess.call([*UNSHARE, "true"]) != 0,
    reason="needs mount namespaces",
)


@pytest.fixture
def board(tmp_path, write):
    """One board with both roles, whose worker's app has written to the home that they share."""
    for role in ("gateway", "worker"):
        write("", f"opt/hgc-fl/{role}/cache/shard")
        write("", f"opt/hgc-fl/{role}.setup/project")
        write("", f"etc/systemd/system/hgc-{role}.service")
    write("", "lib/hgc-fl/.cache/dataset")
    write("", "lib/hgc-fl/notes.txt")
    write("", "lib/logger/readings.csv")
    (tmp_path / "lib/hgc-fl/link").symlink_to("../logger")
    for program in ("systemctl", "userdel"):
        write("#!/bin/sh\n", f"bin/{program}").chmod(0o755)
    return tmp_path


def uninstall(board, role):
    (board / "uninstall.sh").write_bytes(render("uninstall.sh", role=role))
    env = {"PATH": f"{board / 'bin'}:{os.environ['PATH']}"}
    subprocess.run([*UNSHARE, "sh", "-c", MOUNT_AND_RUN], cwd=board, env=env, check=True)


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_what_an_app_wrote_goes_with_its_worker_although_the_gateway_stays(board):
    uninstall(board, "worker")
    assert names_in(board / "lib/hgc-fl") == set()
    assert names_in(board / "opt/hgc-fl") == {"gateway", "gateway.setup"}
    assert names_in(board / "etc/systemd/system") == {"hgc-gateway.service"}
    assert names_in(board / "lib/logger") == {"readings.csv"}


def test_what_an_app_wrote_stays_when_only_the_gateway_goes(board):
    uninstall(board, "gateway")
    assert names_in(board / "lib/hgc-fl") == {".cache", "notes.txt", "link"}
    assert names_in(board / "opt/hgc-fl") == {"worker", "worker.setup"}


@pytest.mark.parametrize("roles", [("gateway", "worker"), ("worker", "gateway", "worker")])
def test_nothing_is_left_after_both_roles_in_either_order_or_twice(board, roles):
    for role in roles:
        uninstall(board, role)
    assert names_in(board / "opt") == names_in(board / "etc/systemd/system") == set()
    assert names_in(board / "lib") == {"logger"}
    assert names_in(board / "lib/logger") == {"readings.csv"}
