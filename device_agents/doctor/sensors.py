"""Reads a board's sensors, from Linux's files and a Raspberry Pi's `vcgencmd`.

`root` is the root of the file system, which tests replace.
"""

from __future__ import annotations

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

_SYSTEM_PATH = "/usr/sbin:/sbin"
_PI_THROTTLING = ("under-voltage", "a capped clock", "throttling", "the soft temperature limit")
"""The Raspberry Pi firmware's lowest four flags, which are about the present."""

_PROCESSOR = re.compile(r"(?i)cpu|gpu|soc|pkg")
_SLOWING = re.compile(r"cpufreq|devfreq|balanced")
"""The cooling devices that lower a clock, unlike a fan."""

_WHOLE_MODULE = ("VDD_IN", "POM_5V_IN")
"""The names of the power rail that feeds a whole Jetson module."""
_COUNTED_TWICE = "VDDQ_VDD2_1V8AO"
"""A Jetson AGX has no rail for the whole module, and this one is a part of VIN_SYS_5V0."""


def read_sensors(cache: Path, root: Path = Path("/")) -> dict[str, object]:
    """Return the readings by name. One that the board lacks is absent."""
    found = {
        "temperature_c": temperature_c(root),
        "throttling": throttling(root),
        "power_w": _jetson_power_w(root) or _pi_power_w(),
        "free_memory_mb": free_memory_mb(root),
        "free_disk_mb": _free_disk_mb(cache),
    }
    return {name: value for name, value in found.items() if value is not None}


def board_id(root: Path = Path("/")) -> str:
    """Return an id that all agents on one board share, until it boots again."""
    return text_of(root / "proc/sys/kernel/random/boot_id")[:8]


def text_of(path: Path) -> str:
    """Return a short file's text, or "" if it cannot be read, as when a sensor is off."""
    try:
        with path.open("rb", buffering=0) as file:
            return (file.read(1 << 16) or b"").decode(errors="replace").strip("\0\n ")
    except OSError:
        return ""


def output_of(program: str, *arguments: str) -> str:
    """Return what a program prints, or nothing if it is missing or fails."""
    if path := shutil.which(program) or shutil.which(program, path=_SYSTEM_PATH):
        with suppress(OSError, subprocess.SubprocessError):
            command = [path, *arguments]
            return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=5)
    return ""


def temperature_c(root: Path) -> float | None:
    """Return the temperature of the hottest processor, or else of the first thermal zone.

    Other zones may be dummies.
    """
    zones = sorted(root.glob("sys/class/thermal/thermal_zone*"))
    processors = [zone for zone in zones if _PROCESSOR.search(text_of(zone / "type"))]
    heats = [text_of(zone / "temp") for zone in processors or zones[:1]]
    return max((round(int(heat) / 1000, 1) for heat in heats if heat.isdigit()), default=None)


def pi_throttling(root: Path) -> list[str] | None:
    """Return the causes for which a Raspberry Pi is throttled now, or None on another board.

    The firmware's file in sysfs is not read, since that puts a warning in the kernel's log. Without
    `vcgencmd`, only under-voltage is known.
    """
    flags = output_of("vcgencmd", "get_throttled").strip().rpartition("=")[2]
    if not re.fullmatch(r"(0x)?[0-9a-f]+", flags):
        monitors = (m for m in root.glob("sys/class/hwmon/*") if text_of(m / "name") == "rpi_volt")
        is_low = any(text_of(monitor / "in0_lcrit_alarm") == "1" for monitor in monitors)
        return [_PI_THROTTLING[0]] if is_low else None
    return [name for bit, name in enumerate(_PI_THROTTLING) if int(flags, 16) >> bit & 1]


def throttling(root: Path) -> list[str] | None:
    """Return the causes that slow the board now, or None if it cannot tell."""
    if (causes := pi_throttling(root)) is not None:
        return causes
    coolers = root.glob("sys/class/thermal/cooling_device*")
    states = [text_of(c / "cur_state") for c in coolers if _SLOWING.search(text_of(c / "type"))]
    if not states:
        return None
    return ["heat"] if set(states) - {"0", ""} else []


def free_memory_mb(root: Path) -> int | None:
    found = re.search(r"MemAvailable:\s*(\d+) kB", text_of(root / "proc/meminfo"))
    return int(found[1]) >> 10 if found else None


def _free_disk_mb(cache: Path) -> int | None:
    """Return the free space on the disk that holds `cache`, which may not exist yet."""
    for folder in (cache, *cache.parents):  # The cache is made with the first data.
        with suppress(OSError):
            return shutil.disk_usage(folder).free >> 20
    return None


def _jetson_power_w(root: Path) -> float | None:
    """Return a Jetson's power draw, or None on another board.

    Each INA3221 monitor has three rails, and gives their millivolts and milliamperes.
    """
    rails = {}
    for monitor in root.glob("sys/bus/i2c/drivers/ina3221/*/hwmon/hwmon*"):
        for n in (1, 2, 3):
            files = (f"in{n}_label", f"in{n}_input", f"curr{n}_input")
            name, volts, amperes = (text_of(monitor / file) for file in files)
            if name not in ("", "NC", _COUNTED_TWICE) and volts.isdigit() and amperes.isdigit():
                rails[name] = int(volts) * int(amperes) / 1e6
    whole = [rails[name] for name in _WHOLE_MODULE if name in rails]
    return round(sum(whole or rails.values()), 2) if rails else None


def _pi_power_w() -> float | None:
    """Return a Pi 5's power draw without USB and HATs, or None on another board."""
    output = output_of("vcgencmd", "pmic_read_adc")
    amperes = dict(re.findall(r"(\w+)_A current\(\d+\)=(\d+\.?\d*)A", output))
    volts = dict(re.findall(r"(\w+)_V volt\(\d+\)=(\d+\.?\d*)V", output))
    watts = [float(amperes[rail]) * float(volts[rail]) for rail in amperes.keys() & volts.keys()]
    return round(sum(watts), 2) if watts else None
