"""Checks whether Wi-Fi saves power. Many boards' does by default, and may then answer late."""

from __future__ import annotations

import re
import shlex
from pathlib import Path

from device_agents.doctor.report import Check
from device_agents.doctor.sensors import output_of, text_of


def check_wifi(root: Path = Path("/")) -> list[Check]:
    """Return a check for each wireless interface that is up."""
    checks = []
    for wireless in sorted(root.glob("sys/class/net/*/phy80211")):
        if text_of(wireless.parent / "operstate") == "up":
            checks.append(_check_interface(wireless.parent.name))
    return checks


def _check_interface(interface: str) -> Check:
    """Warn, with the command that turns it off, if a wireless interface saves power."""
    questions = (
        (("iw", "dev", interface, "get", "power_save"), "iw dev {} set power_save off"),
        (("iwconfig", interface), "iwconfig {} power off"),
    )
    for question, remedy in questions:
        if not (found := re.search(r"Power (?:save|Management): ?(on|off)", output_of(*question))):
            continue
        if found[1] == "off":
            return Check("Wi-Fi", f"{interface} does not save power")
        advice = f"run `sudo {remedy.format(shlex.quote(interface))}`, which lasts until a reboot"
        asking = ("nmcli", "-g", "GENERAL.CON-UUID", "device", "show", interface)
        if connection := output_of(*asking).strip():
            command = f"sudo nmcli connection modify {connection} 802-11-wireless.powersave 2"
            advice += f"; `{command}` keeps it so"
        return Check("Wi-Fi", f"{interface} saves power, which can delay messages", advice=advice)
    advice = "run `sudo apt install iw`, and then run the doctor again"
    return Check("Wi-Fi", f"it is not known whether {interface} saves power", advice=advice)
