"""The commands `provision` and `doctor`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from device_agents.wording import plural
from hgc_fl.cli.help import FLOWER, KITS
from hgc_fl.cli.options import (
    App,
    ClientFlag,
    FleetFile,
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

if TYPE_CHECKING:
    from device_agents.doctor.report import Report
    from hgc_fl.fleet import Fleet
    from hgc_fl.provisioning.kits import Choices, Provisioned

FLEET, SERVER_KIT = Path("fleet.toml"), Path("kits/server")
"""The default arguments. With them, a command that a message advises runs as it is printed."""

Kits = Annotated[Path, option("Folder in which the kits are kept.", metavar="DIR", under=KITS)]
Include = Annotated[
    list[Path] | None,
    option(
        "Add a module that the task imports, or a requirements.txt. May be repeated.",
        metavar="PATH",
        under=KITS,
    ),
]
Forget = Annotated[
    bool,
    option(
        "Do not reuse the --app, --server, --client and --include of last time.",
        "--forget",
        under=KITS,
    ),
]
SuperNodes = Annotated[
    bool,
    option(
        "Reach the gateways as Flower SuperNodes, and start runs with `flwr run`.",
        "--supernodes",
        under=FLOWER,
    ),
]
Insecure = Annotated[
    bool, option("Use plain MQTT, with no TLS and no access lists.", "--insecure", under=KITS)
]
Wait = Annotated[float, option("Seconds to wait for the devices to answer.", metavar="S", min=0)]


def kit_choices(
    out: Path,
    app: Path | None,
    scripts: tuple[str | None, list[str] | None],
    include: list[Path] | None,
    forget: bool,
    supernodes: bool,
    insecure: bool,
) -> "Choices":
    """Return what goes into the kits: the flags, and for those left out, the values of last time.

    `scripts` is `--server` and `--client`. With `forget`, nothing of last time is reused.
    """
    from hgc_fl.projects import read_app
    from hgc_fl.provisioning.kits import Choices
    from hgc_fl.provisioning.kits.sources import Record

    server, reused = out / "server", []
    record = None if forget else Record.read(server)
    if record and record.app and not app:
        app, supernodes = record.locate(record.app, server), supernodes or record.supernodes
        reused.append(f"--app {app} --supernodes" if record.supernodes else f"--app {app}")
    if record and record.app and app and app.resolve() == record.locate(record.app, server):
        if record.server and not scripts[0]:
            reused.append(f"--server {shlex.quote(record.server)}")
        if not scripts[1]:
            reused += [f"--client {shlex.quote(command)}" for command in record.clients]
        scripts = scripts[0] or record.server, scripts[1] or record.clients
    if any(scripts) and not app:
        raise InputError("--server and --client name scripts in a folder; add --app DIR")
    if record and not include:
        include = [record.locate(path, server) for path in record.include]
        reused += [f"--include {path}" for path in include]
    if reused:
        say(f"note: as last time, {' '.join(reused)}; --forget drops that")
    if not (app or forget) and (server / "app").is_dir() and (server / "server.json").exists():
        say(
            "note: the kits had an app from an unknown folder, and the new kits have none; "
            "add --app DIR to keep it"
        )
    project = read_app(app, scripts[0], scripts[1] or ()) if app else None
    return Choices(insecure, supernodes, project, tuple(include or ()))


def write_kits(fleet: "Fleet", out: Path, choices: "Choices") -> "Provisioned":
    """Write all kits into `out`, and print the notes that come of it."""
    from hgc_fl.projects import fleet_for
    from hgc_fl.provisioning import kits

    done = kits.provision(fleet_for(choices.app, fleet), out, choices)
    if fleet.changes:
        say(f"note: the kits leave out the {fleet.changes}, which act only in an emulation")
    for note in done.notes:
        say(f"note: {note}")
    return done


def print_reports(reports: list["Report"]) -> None:
    """Print a summary of each device, and under it the checks that failed or gave a warning."""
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
    """Write each device's kit: its settings, keys and code.

    FLEET is a fleet file, by default fleet.toml. Flags override its keys. The server gets a kit
    too. Use this to install the kits by hand; `deploy` also installs them, over ssh.

    \b
    Example:
      hgc-fl provision fleet.toml --out kits
    """
    from hgc_fl.fleet import load_fleet

    fleet = load_fleet(fleet_file, overrides)
    choices = kit_choices(out, app, (server, client), include, forget, supernodes, insecure)
    done = write_kits(fleet, out, choices)
    say(
        f"Wrote {plural(len(done.kits), 'kit')} to {out}. "
        "`hgc-fl deploy` installs them over ssh. By hand:\n"
        f"  1. Copy to each board its folder: {out}/GATEWAY/gateway or {out}/GATEWAY/WORKER.\n"
        "  2. In each, run `sudo ./install.sh`, or `./start.sh` to try it out."
    )
    if choices.supernodes:
        say("""  3. Start each gateway's SuperNode with --node-config 'kit="KIT"', and flwr run.""")
    elif choices.app and choices.app.is_for_superlink:
        say(f"  3. Here, run `hgc-fl doctor {out}/server`, start a SuperLink, and flwr run.")
    else:
        say(f"  3. Here, run `hgc-fl doctor {out}/server`, and then `hgc-fl serve {out}/server`.")
    if json:
        print_json(
            {"kits": {name: str(path) for name, path in done.kits.items()}, "notes": done.notes}
        )


def doctor(kit: Kit = SERVER_KIT, wait: Wait = 15, json: Json = False) -> None:
    """Check every device, and say how to fix what fails.

    KIT is the server's kit, by default kits/server.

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
