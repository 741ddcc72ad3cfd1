"""The command `status`."""

from typing import Any

from hgc_fl.cli.devices.kits import SERVER_KIT, Wait
from hgc_fl.cli.options import Json, Kit, print_json

_HEADINGS = ("Device", "State", "Version", "Kit", "Model", "Free RAM", "Free disk", "Heat", "Power")


def status(kit: Kit = SERVER_KIT, wait: Wait = 4, json: Json = False) -> None:
    """Show which devices are up, with their version, model, memory and heat.

    KIT is the server's kit, by default kits/server. A run in progress is not disturbed.

    \b
    Example:
      hgc-fl status kits/server
    """
    from hgc_fl.provisioning.server_kit import ServerKit
    from hgc_fl.provisioning.status import fleet_status

    devices = fleet_status(ServerKit.open(kit), wait)
    if json:
        print_json({"devices": devices})
    else:
        show_status(devices)


def show_status(devices: list[dict[str, Any]]) -> None:
    """Print a row for each device, and then a line for each one that is throttled.

    `devices` is that of `status --json`. Columns in which no device has anything are left out.
    """
    from device_agents.protocol.names import gateway_of
    from hgc_fl.cli.layout import Column, table_lines, terminal_width, wrap
    from hgc_fl.records.lines import printable

    down = {device["name"] for device in devices if not device["up"]}
    cells = [_cells(d, gateway_of(d["name"]) in down - {d["name"]}) for d in devices]
    filled = [i for i in range(len(_HEADINGS)) if any(row[i] for row in cells)]
    columns = [Column(_HEADINGS[i], numeric=i >= _HEADINGS.index("Free RAM")) for i in filled]
    # A device that is down has no readings, so its state may span their columns.
    rows = [[printable(row[i]) for i in filled] if any(row[2:]) else row[:2] for row in cells]
    lines = table_lines(columns, rows, terminal_width())
    for device in devices:
        if causes := device.get("throttling"):
            text = printable(f"{device['name']} is throttled: {', '.join(causes)}")
            lines += wrap(text, terminal_width(), "  ")
    print(*lines, sep="\n")


def _cells(device: dict[str, Any], gateway_down: bool) -> list[str]:
    """Return a device's cell under each of `_HEADINGS`. What is not known is empty."""

    def reading(key: str, form: str, unit: float = 1) -> str:
        return form.format(device[key] / unit) if key in device else ""

    state = "up" if device["up"] else "behind a silent gateway" if gateway_down else "down"
    if "last_seen" in device:
        state += f", last seen {device['last_seen'][:16].replace('T', ' ')}"
    return [
        device["name"],
        state,
        device.get("version", ""),
        {True: "current", False: "stale", None: ""}[device.get("kit_current")],
        f"{model['run']} ({model['id']})" if (model := device.get("model")) else "",
        reading("free_memory_mb", "{:.0f} MB"),
        reading("free_disk_mb", "{:.1f} GB", 1024),
        reading("temperature_c", "{:.0f} C"),
        reading("power_w", "{:.1f} W"),
    ]
