"""The root that all test boards boot from: a small Debian with ssh, and nothing of hgc-fl's.

Boards have no way out of their own network, so apt's and pip's packages lie in the root.
"""

import hashlib
import subprocess
import sys
from importlib.metadata import version

PASSWORD = "a pass$word 'of' pi"

_SYSTEM = "systemd,systemd-sysv,systemd-container,dbus,sudo,openssh-server,iproute2"
_TO_INSTALL = ("mosquitto", "python3-numpy", "python3-venv")

_OLD_PINS = (
    "numpy<2",
    "pandas==2.0.3",
    "python-dateutil==2.8.2",
    "pytz==2023.3",
    "six==1.16.0",
    "tzdata==2023.3",
)
"""What a board installs of the `pip freeze` in `projects.py`, besides flwr."""


def _run(*command, **more):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **more).stdout


def build(folder):
    """Build what is missing of `folder`/root, and return that path."""
    root = folder / "root"
    if not (root / "etc/os-release").exists() or (root / "debootstrap").exists():
        packages = ",".join([_SYSTEM, *_TO_INSTALL])
        _run("debootstrap", "--variant=minbase", f"--include={packages}", "bookworm", root)
    if not (root / "srv/debs").exists():
        _offer_packages(root)
        _run("chroot", root, "dpkg", "--purge", *_TO_INSTALL, "python3.11-venv")
        _run("chroot", root, "useradd", "--create-home", "--groups", "sudo", "pi")
        _run("chroot", root, "chpasswd", input=f"pi:{PASSWORD}\n")
        (root / "home/pi").chmod(0o700)
        (root / "etc/machine-id").write_text("")
    if not (root / "etc/pip.conf").exists():
        wanted = ("--python-version", "3.11", "--only-binary", ":all:", f"flwr=={version('flwr')}")
        _run(sys.executable, "-m", "pip", "download", "-d", root / "srv/wheels", *wanted, "six")
        _run(
            sys.executable, "-m", "pip", "download", "-d", root / "srv/wheels", *wanted, *_OLD_PINS
        )
        (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/wheels\n")
    return root


def _offer_packages(root):
    """Turn the packages that debootstrap downloaded into the root's only apt source."""
    debs = (root / "var/cache/apt/archives").rename(root / "srv/debs")
    (root / "var/cache/apt/archives/partial").mkdir(parents=True)
    entries = (
        f"{_run('dpkg-deb', '--field', deb).strip()}\nFilename: ./{deb.name}\n"
        f"Size: {deb.stat().st_size}\nSHA256: {hashlib.sha256(deb.read_bytes()).hexdigest()}\n"
        for deb in sorted(debs.glob("*.deb"))
    )
    (debs / "Packages").write_text("\n".join(entries))
    (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/srv/debs ./\n")
