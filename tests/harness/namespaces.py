"""Hosts as network namespaces on switches. Nothing outside them is touched. It needs root."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack


def _run(*command, text=None):
    done = subprocess.run(
        command, input=text, stdout=subprocess.PIPE, text=True, check=True, timeout=30
    )
    return done.stdout


def available():
    """Say whether this process can make network namespaces, and has the tools for them."""
    tools = all(map(shutil.which, ("ip", "tc", "nft", "unshare")))
    return tools and os.geteuid() == 0 and not subprocess.call(["unshare", "--net", "true"])


class Network(ExitStack):
    """A context in which each host has a network namespace, with `hosts` on one switch.

    `sites` maps some of the hosts to further hosts, which lie behind them. Such a gateway has the
    interfaces `eth0`, its uplink, and `site0`, and routes between them. Its entry in `addresses` is
    that of `site0`.
    """

    def __init__(self, hosts, sites=None):
        super().__init__()
        self._sites = sites or {}
        self._interfaces = [(host, "eth0", 0, n) for n, host in enumerate(hosts, 1)]
        for switch, (gateway, workers) in enumerate(self._sites.items(), 1):
            self._interfaces.append((gateway, "site0", switch, 1))
            self._interfaces += [(w, "eth0", switch, n) for n, w in enumerate(workers, 2)]
        self._owned = {}
        for host, _, switch, number in self._interfaces:
            self._owned.setdefault(host, []).append(f"10.77.{switch}.{number}")
        self.addresses = {host: owned[-1] for host, owned in self._owned.items()}
        self._switch = f"hgc-{secrets.token_hex(3)}"
        self._names = {host: f"{self._switch}-{n}" for n, host in enumerate(self._owned, 1)}

    def __enter__(self):
        with ExitStack() as stack:
            for name in (self._switch, *self._names.values()):
                _run("ip", "netns", "add", name)
                stack.callback(_run, "ip", "netns", "delete", name)
            for name, lines in self._setup().items():
                _run("ip", "-n", name, "-batch", "-", text="\n".join(lines))
            for gateway in self._sites:
                _run(*self.on(gateway), "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
            self.enter_context(stack.pop_all())
        return self

    def _setup(self):
        """Return the commands of `ip` for each namespace, the switches' first."""
        switches = [f"link add bridge{n} up type bridge" for n in range(len(self._sites) + 1)]
        setup = {self._switch: switches} | {n: ["link set lo up"] for n in self._names.values()}
        for port, (host, interface, switch, number) in enumerate(self._interfaces):
            name = self._names[host]
            switches.append(f"link add port{port} type veth peer name {interface} netns {name}")
            switches.append(f"link set port{port} master bridge{switch} up")
            # Without this limit, a model would cross as one packet and not as twenty.
            setup[name].append(f"link set {interface} gso_max_segs 1 up")
            setup[name].append(f"address add 10.77.{switch}.{number}/24 dev {interface}")
        for switch, (gateway, workers) in enumerate(self._sites.items(), 1):
            for host, name in self._names.items():
                if host in workers:
                    setup[name].append(f"route add default via {self.addresses[gateway]}")
                elif host != gateway and self._owned[host][0].startswith("10.77.0."):
                    via = self._owned[gateway][0]
                    setup[name].append(f"route add 10.77.{switch}.0/24 via {via}")
        return setup

    def on(self, host):
        """Return the prefix that runs a command on `host`."""
        return ("ip", "netns", "exec", self._names[host])

    def limit(self, host, mbit, interface="eth0"):
        """Let an interface carry that rate in each direction, behind a queue of 50 ms."""
        port = [entry[:2] for entry in self._interfaces].index((host, interface))
        bucket = ("root", "tbf", "rate", f"{mbit}mbit", "burst", "32kb", "latency", "50ms")
        for name, device in ((self._names[host], interface), (self._switch, f"port{port}")):
            _run("tc", "-n", name, "qdisc", "replace", "dev", device, *bucket)

    def carried(self, host, interface="eth0"):
        """Return the bytes that an interface has received and sent, as the kernel counts them."""
        command = ("ip", "-n", self._names[host], "-s", "-j", "link", "show", interface)
        counts = json.loads(_run(*command))[0]["stats64"]
        return counts["rx"]["bytes"], counts["tx"]["bytes"]

    def lose(self, one, other, percent):
        """Drop that share of the packets between two hosts, in both directions."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        for here, there in ((one, other), (other, one)):
            rule = f"ip saddr {{ {', '.join(self._owned[there])} }} {chance} counter drop"
            chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
            table = f"table ip {self._table(there)} {{\n{chain}\n}}\n"
            _run(*self.on(here), "nft", "-f", "-", text=table)

    def restore(self, one, other):
        """Undo `lose` between two hosts."""
        for here, there in ((one, other), (other, one)):
            _run(*self.on(here), "nft", "delete", "table", "ip", self._table(there))

    def _table(self, host):
        """Return the name of the nftables table that drops packets from `host`."""
        return self._names[host].replace("-", "_")
