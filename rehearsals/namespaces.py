"""Hosts as network namespaces on one switch. Nothing outside them is touched. It needs root."""

import secrets
import subprocess
from contextlib import ExitStack


def _run(*command, text=None):
    subprocess.run(command, input=text, text=True, check=True, timeout=30)


class Network(ExitStack):
    def __init__(self, hosts):
        super().__init__()
        self.addresses = {host: f"10.77.0.{number}" for number, host in enumerate(hosts, 1)}
        self._switch = f"hgc-{secrets.token_hex(3)}"
        self._names = {host: f"{self._switch}-{number}" for number, host in enumerate(hosts, 1)}

    def __enter__(self):
        with ExitStack() as stack:
            for name in (self._switch, *self._names.values()):
                _run("ip", "netns", "add", name)
                stack.callback(_run, "ip", "netns", "delete", name)
            switch = ["link add bridge0 up type bridge"]
            for number, name in enumerate(self._names.values()):
                switch.append(f"link add port{number} type veth peer name eth0 netns {name}")
                switch.append(f"link set port{number} master bridge0 up")
            _run("ip", "-n", self._switch, "-batch", "-", text="\n".join(switch))
            for host, name in self._names.items():
                # Without this limit, a model would cross as one packet and not as twenty.
                setup = ["link set lo up", "link set eth0 gso_max_segs 1 up"]
                setup.append(f"address add {self.addresses[host]}/24 dev eth0")
                _run("ip", "-n", name, "-batch", "-", text="\n".join(setup))
            self.enter_context(stack.pop_all())
        return self

    def on(self, host):
        """Return the prefix that runs a command on `host`."""
        return ("ip", "netns", "exec", self._names[host])

    def lose(self, one, other, percent):
        """Drop that share of the packets between two hosts, in both directions."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        for here, there in ((one, other), (other, one)):
            rule = f"ip saddr {self.addresses[there]} {chance} counter drop"
            chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
            table = f"table ip {self._table(there)} {{\n{chain}\n}}\n"
            _run(*self.on(here), "nft", "-f", "-", text=table)

    def restore(self, one, other):
        for here, there in ((one, other), (other, one)):
            _run(*self.on(here), "nft", "delete", "table", "ip", self._table(there))

    def _table(self, host):
        return self._names[host].replace("-", "_")
