"""Arguments and options that several commands have, and the two ways in which commands print."""

import inspect
import json
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from hgc_fl.cli.help import FLOWER, GENERAL, MODEL, OPTIMIZER, SHARDS, STRAGGLERS, TABLES


def option(text: str, *names: str, under: str = GENERAL, **more: Any) -> Any:
    """Declare an option with the help `text`, listed under the heading `under`."""
    return typer.Option(*names, help=text, rich_help_panel=under, **more)


FleetFile = Annotated[Path, typer.Argument(metavar="FLEET")]
Kit = Annotated[Path, typer.Argument(metavar="KIT")]
Json = Annotated[bool, option("Print one JSON document on standard output.", "--json")]
App = Annotated[
    Path | None,
    option("Folder of the Flower app, or of the Flower scripts.", metavar="DIR", under=FLOWER),
]
ServerFlag = Annotated[
    str | None,
    option(
        "Script in --app that calls start_server, with its arguments.",
        metavar="'SCRIPT ...'",
        under=FLOWER,
    ),
]
ClientFlag = Annotated[
    list[str] | None,
    option(
        "Script in --app that calls start_client, with its arguments. In them, {partition}, {n}, "
        "{partitions} and {data} are filled in for each client. Or give it once for each.",
        metavar="'SCRIPT ...'",
        under=FLOWER,
    ),
]

Overrides = dict[str, str | None]
"""The value of each setting's flag, by field name. A flag that was not given is None."""

_SETTINGS_BY_HEADING = {
    FLOWER: {
        "move_partitions": (
            "true|false",
            "Whether a partition may run on another board. With false, no message runs twice.",
        ),
    },
    STRAGGLERS: {
        "scheme": (
            "NAME",
            "How plans are made: auto, jncss, or a fixed scheme: hgc, cgc-w, cgc-e, greedy "
            "(inexact) or uncoded.",
        ),
        "code": (
            "NAME",
            "Gradient code: roots, or repetition if the results of a shard's replicas may differ.",
        ),
        "gateway_stragglers": ("N", "Slow or dead gateways that a fixed scheme tolerates."),
        "worker_stragglers": (
            "N",
            "Slow or dead workers in each site that a fixed scheme tolerates.",
        ),
        "min_gateway_stragglers": ("N", "Lost gateways that auto and jncss must tolerate."),
        "min_worker_stragglers": (
            "N",
            "Lost workers in each site that auto and jncss must tolerate.",
        ),
        "replan_every": (
            "N",
            "Re-plan every N rounds; 0 keeps a plan while it can finish rounds.",
        ),
        "bits": (
            "8|16|32|64",
            "Quantize models and updates to 8 or 16 bits; 32 does not. With 64, the result is "
            "the same whichever devices are late.",
        ),
    },
    SHARDS: {
        "shards": ("N", "Number of data shards, or of a Flower app's partitions."),
        "seed": ("N", "Random seed for the shards, the batches and the planner."),
        "patience_s": ("S", "Seconds to wait for lost devices when too few are left for a round."),
        "min_coverage": (
            "X",
            "Smallest fraction of the devices' own examples that a round may use; below 1 allows "
            "partial rounds.",
        ),
        "quorum": (
            "X",
            "A round may end once this fraction of its examples has a fresh result; below 1, "
            "late devices' results are estimated.",
        ),
        "max_staleness": (
            "N",
            "With --quorum, the most rounds by which a late device's last result may be behind.",
        ),
    },
    MODEL: {
        "task": (
            "NAME",
            "Model and loss: logistic, linear, mlp, cnn, or your own package.module:Name.",
        ),
        "initial_model": ("FILE", "Start from these weights: .npz, .pt or .safetensors."),
        "dataset": (
            "NAME",
            "digits, mnist, fashion-mnist, cifar10, a .csv or .npz file, or a folder of images.",
        ),
        "data_dir": ("DIR", "Read the dataset from here, and download nothing."),
        "label_type": (
            "class|number|input",
            "Whether the labels are classes or regression targets, or are the inputs themselves.",
        ),
        "non_iid": (
            "1|2|3",
            "Label skew: a shard has all classes (1), at most five (2), or at most two (3).",
        ),
        "dirichlet": (
            "ALPHA",
            "Label skew from a Dirichlet distribution: the smaller, the more skewed.",
        ),
        "standardize": (
            "true|false",
            "Scale each column or channel to mean 0 and deviation 1; the default for tables.",
        ),
        "pixels": ("true|false", "Divide the samples by 255; the default for uint8."),
        "image_size": ("N", "Resize a folder's images to N x N pixels."),
    },
    TABLES: {
        "label": ("COLUMN", "Column to predict; by default the last."),
        "features": ("A,B,...", "Input columns. Columns of text are categorical."),
        "decimal": (".|,", "Decimal mark, if numbers like 1,234 are ambiguous."),
        "missing": (
            "refuse|skip|mean|previous",
            "On a missing value: stop with an error, skip its row, or fill in the mean or the "
            "reading before it.",
        ),
        "missing_as": ("A,B,...", "More values that count as missing, such as -200."),
        "window": ("N", "Make each sample of N consecutive rows."),
        "horizon": ("N", "Take a sample's label N rows after its window's last."),
        "test_fraction": ("X", "Keep this last fraction of each device's rows for testing."),
    },
    OPTIMIZER: {
        "rounds": ("N", "Number of rounds, each one step of the optimizer."),
        "batch_size": ("N", "Samples from each shard in a round; 0 is the whole shard."),
        "optimizer": ("NAME", "sgd, adam or adamw."),
        "learning_rate": (
            "X",
            "By default 0.1 for sgd and 0.001 for adam and adamw; linear and mlp use adam at 0.01.",
        ),
        "momentum": ("X", "Momentum of sgd, from 0 to below 1."),
        "weight_decay": ("X", "Weight decay, as in torch.optim."),
        "clip_norm": ("X", "Clip the gradient to this norm."),
        "schedule": ("NAME", "Learning rate schedule: constant, or cosine, which decays to 0."),
        "warmup_rounds": ("N", "Rounds of learning rate warm-up."),
        "evaluate_every": ("N", "Evaluate every N rounds; 0 evaluates only after the last."),
    },
}

SETTINGS = {
    name: option(text, metavar=metavar, under=heading)
    for heading, settings in _SETTINGS_BY_HEADING.items()
    for name, (metavar, text) in settings.items()
}
"""A flag for each key of `[training]` and `[coding]`. The fleet file's rules check its value."""


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` a flag for each setting, and pass it their values as `overrides`."""
    signature = inspect.signature(command)
    parameters = [p for p in signature.parameters.values() if p.name != "overrides"]
    for name, flag in SETTINGS.items():
        kind = Annotated[str | None, flag]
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
    """Print a message on standard error, which leaves standard output to tables and JSON."""
    print(text, file=sys.stderr, flush=True)
