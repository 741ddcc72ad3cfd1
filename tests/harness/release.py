"""The earlier releases, as git has them."""

import compileall
import io
import subprocess
import tarfile

from tests.harness.runs import ROOT

RELEASES = {"0.1.0": "75e4b85", "0.2.0": "1be196f", "0.3.0": "ea6c0b9"}
"""The commit of each release."""


def unpack_release(version, folder):
    """Write a release's files into `folder`. Without its commit, raise as `subprocess` does."""
    command = ["git", "-C", ROOT, "archive", RELEASES[version]]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=2)  # It is started many times.
