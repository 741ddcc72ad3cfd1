"""The commands `provision` and `doctor`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hgc_fl.cli.options import App, FleetFile, Json, Kit, Overrides, print_json, say, with_settings


@with_settings
def provision(
    overrides: Overrides,
    fleet_file: FleetFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder of the kits.")] = Path(
        "kits"
    ),
    app: App = None,
    include: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="A further module that the task imports."),
    ] = None,
    supernodes: Annotated[
        bool, typer.Option("--supernodes", help="The gateways are reached through `flwr run`.")
    ] = False,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Plain MQTT, with no TLS and no access lists.")
    ] = False,
    json: Json = False,
) -> None:
    """Write a kit for the server and for every device.

    \b
    Example:
      hgc-fl provision fleet.toml --out kits
    """
    from hgc_fl.fleet import load_fleet
    from hgc_fl.launch import read_app
    from hgc_fl.provisioning import kits

    fleet = load_fleet(fleet_file, overrides)
    project = read_app(app) if app else None
    choices = kits.Choices(insecure, supernodes, project, tuple(include or ()))
    done = kits.provision(fleet, out, choices)
    for note in done.notes:
        say(f"note: {note}")
    say(
        f"Wrote {len(done.kits)} kits to {out}. Next:\n"
        f"  1. Copy to each board its folder: {out}/GATEWAY/gateway or {out}/GATEWAY/WORKER.\n"
        "  2. In each, run `sudo ./install.sh`, or `./start.sh` to try it in the foreground."
    )
    if supernodes:
        say("""  3. Start each gateway's SuperNode with --node-config 'kit="KIT"', and flwr run.""")
    else:
        say(f"  3. Here, run `hgc-fl doctor {out}/server`, and then `hgc-fl serve {out}/server`.")
    if json:
        print_json(
            {"kits": {name: str(path) for name, path in done.kits.items()}, "notes": done.notes}
        )


def doctor(
    kit: Kit,
    wait: Annotated[
        float, typer.Option(metavar="S", min=0, help="How long to wait for silent devices.")
    ] = 15,
    json: Json = False,
) -> None:
    """Check the whole fleet from the server.

    \b
    Example:
      hgc-fl doctor kits/server
    """
    from hgc_fl.provisioning.checkup import check_fleet
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.records.lines import printable

    reports = check_fleet(ServerKit.open(kit), wait, say)
    healthy = all(report.healthy for report in reports)
    if json:
        print_json({"healthy": healthy, "devices": [asdict(report) for report in reports]})
    else:
        print("\n".join(printable(line) for r in reports for line in r.lines(passed=False)))
    raise typer.Exit(0 if healthy else 1)
