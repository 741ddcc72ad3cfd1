"""The commands that use a trained model: `predict` and `publish`."""

import signal
from pathlib import Path
from typing import Annotated, Any

import typer

from hgc_fl.cli.devices.kits import SERVER_KIT, Wait
from hgc_fl.cli.options import Json, Kit, option, print_json, say
from hgc_fl.errors import InputError, RunError

RunFolder = Annotated[Path, typer.Argument(metavar="RUN")]


def predict(
    run: RunFolder,
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    code: Annotated[
        Path | None, option("Folder of your own task, if it has moved.", metavar="DIR")
    ] = None,
    json: Json = False,
) -> None:
    """Predict with a run's model for each row of a file, or each window.

    RUN is a run folder. FILE is a table or an .npz, which is read as the training data was, and
    needs the label only if that is an input too. The predictions are printed as CSV.

    \b
    Example:
      hgc-fl predict runs/real today.csv
    """
    from device_agents.predicting.output import print_predictions
    from device_agents.predicting.saved import ModelError
    from device_agents.shards.readers import DataError

    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        print_predictions(run, file, json, code)
    except (DataError, ModelError) as error:
        raise InputError(str(error)) from error


def publish(run: RunFolder, kit: Kit = SERVER_KIT, wait: Wait = 15, json: Json = False) -> None:
    """Put a run's model on every device, for `hgc-agent predict`.

    RUN is a run folder, and KIT the server's kit, by default kits/server. It ends when the devices
    that are up have the model. Publish an earlier run to roll back.

    \b
    Example:
      hgc-fl publish runs/real kits/server
    """
    from device_agents.protocol.names import list_devices
    from hgc_fl.provisioning import publishing
    from hgc_fl.provisioning.server_kit import ServerKit

    document = publishing.publish(run, ServerKit.open(kit), wait, say)
    if json:
        print_json(document)
    for line in _outcome(document):
        say(line)
    devices = document["devices"]
    if failed := [device["name"] for device in devices if device["state"] == "failed"]:
        raise RunError(f"the model has not reached {list_devices(failed)}; the lines above say why")
    if all(device["state"] == "down" for device in devices):
        raise RunError("no device has answered; run `hgc-fl doctor`")


def _outcome(document: dict[str, Any]) -> list[str]:
    """Say which devices have a model that was published, and when the others will."""
    from device_agents.protocol.names import gateway_of, is_worker, list_devices
    from device_agents.wording import plural
    from hgc_fl.records.lines import printable

    model, devices = document["model"], document["devices"]
    count = sum(device["state"] == "has it" for device in devices)
    lines = [
        f"Published {model['run']} ({model['id']}), the model after round {model['round']}, to "
        f"{count} of {plural(len(devices), 'device')}."
    ]
    down = [device["name"] for device in devices if device["state"] == "down"]
    if workers := [device for device in down if gateway_of(device) not in down]:
        lines.append(
            f"Down: {list_devices(workers)}. A worker gets it from its gateway when it returns."
        )
    if gateways := [device for device in down if not is_worker(device)]:
        lines.append(
            f"Silent: {list_devices(gateways)}. A site that returns gets it at the next `hgc-fl "
            "status`, `serve` or `publish`."
        )
    lines += [f"{device['name']}: {device['error']}" for device in devices if "error" in device]
    return list(map(printable, lines))
