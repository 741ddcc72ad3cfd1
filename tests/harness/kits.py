"""Provisions a fleet, and starts devices from their kits as an operator would."""

import re
import subprocess
import sys

from broker.process import free_port
from tests.harness.runs import HGC_FL, started


def on_loopback(text):
    """Return a fleet file with every broker on a free loopback port."""
    text = re.sub(r"(?m)^host = .*\n", "", text)
    site = '[[gateway]]\nhost = "127.0.0.1"\nport = {}'
    text = re.sub(r"(?m)^ *\[\[gateway]]", lambda _: site.format(free_port()), text)
    network = f'[network]\nserver-host = "127.0.0.1"\nport = {free_port()}\n'
    return text.replace("[network]\n", network) if "[network]" in text else network + text


def provision(fleet_file, kits, *flags):
    """Run `hgc-fl provision` into the folder `kits`."""
    command = [*HGC_FL, "provision", fleet_file, "--out", kits, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)


def kit_of(kits, device):
    """Return the folder of a device's kit."""
    return kits / (device if "/" in device else f"{device}/gateway")


def start_device(kits, device, python=sys.executable, prefix=()):
    """Return a context in which the device runs from its kit's `start.sh`.

    `prefix` is a command that runs the script, such as one that enters a network namespace.
    """
    kit, env = kit_of(kits, device), {"PYTHON": str(python), "OPENBLAS_NUM_THREADS": "1"}
    return started([*prefix, kit / "start.sh"], kit / "output.log", env)
