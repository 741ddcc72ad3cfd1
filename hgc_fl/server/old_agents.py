"""What a run does without, or refuses, while agents of earlier releases take part in it."""

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import list_devices
from hgc_fl.errors import RunError
from hgc_fl.server.membership import FleetView
from hgc_fl.server.run_spec import RunSpec

_UPDATE = "update the kits with `hgc-fl deploy`"


def require_new_enough(spec: RunSpec, fleet: FleetView) -> None:
    """Raise `RunError`, naming the devices, if some agents are too old for the run's settings."""
    if spec.pinned and (old := fleet.lacking(Capability.SCHEDULING)):
        raise RunError(
            f"move-partitions = false needs newer agents on {list_devices(old)}; {_UPDATE}"
        )
    if spec.needs_series and (old := fleet.lacking(Capability.SERIES)):
        raise RunError(
            "the tasks linear and mlp, windows and test parts need newer agents on "
            f"{list_devices(old, 50)}; {_UPDATE}"
        )
    quorum = spec.fleet.training.quorum
    if quorum < 1 and (old := fleet.lacking(Capability.LASTING_WORK)):
        raise RunError(
            f"quorum = {quorum} needs newer agents on {list_devices(old, 50)}; {_UPDATE}, or leave "
            "it out"
        )


def why_32_bits(bits: int, fleet: FleetView) -> str:
    """Return a note if some agents are too old for these `bits`, or else ""."""
    if bits == USUAL_BITS or not (old := fleet.lacking(Capability.BITS)):
        return ""
    return (
        f"bits = {bits} needs newer agents on {list_devices(old)}, so the run goes on with 32; "
        f"{_UPDATE}"
    )


def why_no_backups(fleet: FleetView) -> str:
    """Return a warning if some agents are too old for backup execution, or else ""."""
    if not (old := fleet.lacking(Capability.BACKUPS)):
        return ""
    return (
        f"backup execution needs newer agents than release 0.1.0 on {list_devices(old)}, so each "
        f"shard is computed several times in every round instead; {_UPDATE}"
    )


def why_repeats(spec: RunSpec, fleet: FleetView) -> str:
    """Return a warning if some agents are too old to keep a call from running twice, or else ""."""
    if not (spec.pinned and (old := fleet.lacking(Capability.CALL_IDS))):
        return ""
    return (
        f"the agents on {list_devices(old)} are so old that a call may run twice if a gateway "
        f"restarts or a board stalls; {_UPDATE}"
    )
