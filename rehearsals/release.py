"""Release 0.1.0, as git has it."""

import io
import subprocess
import tarfile

from rehearsals.runs import ROOT

RELEASE = "75e4b85"


def unpack_release(folder):
    """Write its files into `folder`. Without the git history, raise what `subprocess` raises."""
    command = ["git", "-C", ROOT, "archive", RELEASE]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
