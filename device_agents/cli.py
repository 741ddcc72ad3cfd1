"""The agent's command line: `python3 agent.pyz COMMAND`, or `hgc-agent COMMAND`."""

from __future__ import annotations

import argparse
import io
import json
import logging
import os
import signal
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


def _predict(program: Path) -> None:
    """Print predictions with the published model. It reads none of the kit's secrets."""
    parser = argparse.ArgumentParser(
        prog=f"{program.name} predict",
        description="Predicts with the model that was last published to this device.",
    )
    parser.add_argument("file", type=Path, help="a table or an .npz, like those of training")
    parser.add_argument(
        "kit",
        nargs="?",
        type=Path,
        help="the kit's folder (default: that of agent.pyz, the current one, or the installed one)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of CSV")
    parser.add_argument("--code", type=Path, help="the folder of your own task, if not the kit's")
    words = sys.argv[1:]
    words.remove("predict")
    arguments = parser.parse_intermixed_args(words)
    try:
        from device_agents.predicting.output import print_predictions
        from device_agents.predicting.predictor import INSTALLED_KITS, published_in
        from device_agents.predicting.saved import ModelError
        from device_agents.shards.readers import DataError
    except ImportError as error:
        parser.exit(1, f"error: {error}; install NumPy, or use the Python that the agent runs on\n")
    kits = [program.parent] if program.suffix == ".pyz" else [Path.cwd(), *INSTALLED_KITS]
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        model = published_in([arguments.kit] if arguments.kit else kits)
        print_predictions(model, arguments.file, arguments.json, arguments.code)
    except (DataError, ModelError) as error:
        parser.exit(2, f"error: {error}\n")


def main() -> None:
    """Run the agent of a kit, print the doctor's report on its device, or predict."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    program = Path(sys.argv[0])
    if next((word for word in sys.argv[1:] if word != "--json"), "") == "predict":
        _predict(program)
        return
    parser = argparse.ArgumentParser(
        description="Runs or checks one worker or gateway of an hgc-fl fleet.",
        epilog="Example: python3 agent.pyz doctor",
    )
    parser.add_argument("--version", action="version", version=f"hgc-fl {__version__}")
    parser.add_argument(
        "command",
        choices=("run", "doctor", "predict"),
        help="run: take part in training until stopped; doctor: check this device; "
        "predict FILE: use the published model",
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
