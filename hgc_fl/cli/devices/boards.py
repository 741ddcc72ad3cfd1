"""The commands `deploy` and `logs`."""

import os
import sys
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hgc_fl.cli.devices import kits
from hgc_fl.cli.help import BOARDS
from hgc_fl.cli.options import (
    App,
    ClientFlag,
    FleetFile,
    Json,
    Overrides,
    ServerFlag,
    option,
    print_json,
    say,
    with_settings,
)
from hgc_fl.errors import InputError, RunError

if TYPE_CHECKING:
    from device_agents.doctor.report import Report
    from hgc_fl.provisioning.boards.rollout import Rollout


@with_settings
def deploy(
    overrides: Overrides,
    fleet_file: FleetFile = kits.FLEET,
    out: kits.Kits = Path("kits"),
    app: App = None,
    server: ServerFlag = None,
    client: ClientFlag = None,
    include: kits.Include = None,
    forget: kits.Forget = False,
    only: Annotated[
        list[str] | None,
        option(
            "Deploy only to these devices, such as lab/pi-1 or 'lab*'.",
            metavar="GLOB",
            under=BOARDS,
        ),
    ] = None,
    remove: Annotated[
        bool, option("Uninstall hgc-fl from the boards.", "--remove", under=BOARDS)
    ] = False,
    take_over: Annotated[
        bool,
        option(
            "Remove what another hgc-fl project has installed on these boards.",
            "--take-over",
            under=BOARDS,
        ),
    ] = False,
    supernodes: kits.SuperNodes = False,
    insecure: kits.Insecure = False,
    wait: kits.Wait = 15,
    json: Json = False,
) -> None:
    """Write the kits, and install them on the boards over ssh.

    FLEET is a fleet file, by default fleet.toml. Flags override its keys.

    \b
    Examples:
      hgc-fl deploy fleet.toml --app my-flower-app
      hgc-fl deploy fleet.toml --only 'lab/pi-*'
      hgc-fl deploy fleet.toml --remove
    """
    from hgc_fl.fleet import load_fleet
    from hgc_fl.provisioning.boards.rollout import Rollout
    from hgc_fl.provisioning.checkup import check_fleet
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.records.locking import lock

    fleet, reports = load_fleet(fleet_file, overrides), []
    rollout = Rollout(fleet, out, only or [], _say_from_thread, take_over)
    with ExitStack() as stack:
        if out.is_dir():
            stack.callback(os.close, lock(out, "wait for that deploy to end"))
        if remove:
            rollout.remove()
        else:
            choices = kits.kit_choices(
                out, app, (server, client), include, forget, supernodes, insecure
            )
            _refuse_new_code_during_run(out / "server", choices.app.folder if choices.app else None)
            rollout.update(kits.write_kits(fleet, out, choices).kits)
            if rollout.to_check and not choices.supernodes:
                say("checking the fleet")
                reports = check_fleet(ServerKit.open(out), wait, say, rollout.to_check)
    _print_outcome(rollout, reports, json, f" Next: hgc-fl serve {out}/server" if reports else "")


def _refuse_new_code_during_run(server: Path, app: Path | None) -> None:
    """Raise `InputError` if a run is using the kit `server`, and the code to deploy has changed.

    Deploying unchanged code is allowed, so that a board can be brought into a run.
    """
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.records.locking import lock

    try:
        if server.is_dir():
            os.close(lock(server, "its code has changed, so deploy when that run has ended"))
    except InputError:
        if any("/" in name for name in ServerKit.open(server).changes(app)):
            raise


def _print_outcome(rollout: "Rollout", reports: list["Report"], json: bool, next_step: str) -> None:
    """Print the doctor's reports and the count of boards by state. Raise if any device failed."""
    from device_agents.kit.manifest import some

    unhealthy = [*rollout.failed, *(report.device for report in reports if not report.healthy)]
    if json:
        boards = [{**place._asdict(), **asdict(end)} for place, end in rollout.outcomes.items()]
        print_json(
            {"healthy": not unhealthy, "boards": boards, "devices": list(map(asdict, reports))}
        )
    elif reports:
        kits.print_reports(reports)
    counts = Counter(outcome.state for outcome in rollout.outcomes.values())
    tally = ", ".join(f"{count} {state}" for state, count in sorted(counts.items()))
    if unhealthy:
        raise RunError(f"{tally}; fix {some(unhealthy, 8)} as described above, and run this again")
    say(f"Done: {tally}.{next_step}")


def _say_from_thread(line: str) -> None:
    """Print a message in a single write, so that lines from the boards' threads do not mix."""
    from hgc_fl.records.lines import printable

    sys.stderr.write(f"{printable(line)}\n")
    sys.stderr.flush()


def logs(
    fleet_file: FleetFile,
    device: Annotated[str, typer.Argument(metavar="DEVICE")],
    lines: Annotated[
        int, option("Show the last N lines.", "--lines", "-n", metavar="N", min=0)
    ] = 100,
    follow: Annotated[
        bool, option("Keep showing new lines until Ctrl-C.", "--follow", "-f")
    ] = False,
) -> None:
    """Show a device's log, over ssh.

    FLEET is a fleet file, and DEVICE is GATEWAY or GATEWAY/WORKER.

    \b
    Example:
      hgc-fl logs fleet.toml lab/pi-1 --follow
    """
    from hgc_fl.fleet import load_fleet
    from hgc_fl.provisioning.boards.deployment import show_log
    from hgc_fl.provisioning.boards.places import find_place
    from hgc_fl.provisioning.ssh import BoardError
    from hgc_fl.records.lines import printable

    place = find_place(load_fleet(fleet_file), device)
    try:
        show_log(place, lines, follow, lambda line: print(printable(line), flush=True))
    except BoardError as error:
        raise RunError(f"{place.device}: {error}") from None
