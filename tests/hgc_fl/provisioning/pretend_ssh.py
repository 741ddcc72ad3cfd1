"""Stands in for `ssh`, and runs nothing. A board is a folder in $BOARDS; a missing one is off.

The scripts that a real board would run are tested by `python -m tests.system.deployment`.
"""

import hashlib
import os
import sys
import tarfile
from pathlib import Path

host = sys.argv[sys.argv.index("--") + 1].rpartition("@")[2]
board = Path(os.environ["BOARDS"], host)
if "-G" in sys.argv:
    print("hostname 127.0.0.1")
    sys.exit()
with board.with_name("commands").open("a") as commands:
    print(sys.argv[1:], file=commands)
if not board.exists():
    print("Host key verification failed." if host == "new" else "No route to host")
    sys.exit(255)
password = sys.stdin.buffer.readline().decode().rstrip("\n")
with tarfile.open(fileobj=sys.stdin.buffer, mode="r|gz") as archive:
    files = {e.name: archive.extractfile(e).read() for e in archive if e.isfile()}
if (board / "password").exists() and (board / "password").read_text() != password:
    sys.exit(77)

request = files["request"].decode().split()
if request == ["describe"]:
    print(f"Welcome!\nhgc-fl board {board.resolve().name}")
    for role in board.glob("*.role"):
        print(f"hgc-fl role {role.stem} {role.read_text()}", end="")
        print(f"hgc-fl project {role.stem} {role.with_suffix('.project').read_text()}")
elif request == ["install"] and (board / "full").exists():
    sys.exit("tar: No space left on device\nerror: it broke")
elif request == ["install"]:
    role = "worker" if "kit/hgc-worker.service" in files else "gateway"
    digest = hashlib.sha256(files["kit/manifest.json"]).hexdigest()
    (board / f"{role}.role").write_text(f"{digest} {files['kit/device.txt'].decode()}")
    (board / f"{role}.project").write_bytes(files["kit/project.txt"])
elif request == ["uninstall"]:
    role = "worker" if b"hgc-worker" in files["kit/uninstall.sh"] else "gateway"
    for path in board.glob(f"{role}.*"):
        path.unlink()
else:
    print(host, *request, "\x1b[2J")
