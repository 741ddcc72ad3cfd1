"""Arguments and options that several commands have."""

import inspect
import json
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

FleetFile = Annotated[Path, typer.Argument(metavar="FLEET", help="A fleet file.")]
Kit = Annotated[Path, typer.Argument(metavar="KIT", help="The server's kit, from `provision`.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document on standard output.")]
App = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder of a Flower app.")]
ServerFlag = Annotated[
    str | None,
    typer.Option(metavar="'SCRIPT ...'", help="The script in --app that calls start_server."),
]
ClientFlag = Annotated[
    str | None,
    typer.Option(
        metavar="'SCRIPT ...'",
        help="The one that calls start_client, with {partition}, {n}, {partitions} or {data}.",
    ),
]

Overrides = dict[str, str | None]

SETTINGS = {
    "task": ("NAME", "logistic, cnn, or package.module:Name."),
    "dataset": (
        "NAME",
        "digits, mnist, fashion-mnist, cifar10, a .csv or .npz file, or a folder of images.",
    ),
    "data_dir": ("DIR", "Read the dataset from here, and download nothing."),
    "label": ("COLUMN", "A table's column to predict; by default the last."),
    "label_type": ("class|number", "Whether the labels are classes or amounts."),
    "features": ("A,B,...", "A table's input columns; one of text is a category."),
    "decimal": (".|,", "A table's decimal mark, if its numbers leave that open."),
    "missing": ("refuse|skip|mean", "What becomes of rows with gaps."),
    "missing_as": ("A,B,...", "More values that stand for a gap, such as -200."),
    "standardize": ("true|false", "Give each column mean 0 and deviation 1; default for tables."),
    "pixels": ("true|false", "Divide the samples by 255; default for uint8."),
    "image_size": ("N", "Resize a folder's images to N x N."),
    "shards": ("N", "The number of parts that the data is cut into."),
    "non_iid": ("1|2|3", "Give a shard all, at most five, or at most two classes."),
    "batch_size": ("N", "Samples for each shard and round; 0 is the whole shard."),
    "rounds": ("N", "The number of rounds."),
    "optimizer": ("NAME", "sgd, adam or adamw."),
    "learning_rate": ("X", "The step size."),
    "momentum": ("X", "For sgd, from 0 to below 1."),
    "weight_decay": ("X", "As in torch.optim."),
    "clip_norm": ("X", "Scale a larger gradient down to this norm."),
    "schedule": ("NAME", "constant, or cosine to let the learning rate fall to 0."),
    "warmup_rounds": ("N", "Rounds over which the learning rate rises at first."),
    "initial_model": ("FILE", "Start from these weights: .npz, .pt or .safetensors."),
    "seed": ("N", "Seeds the shards, the batches and the planner."),
    "evaluate_every": ("N", "Rounds between evaluations; 0 evaluates only the last."),
    "patience_s": ("S", "How long to wait when too few devices are left."),
    "min_coverage": ("X", "The least share of the devices' examples that a round may have."),
    "move_partitions": ("true|false", "false keeps an app's partitions on their boards."),
    "scheme": ("NAME", "auto, jncss, hgc, cgc-w, cgc-e, greedy (inexact) or uncoded."),
    "code": ("NAME", "roots, or repetition if copies of a shard may differ."),
    "gateway_stragglers": ("N", "The gateways that a fixed scheme does not wait for."),
    "worker_stragglers": ("N", "The same for the workers of each site."),
    "min_gateway_stragglers": ("N", "The gateways that auto and jncss must be able to lose."),
    "min_worker_stragglers": ("N", "The same for the workers of each site."),
    "replan_every": ("N", "Rounds between re-plans; 0 keeps the first plan."),
    "bits": ("8|16|32|64", "Fewer round what travels; 64 gives the same result whoever is late."),
}
"""The keys of `[training]` and `[coding]`. The fleet file's own rules check their values."""


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` a flag for each setting, and pass it their values as `overrides`."""
    signature = inspect.signature(command)
    parameters = [p for p in signature.parameters.values() if p.name != "overrides"]
    for name, (metavar, text) in SETTINGS.items():
        kind = Annotated[str | None, typer.Option(metavar=metavar, help=text)]
        only = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, only, default=None, annotation=kind))

    @wraps(command)
    def run(**arguments: Any) -> None:
        overrides = {name: arguments.pop(name) for name in SETTINGS}
        command(overrides=overrides, **arguments)

    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
