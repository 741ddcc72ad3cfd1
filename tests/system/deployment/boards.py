"""Test boards: each boots systemd in namespaces of its own, on an overlay of one shared root."""

import os
import re
import secrets
import shlex
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import psutil

from tests.harness.namespaces import Network
from tests.harness.runs import wait_until

_BOOT = """
set -eu
root=$1 board=$2 name=$3 network=$4 && shift 4
for cgroup; do echo $$ >"$cgroup/cgroup.procs"; done
mount -t overlay overlay -o "lowerdir=$root,upperdir=$board/upper,workdir=$board/work" "$board/root"
mkdir -p /run/systemd && mount -t tmpfs tmpfs /run/systemd
libraries=$(echo "$root"/usr/lib/*-linux-gnu)
LD_LIBRARY_PATH=$libraries/systemd:$libraries exec "$libraries"/ld-linux*.so.? \
  "$root/usr/bin/systemd-nspawn" -b -D "$board/root" -M "$name" --register=no --keep-unit \
  --link-journal=no --resolv-conf=off --console=passive --network-namespace-path="$network"
"""


def expect(condition, what, detail=""):
    """Print that `what` is as expected, or raise `AssertionError` with `detail`."""
    if not condition:
        raise AssertionError(f"expected {what}\n{detail}")
    print(f"ok: {what}", flush=True)


def _hierarchies():
    """Return the roots of the cgroup trees in which a board's systemd needs a group."""
    top = Path("/sys/fs/cgroup")
    return [top] if (top / "cgroup.procs").exists() else [top / "systemd", top / "unified"]


class Lab(ExitStack):
    """A server and boards on one switch, and an `ssh` with its own key, config and known hosts."""

    def __init__(self, root, folder, names):
        super().__init__()
        self._root, self._folder, self.names = root, folder, names
        self._running = {}
        self._tag = f"hgc-{secrets.token_hex(3)}"
        self.env = {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}"}

    def __enter__(self):
        with ExitStack() as stack:
            self.network = stack.enter_context(Network(["server", *self.names]))
            self.on_server = self.network.on("server")
            self._write_ssh_files()
            for name in self.names:
                stack.callback(self.power_off, name)
            self.power_on(*self.names)
            self.enter_context(stack.pop_all())
        return self

    def _write_ssh_files(self):
        key, config, known = (self._folder / name for name in ("key", "config", "known_hosts"))
        (self._folder / "bin").mkdir(parents=True)
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        host_key = (self._root / "etc/ssh/ssh_host_ed25519_key.pub").read_text()
        addresses = self.network.addresses
        known.write_text("".join(f"{addresses[name]} {host_key}" for name in self.names))
        aliases = "".join(f"Host {name}\n HostName {addresses[name]}\n" for name in self.names)
        config.write_text(
            f"{aliases}Host *\n User pi\n IdentityFile {key}\n IdentitiesOnly yes\n"
            f" IdentityAgent none\n UserKnownHostsFile {known}\n GlobalKnownHostsFile none\n"
        )
        for tool in ("ssh", "scp"):
            wrapper, command = self._folder / "bin" / tool, [shutil.which(tool), "-F", str(config)]
            wrapper.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
            wrapper.chmod(0o755)
        for name in self.names:
            self.put(name, "etc/ssh/keys", key.with_suffix(".pub").read_text())
            self.put(name, "etc/ssh/sshd_config.d/keys.conf", "AuthorizedKeysFile /etc/ssh/keys\n")
            self.put(name, "etc/sudoers.d/pi", "pi ALL=(ALL) NOPASSWD: ALL\n")
            self.put(name, "etc/hostname", name)
            self.put(name, "etc/hosts", f"127.0.0.1 localhost {name}\n")

    def put(self, name, path, text):
        """Write a file on the disk of a board that is off."""
        file = self._folder / name / "upper" / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def power_on(self, *names):
        for name in names:
            board, cgroups = self._folder / name, self._cgroups(name)
            for folder in (board / "work", board / "root", *cgroups):
                folder.mkdir(exist_ok=True)
            network = f"/run/netns/{self.network.on(name)[-1]}"
            arguments = [self._root, board, name, network, *cgroups]
            with (board / "console.log").open("ab") as log:
                self._running[name] = subprocess.Popen(
                    ["unshare", "--mount", "sh", "-c", _BOOT, "sh", *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            self._link(name, "up")
        for name in names:
            wait_until(lambda name=name: self._answers(name), f"{name} to boot")

    def power_off(self, name):
        """Pull the plug: nothing on the board is asked to stop, and its peers hear nothing."""
        if boot := self._running.pop(name, None):
            self._link(name, "down")
            if boot.poll() is None:
                for init in psutil.Process(boot.pid).children():
                    init.send_signal(signal.SIGKILL)
            boot.wait(60)
        for cgroup in self._cgroups(name):
            for folder, _, _ in os.walk(cgroup, topdown=False):
                Path(folder).rmdir()

    def move(self, name, address):
        """Give a board another address, as DHCP may. Its alias for ssh follows it."""
        old, self.network.addresses[name] = self.network.addresses[name], address
        for change in (("delete", f"{old}/24"), ("add", f"{address}/24")):
            command = ("ip", "address", *change, "dev", "eth0")
            subprocess.run([*self.network.on(name), *command], check=True)
        for file in (self._folder / "config", self._folder / "known_hosts"):
            file.write_text(re.sub(rf"{re.escape(old)}\b", address, file.read_text()))

    def reboot(self, name):
        self.ssh(name, "sudo systemctl reboot", check=False)
        self._running[name].wait(120)
        self.power_off(name)
        self.power_on(name)

    def here(self, *command, env=None, **more):
        """Run a command on the server."""
        return subprocess.run(
            [*self.on_server, *map(str, command)],
            env={**os.environ, **self.env, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1800,
            check=False,
            **more,
        )

    def ssh(self, name, command, check=True):
        """Run a shell command on a board, and return its output."""
        done = self.here("ssh", "-oBatchMode=yes", name, command)
        if check and done.returncode:
            raise RuntimeError(f"{name}: {command}: {done.stdout}")
        return done.stdout

    def _answers(self, name):
        """Say whether a board has booted and accepts logins. Raise if its boot has failed."""
        if self._running[name].poll() is not None:
            raise RuntimeError((self._folder / name / "console.log").read_text())
        return not self.here("ssh", "-oBatchMode=yes", name, "test ! -e /run/nologin").returncode

    def _link(self, name, state):
        subprocess.run([*self.network.on(name), "ip", "link", "set", "eth0", state], check=True)

    def _cgroups(self, name):
        return [top / f"{self._tag}-{name}" for top in _hierarchies() if top.exists()]
