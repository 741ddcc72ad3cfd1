"""The commands `plan`, `simulate` and `init`."""

from pathlib import Path
from typing import Annotated

import typer

from hgc_fl.cli.options import FleetFile, Json, Overrides, option, print_json, say, with_settings
from hgc_fl.errors import InputError

ModelMb = Annotated[
    float | None,
    option(
        "Size of the model, which matters on links with mbit or site-mbit. By default that of the "
        "task's model.",
        metavar="MB",
    ),
]


@with_settings
def plan(
    overrides: Overrides, fleet_file: FleetFile, model_mb: ModelMb = None, json: Json = False
) -> None:
    """Show which device holds and computes which shard, and why.

    FLEET is a fleet file. Round times are predicted from its timings, and nothing is run.

    \b
    Example:
      hgc-fl plan fleet.toml --scheme jncss
    """
    from hgc_fl.cli.predictions import load_for_prediction, plan_document
    from hgc_fl.cli.tables import show_plan

    fleet = load_for_prediction(fleet_file, overrides)
    document = plan_document(fleet, model_mb)
    if json:
        print_json(document)
    else:
        show_plan(document)


@with_settings
def simulate(
    overrides: Overrides,
    fleet_file: FleetFile,
    train: Annotated[
        bool, option("Also train the model, under every scheme or only --scheme.", "--train")
    ] = False,
    out: Annotated[
        Path | None,
        option("With --train, write a run folder for --scheme, or one for each.", metavar="DIR"),
    ] = None,
    overwrite: Annotated[
        bool, option("Replace the runs that are in --out.", "--overwrite")
    ] = False,
    model_mb: ModelMb = None,
    json: Json = False,
) -> None:
    """Compare the round times of all schemes, on a virtual clock.

    FLEET is a fleet file. Delays are drawn from its timings, and no device is started. --train
    also follows its events, its traces and its quorum.

    \b
    Examples:
      hgc-fl simulate fleet.toml
      hgc-fl simulate fleet.toml --train --rounds 100
    """
    from hgc_fl.cli.predictions import comparison_document, load_for_prediction, model_size
    from hgc_fl.cli.tables import show_comparison

    if out and not train:
        raise InputError("--out is for the runs of --train; add that")
    fleet = load_for_prediction(fleet_file, overrides, train)
    size = model_size(fleet, model_mb)
    document = comparison_document(fleet, size)
    if train:
        from hgc_fl.cli.simulated_training import with_training

        only = fleet.coding.scheme if overrides["scheme"] else None
        document = with_training(document, fleet, only, size, out, overwrite)
    if json:
        print_json(document)
    else:
        show_comparison(document)


def init(
    fleet_file: Annotated[Path, typer.Argument(metavar="[FLEET]")] = Path("fleet.toml"),
    overwrite: Annotated[bool, option("Replace the file if it exists.", "--overwrite")] = False,
    json: Json = False,
) -> None:
    """Write a commented fleet file to start from.

    FLEET is the file to write, by default fleet.toml.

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
