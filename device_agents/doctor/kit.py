"""The kit: are its files those that were provisioned, and was the agent started from them?"""

from __future__ import annotations

from contextlib import suppress

from device_agents.doctor.report import Check
from device_agents.kit.manifest import MANIFEST_FILE, KitError, Manifest, some
from device_agents.kit.settings import Origin

REINSTALL = "run `hgc-fl deploy`, or copy its kit to it again and install that"


def check_kit(origin: Origin | None) -> tuple[list[Check], dict[str, str]]:
    """Return the check, and the parts that the server compares. Without a manifest, neither."""
    if origin is None:
        return [], {}
    try:
        manifest = Manifest.read(origin.folder)
        if manifest is None:
            raise KitError(f"{MANIFEST_FILE} is missing")
        changed = manifest.differences(manifest.on_disk(origin.folder))
    except (KitError, OSError) as error:
        return [Check("kit", str(error), f"run as the user who owns it; or {REINSTALL}")], {}
    if changed:
        check = Check("kit", f"not as it was provisioned: {some(changed)}", REINSTALL)
    elif manifest.digest() != origin.digest:
        check = Check("kit", "it was replaced after the agent had started", "restart the agent")
    else:
        check = Check("kit", f"its {len(manifest.files)} files are as they were provisioned")
    return [check], manifest.parts()


def running_parts(origin: Origin | None) -> dict[str, str]:
    """Return the parts of the kit that the agent was started from, without reading its files."""
    with suppress(KitError):
        if origin and (found := Manifest.read(origin.folder)) and found.digest() == origin.digest:
            return found.parts()
    return {}
