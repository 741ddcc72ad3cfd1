"""The commands `emulate`, `serve` and `report`."""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from hgc_fl.cli.hangup import outlive_terminal
from hgc_fl.cli.options import (
    App,
    ClientFlag,
    Json,
    Kit,
    Overrides,
    ServerFlag,
    print_json,
    say,
    with_settings,
)
from hgc_fl.errors import InputError

Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder. By default a new one in runs/.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on from the checkpoint in the run folder.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run in the run folder.")]
ColdStart = Annotated[
    bool, typer.Option("--cold-start", help="Hide the fleet file's timings from the first plan.")
]
TensorBoard = Annotated[
    bool, typer.Option("--tensorboard", help="Also write TensorBoard's events into the run folder.")
]
RunConfig = Annotated[
    list[str] | None,
    typer.Option("--run-config", "-c", metavar="'KEY=VALUE ...'", help="As for `flwr run`."),
]


def _run_folder(out: Path | None, resume: bool) -> Path:
    if resume and not out:
        raise InputError("--resume needs the run folder; add --out DIR")
    return out or Path("runs") / time.strftime("%Y%m%d-%H%M%S")


@with_settings
def emulate(
    overrides: Overrides,
    fleet_file: Annotated[
        Path | None, typer.Argument(metavar="[FLEET]", help="By default a small built-in fleet.")
    ] = None,
    out: Out = None,
    app: App = None,
    server: ServerFlag = None,
    client: ClientFlag = None,
    run_config: RunConfig = None,
    delay_scale: Annotated[
        float, typer.Option(metavar="X", help="Multiply the emulated delays; 0 turns them off.")
    ] = 1.0,
    cold_start: ColdStart = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    tensorboard: TensorBoard = False,
    json: Json = False,
) -> None:
    """Train on local processes, one for each device.

    \b
    Examples:
      hgc-fl emulate --out runs/first
      hgc-fl emulate fleet.toml --app my-flower-app --out runs/app
    """
    out = _run_folder(out, resume)
    outlive_terminal(out)
    from hgc_fl import launch
    from hgc_fl.cli.training import Command
    from hgc_fl.fleet import load_fleet
    from hgc_fl.projects import read_app

    fleet = load_fleet(fleet_file, {**overrides, "rounds": None})
    options = launch.Options(out, resume, overwrite, cold_start, tensorboard=tensorboard)
    if not app and (server or client):
        raise InputError("--server and --client name scripts in a folder; add --app DIR")
    project = read_app(app, server, client) if app else None
    command = Command(fleet, options, project, run_config or [], overrides, emulated=True)
    command.run(launch.emulated(command.fleet, command.work, command.options, delay_scale), json)


@with_settings
def serve(
    overrides: Overrides,
    kit: Kit,
    out: Out = None,
    app: App = None,
    run_config: RunConfig = None,
    wait: Annotated[
        float, typer.Option(metavar="S", min=0, help="How long to wait for the fleet.")
    ] = 120,
    cold_start: ColdStart = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    tensorboard: TensorBoard = False,
    json: Json = False,
) -> None:
    """Train on real devices.

    \b
    Example:
      hgc-fl serve kits/server --out runs/real
    """
    out = _run_folder(out, resume)
    outlive_terminal(out)
    from device_agents.kit.manifest import some
    from hgc_fl import launch
    from hgc_fl.cli.training import Command
    from hgc_fl.projects import read_app
    from hgc_fl.provisioning.server_kit import ServerKit

    opened = ServerKit.open(kit, {**overrides, "rounds": None})
    source = app or opened.app
    project = read_app(source, *opened.scripts) if source else None
    if changed := opened.changes(project.folder if app and project else None):
        say(
            f"warning: the source has changed since it was provisioned ({some(changed)}), and the "
            "fleet runs its kits' copy; deploy or provision again"
        )
    options = launch.Options(out, resume, overwrite, cold_start, wait, tensorboard=tensorboard)
    command = Command(opened.fleet, options, project, run_config or [], overrides)
    opened = replace(opened, folder=opened.folder.absolute(), fleet=command.fleet)
    command.run(launch.deployed(opened, command.problem, command.options), json)


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default DIR/report.html, or comparison.html."),
    ] = None,
    json: Json = False,
) -> None:
    """Write the report of a run, or compare several.

    \b
    Example:
      hgc-fl report runs/auto runs/uncoded
    """
    from hgc_fl.records.history import History
    from hgc_fl.report.comparing import differences, repeats
    from hgc_fl.report.page import by_name, write_report

    histories = [History.read(folder) for folder in folders]
    page = out or (folders[0] / "report.html" if len(folders) == 1 else Path("comparison.html"))
    page = page / "report.html" if page.is_dir() else page
    page.parent.mkdir(parents=True, exist_ok=True)
    write_report(histories, page)
    say(f"wrote {page}")
    if json:
        runs = by_name(histories)
        document = {"report": str(page), "runs": [history.summary() for history in histories]}
        over_seeds = [asdict(group) for group in repeats(runs)]
        print_json({**document, "differences": differences(runs), "over_seeds": over_seeds})
