"""The command `status`."""

from typing import Any

from hgc_fl.cli.devices.kits import SERVER_KIT, Wait
from hgc_fl.cli.options import Json, Kit, print_json

_HEADINGS = ("Device", "State", "Version", "Kit", "Memory", "Disk", "Heat", "Power", "Throttling")


def status(kit: Kit = SERVER_KIT, wait: Wait = 4, json: Json = False) -> None:
    """Show which devices are up, and how they are. A run is not disturbed.

    \b
    Example:
      hgc-fl status kits/server
    """
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.provisioning.status import fleet_status

    rows = fleet_status(ServerKit.open(kit), wait)
    if json:
        print_json({"devices": rows})
    else:
        print(_table(rows))


def _table(rows: list[dict[str, Any]]) -> str:
    """Columns in which no device has anything are left out."""
    from device_agents.protocol.names import gateway_of
    from hgc_fl.records.lines import printable

    down = {row["name"] for row in rows if not row["up"]}
    cells = [_cells(row, gateway_of(row["name"]) in down - {row["name"]}) for row in rows]
    columns = [column for column in zip(_HEADINGS, *cells, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(printable("  ".join(line).rstrip()) for line in zip(*padded, strict=True))


def _cells(row: dict[str, Any], cut_off: bool) -> list[str]:
    def shown(key: str, form: str, unit: float = 1) -> str:
        return form.format(row[key] / unit) if key in row else ""

    state = "up" if row["up"] else "behind a silent gateway" if cut_off else "down"
    if "last_seen" in row:
        state += f", last seen {row['last_seen'][:16].replace('T', ' ')}"
    return [
        row["name"],
        state,
        row.get("version", ""),
        {True: "current", False: "stale", None: ""}[row.get("kit_current")],
        shown("free_memory_mb", "{:.0f} MB free"),
        shown("free_disk_mb", "{:.1f} GB free", 1024),
        shown("temperature_c", "{:.0f} C"),
        shown("power_w", "{:.1f} W"),
        (", ".join(row["throttling"]) or "none") if "throttling" in row else "",
    ]
