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
from hgc_fl.cli.options import (
    App,
    ClientFlag,
    FleetFile,
    Json,
    Overrides,
    ServerFlag,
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
        typer.Option(metavar="GLOB", help="Only these devices, such as lab/pi-1 or 'lab*'."),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Uninstall from the boards.")] = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Clear what another project has on these boards.")
    ] = False,
    supernodes: kits.SuperNodes = False,
    insecure: kits.Insecure = False,
    wait: kits.Wait = 15,
    json: Json = False,
) -> None:
    """Provision, and bring every board up to date over ssh.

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
    rollout = Rollout(fleet, out, only or [], _tell, take_over)
    with ExitStack() as stack:
        if out.is_dir():
            stack.callback(os.close, lock(out, "wait for that deploy to end"))
        if remove:
            rollout.remove()
        else:
            choices = kits.choose(out, app, (server, client), include, forget, supernodes, insecure)
            _spare_a_run(out / "server", choices.app.folder if choices.app else None)
            rollout.update(kits.write_kits(fleet, out, choices).kits)
            if rollout.to_check and not choices.supernodes:
                say("checking the fleet")
                reports = check_fleet(ServerKit.open(out), wait, say, rollout.to_check)
    _conclude(rollout, reports, json, f" Next: hgc-fl serve {out}/server" if reports else "")


def _spare_a_run(server: Path, app: Path | None) -> None:
    """A board may be brought into a run, but the run's code may not be changed under it."""
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.records.locking import lock

    try:
        if server.is_dir():
            os.close(lock(server, "its code has changed, so deploy when that run has ended"))
    except InputError:
        if any("/" in name for name in ServerKit.open(server).changes(app)):
            raise


def _conclude(rollout: "Rollout", reports: list["Report"], json: bool, onward: str) -> None:
    from device_agents.kit.manifest import some

    ailing = [*rollout.failed, *(report.device for report in reports if not report.healthy)]
    if json:
        boards = [{**place._asdict(), **asdict(end)} for place, end in rollout.outcomes.items()]
        print_json({"healthy": not ailing, "boards": boards, "devices": list(map(asdict, reports))})
    elif reports:
        kits.print_reports(reports)
    counts = Counter(outcome.state for outcome in rollout.outcomes.values())
    tally = ", ".join(f"{count} {state}" for state, count in sorted(counts.items()))
    if ailing:
        raise RunError(f"{tally}; mend {some(ailing, 8)} as said above, and run this again")
    say(f"Done: {tally}.{onward}")


def _tell(line: str) -> None:
    """One write for each line, since the boards' threads all speak at once."""
    from hgc_fl.records.lines import printable

    sys.stderr.write(f"{printable(line)}\n")
    sys.stderr.flush()


def logs(
    fleet_file: FleetFile,
    device: Annotated[str, typer.Argument(metavar="DEVICE", help="GATEWAY, or GATEWAY/WORKER.")],
    lines: Annotated[
        int, typer.Option("--lines", "-n", metavar="N", min=0, help="How many of the last lines.")
    ] = 100,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until Ctrl-C.")] = False,
) -> None:
    """Show a board's log.

    \b
    Example:
      hgc-fl logs fleet.toml lab/pi-1 --follow
    """
    from hgc_fl.fleet import load_fleet
    from hgc_fl.provisioning.boards.deployment import show_log
    from hgc_fl.provisioning.boards.places import find_place
    from hgc_fl.provisioning.boards.ssh import BoardError
    from hgc_fl.records.lines import printable

    place = find_place(load_fleet(fleet_file), device)
    try:
        show_log(place, lines, follow, lambda line: print(printable(line), flush=True))
    except BoardError as error:
        raise RunError(f"{place.device}: {error}") from None
