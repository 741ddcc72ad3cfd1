"""The agent's command line: `python3 agent.pyz run|doctor`, or `hgc-agent run|doctor KIT`."""

from __future__ import annotations

import argparse
import io
import json
import logging
import os
import socket
import sys
from dataclasses import asdict
from pathlib import Path

from device_agents.kit.storage import KitError, read_kit
from device_agents.version import __version__


def _notify_systemd() -> None:
    """Tell systemd that the agent is ready, if systemd started it. `install.sh` waits for that."""
    if address := os.environ.pop("NOTIFY_SOCKET", ""):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)


def main() -> None:
    """Run the agent of a kit, or check its device and print the doctor's report."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    program = Path(sys.argv[0])
    parser = argparse.ArgumentParser(
        description="Runs or checks one worker or gateway of an hgc-fl fleet.",
        epilog="Example: python3 agent.pyz doctor",
    )
    parser.add_argument("--version", action="version", version=f"hgc-fl {__version__}")
    parser.add_argument(
        "command",
        choices=("run", "doctor"),
        help="run: take part in training until stopped; doctor: check this device",
    )
    home = program.parent if program.suffix == ".pyz" else Path()
    parser.add_argument(
        "kit",
        nargs="?",
        type=Path,
        default=home,
        help="the kit's folder (default: that of agent.pyz, or else the current one)",
    )
    parser.add_argument("--json", action="store_true", help="print the doctor's report as JSON")
    arguments = parser.parse_intermixed_args()
    try:
        settings = read_kit(arguments.kit)
    except KitError as error:
        parser.exit(2, f"error: {error}\n")

    if arguments.command == "doctor":
        from device_agents.doctor import examine

        report = examine(settings)
        print(json.dumps(asdict(report), indent=2) if arguments.json else "\n".join(report.lines()))
        sys.exit(0 if report.healthy else 1)

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        from device_agents.service import run

        _notify_systemd()
        run(settings)
    except (ImportError, OSError) as error:
        parser.exit(1, f"error: {error}; run this with `doctor` in place of `run` to see the fix\n")
