"""The `hgc-fl` command. Each command imports what it needs when it runs, so `--help` is quick."""

import atexit
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, NoReturn

import typer
import typer.core

from hgc_fl import InputError, RunError, __version__
from hgc_fl.cli import devices, models, planning, runs
from hgc_fl.cli.help import GroupedCommands, GroupedOptions
from hgc_fl.errors import failure_text
from hgc_fl.training.interrupts import Interrupts

_INTERRUPTED = 130
_ENVIRONMENT = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "OPENBLAS_NUM_THREADS": "1",  # The server's sums are too small to gain from threads.
}

typer.core.HAS_RICH = False  # Else plain help imports rich, only to escape its own brackets.
app = typer.Typer(
    cls=GroupedCommands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it on this machine": (runs.emulate, planning.init, planning.plan, planning.simulate),
    "Train on real devices": (devices.deploy, devices.provision, runs.serve),
    "Use a trained model": (models.publish, models.predict),
    "Inspect devices and runs": (devices.status, devices.doctor, devices.logs, runs.report),
}
for heading, commands in _COMMANDS.items():
    for command in commands:
        app.command(cls=GroupedOptions, rich_help_panel=heading)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hgc-fl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """hgc-fl is straggler-tolerant federated learning for Flower.

    It trains on edge devices, and finishes each round without waiting for slow or dead ones.
    `hgc-fl COMMAND --help` lists a command's options.

    \b
    Examples:
      hgc-fl emulate --out runs/first
      hgc-fl init fleet.toml
      hgc-fl plan fleet.toml
      hgc-fl simulate fleet.toml
      hgc-fl deploy fleet.toml
      hgc-fl provision fleet.toml --out kits
      hgc-fl status kits/server
      hgc-fl doctor kits/server
      hgc-fl logs fleet.toml lab/pi-1
      hgc-fl serve kits/server --out runs/real
      hgc-fl publish runs/real kits/server
      hgc-fl predict runs/real today.csv
      hgc-fl report runs/first runs/real
    """


def _restart_in_utf8() -> None:
    """Restart this process in UTF-8 mode if the locale is ASCII.

    Python could else not make a file with an accent in its name.
    """
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "PYTHONUTF8": "1"})


def main() -> None:
    """Run the command. Exit with 2 for bad input, 1 for a failed run, and 130 if interrupted."""
    _restart_in_utf8()
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    interrupts = Interrupts()
    interrupts.install()
    try:
        _run_command()
    except (SystemExit, KeyboardInterrupt) as ending:
        if interrupts.came and getattr(ending, "code", _INTERRUPTED) == _INTERRUPTED:
            _exit_at_once(_INTERRUPTED)
        raise


def _exit_at_once(status: int) -> NoReturn:
    """Clean up and end the process, without Python's own shutdown.

    That aborts if it finds a thread at work in a library such as torch, and a signal during it
    would kill the process.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with suppress(Exception):
        atexit._run_exitfuncs()
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


def _run_command() -> None:
    """Run the command, and turn an error into a message and an exit status."""
    try:
        app(prog_name="hgc-fl")
    except (InputError, RunError, OSError) as error:
        from hgc_fl.records.lines import printable

        lines = str(error).split("\n") if isinstance(error, InputError) else [failure_text(error)]
        print("error:", "\n".join(map(printable, lines)), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
