"""The commands `provision` and `doctor`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hgc_fl.cli.options import (
    App,
    ClientFlag,
    FleetFile,
    Json,
    Kit,
    Overrides,
    ServerFlag,
    print_json,
    say,
    with_settings,
)
from hgc_fl.errors import InputError

if TYPE_CHECKING:
    from device_agents.doctor.report import Report
    from hgc_fl.fleet import Fleet
    from hgc_fl.provisioning.kits import Choices, Provisioned

FLEET, SERVER_KIT = Path("fleet.toml"), Path("kits/server")
"""The defaults, with which a command that a message advises runs as it is printed."""

Kits = Annotated[Path, typer.Option(metavar="DIR", help="The folder of the kits.")]
Include = Annotated[
    list[Path] | None,
    typer.Option(metavar="PATH", help="A module that the task imports, or a requirements.txt."),
]
Forget = Annotated[
    bool,
    typer.Option("--forget", help="Drop the --app, scripts and --include that the kits remember."),
]
SuperNodes = Annotated[
    bool, typer.Option("--supernodes", help="The gateways are reached through `flwr run`.")
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Plain MQTT, with no TLS and no access lists.")
]
Wait = Annotated[
    float, typer.Option(metavar="S", min=0, help="How long to wait for silent devices.")
]


def choose(
    out: Path,
    app: Path | None,
    scripts: tuple[str | None, str | None],
    include: list[Path] | None,
    forget: bool,
    supernodes: bool,
    insecure: bool,
) -> "Choices":
    """Return what the flags ask for, and where they are silent, what the kits remember."""
    from hgc_fl.projects import read_app
    from hgc_fl.provisioning.kits import Choices
    from hgc_fl.provisioning.kits.sources import Record

    server, recalled = out / "server", []
    record = None if forget else Record.read(server)
    if record and record.app and not app:
        app, supernodes = record.locate(record.app, server), supernodes or record.supernodes
        recalled.append(f"--app {app} --supernodes" if record.supernodes else f"--app {app}")
    if record and record.app and app and app.resolve() == record.locate(record.app, server):
        for flag, given, before in zip(
            ("--server", "--client"), scripts, (record.server, record.client), strict=True
        ):
            if before and not given:
                recalled.append(f"{flag} {shlex.quote(before)}")
        scripts = scripts[0] or record.server, scripts[1] or record.client
    if any(scripts) and not app:
        raise InputError("--server and --client name scripts in a folder; add --app DIR")
    if record and not include:
        include = [record.locate(path, server) for path in record.include]
        recalled += [f"--include {path}" for path in include]
    if recalled:
        say(f"note: as last time, {' '.join(recalled)}; --forget drops that")
    if not (app or forget) and (server / "app").is_dir() and (server / "server.json").exists():
        say("note: the kits had an app from an unknown folder, and lose it; --app puts it back")
    project = read_app(app, *scripts) if app else None
    return Choices(insecure, supernodes, project, tuple(include or ()))


def write_kits(fleet: "Fleet", out: Path, choices: "Choices") -> "Provisioned":
    from hgc_fl.provisioning import kits

    done = kits.provision(fleet, out, choices)
    for note in done.notes:
        say(f"note: {note}")
    return done


def print_reports(reports: list["Report"]) -> None:
    from hgc_fl.records.lines import printable

    print("\n".join(printable(line) for r in reports for line in r.lines(passed=False)), flush=True)


@with_settings
def provision(
    overrides: Overrides,
    fleet_file: FleetFile = FLEET,
    out: Kits = Path("kits"),
    app: App = None,
    server: ServerFlag = None,
    client: ClientFlag = None,
    include: Include = None,
    forget: Forget = False,
    supernodes: SuperNodes = False,
    insecure: Insecure = False,
    json: Json = False,
) -> None:
    """Write a kit for the server and for every device.

    \b
    Example:
      hgc-fl provision fleet.toml --out kits
    """
    from hgc_fl.fleet import load_fleet

    fleet = load_fleet(fleet_file, overrides)
    choices = choose(out, app, (server, client), include, forget, supernodes, insecure)
    done = write_kits(fleet, out, choices)
    say(
        f"Wrote {len(done.kits)} kits to {out}. `hgc-fl deploy` installs them over ssh. By hand:\n"
        f"  1. Copy to each board its folder: {out}/GATEWAY/gateway or {out}/GATEWAY/WORKER.\n"
        "  2. In each, run `sudo ./install.sh`, or `./start.sh` to try it in the foreground."
    )
    if choices.supernodes:
        say("""  3. Start each gateway's SuperNode with --node-config 'kit="KIT"', and flwr run.""")
    else:
        say(f"  3. Here, run `hgc-fl doctor {out}/server`, and then `hgc-fl serve {out}/server`.")
    if json:
        print_json(
            {"kits": {name: str(path) for name, path in done.kits.items()}, "notes": done.notes}
        )


def doctor(kit: Kit = SERVER_KIT, wait: Wait = 15, json: Json = False) -> None:
    """Check the whole fleet from the server.

    \b
    Example:
      hgc-fl doctor kits/server
    """
    from hgc_fl.provisioning.checkup import check_fleet
    from hgc_fl.provisioning.server_kit import ServerKit

    reports = check_fleet(ServerKit.open(kit), wait, say)
    healthy = all(report.healthy for report in reports)
    if json:
        print_json({"healthy": healthy, "devices": [asdict(report) for report in reports]})
    else:
        print_reports(reports)
    raise typer.Exit(0 if healthy else 1)
