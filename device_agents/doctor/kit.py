"""Checks that a kit's files are as provisioned, and that the agent was started from them."""

from __future__ import annotations

from contextlib import suppress

from device_agents.doctor.report import Check
from device_agents.kit.manifest import MANIFEST_FILE, KitError, Manifest, some
from device_agents.kit.settings import Origin
from device_agents.wording import plural

REINSTALL = "run `hgc-fl deploy`, or copy the kit to the device again and install it"


def check_kit(origin: Origin | None) -> tuple[list[Check], dict[str, str]]:
    """Return the kit's check, and the digests of its parts, which the server compares.

    A kit without a manifest has no `origin`, and gets neither.
    """
    if origin is None:
        return [], {}
    try:
        manifest = Manifest.read(origin.folder)
        if manifest is None:
            raise KitError(f"{MANIFEST_FILE} is missing")
        changed = manifest.differences(manifest.on_disk(origin.folder))
    except (KitError, OSError) as error:
        return [Check("kit", str(error), f"run as the user who owns the kit, or {REINSTALL}")], {}
    if changed:
        check = Check("kit", f"not as it was provisioned: {some(changed)}", REINSTALL)
    elif manifest.digest() != origin.digest:
        check = Check("kit", "it was replaced after the agent had started", "restart the agent")
    else:
        check = Check("kit", f"{plural(len(manifest.files), 'file')}, as provisioned")
    return [check], manifest.parts()


def running_parts(origin: Origin | None) -> dict[str, str]:
    """Return the digests of the running kit's parts, from its manifest alone.

    The result is empty if the kit has been replaced since the agent started.
    """
    with suppress(KitError):
        if origin and (found := Manifest.read(origin.folder)) and found.digest() == origin.digest:
            return found.parts()
    return {}
