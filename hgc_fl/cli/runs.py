"""The commands `emulate`, `serve` and `report`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hgc_fl.cli.hangup import outlive_terminal
from hgc_fl.cli.help import FLOWER, RUN_FOLDER, STRAGGLERS
from hgc_fl.cli.options import (
    App,
    ClientFlag,
    Json,
    Kit,
    Overrides,
    ServerFlag,
    option,
    print_json,
    say,
    with_settings,
)
from hgc_fl.errors import InputError

Out = Annotated[
    Path | None,
    option(
        "Where the model, logs and report go. By default a new folder in runs/.",
        metavar="DIR",
        under=RUN_FOLDER,
    ),
]
Resume = Annotated[
    bool, option("Continue from the checkpoint in --out.", "--resume", under=RUN_FOLDER)
]
Overwrite = Annotated[
    bool, option("Replace the run that is in --out.", "--overwrite", under=RUN_FOLDER)
]
TensorBoard = Annotated[
    bool, option("Also write event files for TensorBoard.", "--tensorboard", under=RUN_FOLDER)
]
ColdStart = Annotated[
    bool,
    option(
        "Make the first plan without the fleet file's timings or earlier measurements.",
        "--cold-start",
        under=STRAGGLERS,
    ),
]
RunConfig = Annotated[
    list[str] | None,
    option(
        "Override the app's run config, as in `flwr run`.",
        "--run-config",
        "-c",
        metavar="'KEY=VALUE ...'",
        under=FLOWER,
    ),
]


def run_folder(out: Path | None, resume: bool) -> Path:
    """Return `out`, or else a new folder in `runs/` that is named after the current time."""
    if resume and not out:
        raise InputError("--resume needs the run folder; add --out DIR")
    return out or Path("runs") / time.strftime("%Y%m%d-%H%M%S")


@with_settings
def emulate(
    overrides: Overrides,
    fleet_file: Annotated[Path | None, typer.Argument(metavar="[FLEET]")] = None,
    out: Out = None,
    app: App = None,
    server: ServerFlag = None,
    client: ClientFlag = None,
    run_config: RunConfig = None,
    delay_scale: Annotated[
        float, option("Multiply the emulated delays by X; 0 turns them off.", metavar="X")
    ] = 1.0,
    cold_start: ColdStart = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    tensorboard: TensorBoard = False,
    json: Json = False,
) -> None:
    """Train on an emulated fleet, with a local process for each device.

    FLEET is a fleet file, by default a small built-in one. Flags override its keys. With --app
    this runs a Flower app, and without it gradient training of --task on --dataset.

    \b
    Examples:
      hgc-fl emulate --out runs/first
      hgc-fl emulate fleet.toml --app my-flower-app --out runs/app
    """
    out = run_folder(out, resume)
    outlive_terminal(out)
    from hgc_fl import launch
    from hgc_fl.cli.training import TrainingCommand
    from hgc_fl.fleet import load_fleet
    from hgc_fl.projects import read_app

    fleet = load_fleet(fleet_file, {**overrides, "rounds": None})
    options = launch.Options(out, resume, overwrite, cold_start, tensorboard=tensorboard)
    if not app and (server or client):
        raise InputError("--server and --client name scripts in a folder; add --app DIR")
    project = read_app(app, server, client or ()) if app else None
    with launch.importing_ahead(fleet, project) as early:
        command = TrainingCommand(
            fleet, options, project, run_config or [], overrides, emulated=True
        )
        session = launch.emulated(command.fleet, command.work, command.options, delay_scale, early)
        command.run(session, json)


@with_settings
def serve(
    overrides: Overrides,
    kit: Kit,
    out: Out = None,
    app: App = None,
    run_config: RunConfig = None,
    wait: Annotated[
        float, option("Seconds to wait for the devices to connect.", metavar="S", min=0)
    ] = 120,
    cold_start: ColdStart = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    tensorboard: TensorBoard = False,
    json: Json = False,
) -> None:
    """Run the server, and train on the deployed devices.

    KIT is the server's kit, which `deploy` or `provision` wrote. Flags override the keys of the
    fleet file in it.

    \b
    Example:
      hgc-fl serve kits/server --out runs/real
    """
    out = run_folder(out, resume)
    outlive_terminal(out)
    from hgc_fl import launch
    from hgc_fl.cli.training import serve_kit
    from hgc_fl.projects import read_app
    from hgc_fl.provisioning.server_kit import ServerKit

    opened = ServerKit.open(kit, {**overrides, "rounds": None})
    source = app or opened.app
    project = read_app(source, *opened.scripts) if source else None
    changed = opened.changes(project.folder if app and project else None)
    options = launch.Options(out, resume, overwrite, cold_start, wait, tensorboard=tensorboard)
    serve_kit(opened, project, changed, options, run_config or [], overrides, json)


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...")],
    out: Annotated[
        Path | None,
        option(
            "Page to write. By default DIR/report.html, or comparison.html for several runs.",
            metavar="FILE",
        ),
    ] = None,
    target: Annotated[
        str | None,
        option(
            "Give each run's time and bytes to this accuracy, or to a metric, as in rmse=45.",
            metavar="X|NAME=X",
        ),
    ] = None,
    export: Annotated[
        Path | None, option("Also write the tables as CSV and the charts as SVG.", metavar="DIR")
    ] = None,
    json: Json = False,
) -> None:
    """Write the HTML report of a run, or compare several runs.

    Each DIR is a run folder: the --out of `emulate`, `serve` or `simulate --train`.

    \b
    Examples:
      hgc-fl report runs/auto runs/uncoded
      hgc-fl report runs/* --target 0.9 --export figures
    """
    from hgc_fl.cli.comparison import comparison_lines
    from hgc_fl.records.goal import Goal
    from hgc_fl.records.history import History
    from hgc_fl.report import export as exporting
    from hgc_fl.report.comparing import TO_TARGET, differences, figures_of, seed_groups
    from hgc_fl.report.page import by_name, write_report

    goal = None if target is None else Goal.parse(target)
    histories = [History.read(folder) for folder in folders]
    if goal:
        goal.require_in(*histories)
    if export and export.exists() and not export.is_dir():
        raise InputError(f"{export} is a file; give --export a folder")
    page = out or (folders[0] / "report.html" if len(folders) == 1 else Path("comparison.html"))
    page = page / "report.html" if page.is_dir() else page
    page.parent.mkdir(parents=True, exist_ok=True)
    runs, images = by_name(histories), write_report(histories, page, goal)
    if export:
        exporting.export(runs, goal, images, export)
    say(f"wrote {page}" + (f", and the tables and charts in {export}" if export else ""))
    if json:
        summaries = [history.summary() for history in histories]
        if goal:
            for summary, history in zip(summaries, histories, strict=True):
                summary |= {k: v for k, v in figures_of(history, goal).items() if k in TO_TARGET}
        document = {"report": str(page), "runs": summaries, "differences": differences(runs)}
        print_json({**document, "over_seeds": [asdict(g) for g in seed_groups(runs, goal)]})
    elif goal or len(runs) > 1:
        print(*comparison_lines(runs, goal), sep="\n")
