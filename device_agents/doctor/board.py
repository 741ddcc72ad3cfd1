"""Checks the hardware: model, temperature, throttling, memory, disk and GPU."""

from __future__ import annotations

import platform
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from device_agents.doctor import sensors
from device_agents.doctor.report import Check

_MIN_FREE_MB = 100
_GPU_SIGNS = ("etc/nv_tegra_release", "proc/driver/nvidia/gpus", "dev/nvidia0", "dev/nvhost-gpu")


def describe(root: Path = Path("/")) -> dict[str, str]:
    """Return the board's model, its Python's version, and its temperature if that is known."""
    facts = {"board": sensors.text_of(root / "proc/device-tree/model") or platform.machine()}
    facts["Python"] = platform.python_version()
    if (heat := sensors.temperature_c(root)) is not None:
        facts["temperature"] = f"{heat:.0f} C"
    return facts


def check_throttling(root: Path = Path("/")) -> list[Check]:
    """Check whether a Raspberry Pi is throttled. On other boards, return no check."""
    if (active := sensors.pi_throttling(root)) is None:
        return []
    fix = "use the official power supply, and add a fan or a heat sink" if active else ""
    return [Check("throttling", ", ".join(active) or "none", fix)]


def check_memory(root: Path = Path("/")) -> Check:
    if (free_mb := sensors.free_memory_mb(root)) is None:
        return Check("memory", "not known on this system")
    fix = "stop other programs, such as the desktop" if free_mb < _MIN_FREE_MB else ""
    return Check("memory", f"{free_mb} MB free", fix)


def check_gpu(found: Mapping[str, str], root: Path = Path("/")) -> list[Check]:
    """Warn if the board has an NVIDIA GPU, and the dry run `found` a torch that does not use it."""
    if found.get("CUDA") != "none" or not any((root / sign).exists() for sign in _GPU_SIGNS):
        return []
    advice = (
        "install a torch with CUDA, which on a Jetson is NVIDIA's wheel for the system's Python; "
        "if this torch has CUDA, check the driver, and that this user is in the groups video "
        "and render"
    )
    return [Check("GPU", f"torch {found.get('torch')} does not use the GPU", advice=advice)]


def check_disk(cache: Path) -> Check:
    """Check that the folder `cache` can be written, and that its disk has room."""
    try:
        cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
        free_mb = shutil.disk_usage(cache).free >> 20
    except OSError as error:
        fix = "run as the user who owns the kit, or make that folder writable"
        return Check("disk", f"{cache} cannot be written: {error.strerror}", fix)
    fix = "delete files, or use a larger card" if free_mb < _MIN_FREE_MB else ""
    return Check("disk", f"{free_mb} MB free", fix)
