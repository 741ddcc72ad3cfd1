"""The hardware: model, temperature, throttling, memory, disk and GPU."""

from __future__ import annotations

import platform
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from device_agents.doctor.report import Check

_LEAST_MB = 100
_GPU_SIGNS = ("etc/nv_tegra_release", "proc/driver/nvidia/gpus", "dev/nvidia0", "dev/nvhost-gpu")
_THROTTLING = ("under-voltage", "a capped clock", "throttling", "the soft temperature limit")
"""The Raspberry Pi firmware's lowest four flags, which are about the present."""


def _read(root: Path, path: str) -> str:
    try:
        return (root / path).read_text(errors="replace").strip("\0\n ")
    except OSError:
        return ""


def describe(root: Path = Path("/")) -> dict[str, str]:
    facts = {"board": _read(root, "proc/device-tree/model") or platform.machine()}
    facts["Python"] = platform.python_version()
    if (heat := _read(root, "sys/class/thermal/thermal_zone0/temp")).isdigit():
        facts["temperature"] = f"{int(heat) / 1000:.0f} C"
    return facts


def check_throttling(root: Path = Path("/")) -> list[Check]:
    """Return one check on a Raspberry Pi, and none elsewhere."""
    flags = _read(root, "sys/devices/platform/soc/soc:firmware/get_throttled")
    if not flags and shutil.which("vcgencmd"):
        with suppress(OSError, subprocess.SubprocessError):
            command = ["vcgencmd", "get_throttled"]
            flags = (
                subprocess.check_output(command, text=True, timeout=5).strip().rpartition("=")[2]
            )
    if not re.fullmatch(r"(0x)?[0-9a-f]+", flags):
        return []
    active = [name for bit, name in enumerate(_THROTTLING) if int(flags, 16) >> bit & 1]
    fix = "use the official power supply, and add a fan or a heat sink" if active else ""
    return [Check("throttling", ", ".join(active) or "none", fix)]


def check_memory(root: Path = Path("/")) -> Check:
    found = re.search(r"MemAvailable:\s*(\d+) kB", _read(root, "proc/meminfo"))
    if not found:
        return Check("memory", "not known on this system")
    free_mb = int(found[1]) >> 10
    fix = "stop other programs, such as the desktop" if free_mb < _LEAST_MB else ""
    return Check("memory", f"{free_mb} MB free", fix)


def check_gpu(found: Mapping[str, str], root: Path = Path("/")) -> list[Check]:
    """Warn if the board has NVIDIA's GPU, and the trial `found` a torch that does not use it."""
    if found.get("CUDA") != "none" or not any((root / sign).exists() for sign in _GPU_SIGNS):
        return []
    advice = (
        "install a torch with CUDA, which on a Jetson is NVIDIA's wheel for the system's Python; "
        "if it is one, check the driver, and that this user is in the groups video and render"
    )
    return [Check("GPU", f"torch {found.get('torch')} does not use this board's", advice=advice)]


def check_disk(cache: Path) -> Check:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
        free_mb = shutil.disk_usage(cache).free >> 20
    except OSError as error:
        fix = "run as the user who owns the kit, or make that folder writable"
        return Check("disk", f"{cache} cannot be written: {error.strerror}", fix)
    fix = "delete files, or use a larger card" if free_mb < _LEAST_MB else ""
    return Check("disk", f"{free_mb} MB free", fix)
