"""The commands `plan`, `simulate` and `init`."""

from pathlib import Path
from typing import Annotated

import typer

from hgc_fl.cli.options import FleetFile, Json, Overrides, print_json, say, with_settings
from hgc_fl.errors import InputError

ModelMb = Annotated[
    float | None,
    typer.Option(
        metavar="MB",
        help="The model's size, for links with rates; by default the task's.",
    ),
]


@with_settings
def plan(
    overrides: Overrides, fleet_file: FleetFile, model_mb: ModelMb = None, json: Json = False
) -> None:
    """Show the plan, and why it was chosen.

    \b
    Example:
      hgc-fl plan fleet.toml --scheme jncss
    """
    from hgc_fl.cli.tables import explain, load_timed, show_plan

    fleet = load_timed(fleet_file, overrides)
    document = explain(fleet, model_mb)
    if json:
        print_json(document)
    else:
        show_plan(document)


@with_settings
def simulate(
    overrides: Overrides,
    fleet_file: FleetFile,
    train: Annotated[
        bool, typer.Option("--train", help="Also train, with every scheme or with --scheme.")
    ] = False,
    model_mb: ModelMb = None,
    json: Json = False,
) -> None:
    """Compare all schemes on a virtual clock.

    \b
    Examples:
      hgc-fl simulate fleet.toml
      hgc-fl simulate fleet.toml --train --rounds 100
    """
    from hgc_fl.cli.tables import load_timed, show_comparison, simulated

    fleet = load_timed(fleet_file, overrides)
    only = fleet.coding.scheme if overrides["scheme"] else None
    document = simulated(fleet, train, only, model_mb)
    if json:
        print_json(document)
    else:
        show_comparison(document)


def init(
    fleet_file: Annotated[Path, typer.Argument(metavar="[FLEET]")] = Path("fleet.toml"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    json: Json = False,
) -> None:
    """Write a commented fleet file to start from.

    \b
    Example:
      hgc-fl init fleet.toml
    """
    from hgc_fl.fleet.reading import starter_text

    if fleet_file.exists() and (not overwrite or fleet_file.is_dir()):
        raise InputError(f"{fleet_file} exists already; choose another name, or add --overwrite")
    fleet_file.parent.mkdir(parents=True, exist_ok=True)
    fleet_file.write_text(starter_text(), encoding="utf-8")
    say(f"wrote {fleet_file}; try `hgc-fl plan {fleet_file}` or `hgc-fl emulate {fleet_file}`")
    if json:
        print_json({"fleet": str(fleet_file)})
