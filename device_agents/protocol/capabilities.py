"""What an agent can do, worked out from the protocol revision in its heartbeat.

A server must keep working with the agents of every earlier release. This is the only place that
knows what each revision means. All other code asks for a capability, as in
`Capability.BACKUPS in status.capabilities`.

To add a feature that earlier agents would misread, add a capability and a row of `_REVISIONS`.
"""

from __future__ import annotations

from enum import Flag, auto


class Capability(Flag):
    """A set of protocol features. `a & b` is what two agents can both do."""

    NONE = 0
    ATTACHMENTS = auto()
    """Carries bytes for single shards beside a sum: an app's state, and its whole replies."""
    BACKUPS = auto()
    """Computes a `BackupTask`, and says in its heartbeat which parts it still owes."""
    BLOCKS = auto()
    """Reads long messages in blocks, which leave out what it has already."""
    SCHEDULING = auto()
    """Follows a round's own `assignments`, and gives up queued shards for work stealing."""
    BITS = auto()
    """Sums in 8, 16 or 64 bits as well as in 32."""
    READINGS = auto()
    """Answers a brief `Examine`, and counts its calls and its busy time."""
    LABEL_WEIGHTS = auto()
    """Weighs a shard by `Job.label_weights`."""
    NOTES = auto()
    """As a server, knows the fault of the kind "note", and blames no device for it."""
    LASTING_WORK = auto()
    """Finishes work that outlives its round, replies in instalments, and shrinks a batch."""
    CALL_IDS = auto()
    """Knows a call by its id, and so never runs a pinned partition's twice; and knows which
    `start_server` a script's call is from."""
    SERIES = auto()
    """Has the tasks `linear` and `mlp`, makes windows, and answers `Evaluate`."""
    PUBLISHING = auto()
    """Keeps a model that is published."""


_REVISIONS = (
    # The first release that spoke the revision, and what the revision added.
    ("0.1.0", Capability.NONE),
    ("0.2.0", Capability.ATTACHMENTS | Capability.BACKUPS | Capability.BLOCKS),
    (
        "0.3.0",
        Capability.SCHEDULING
        | Capability.BITS
        | Capability.READINGS
        | Capability.LABEL_WEIGHTS
        | Capability.NOTES,
    ),
    (
        "0.4.0",
        Capability.LASTING_WORK | Capability.CALL_IDS | Capability.SERIES | Capability.PUBLISHING,
    ),
)

REVISION = len(_REVISIONS) - 1
"""The revision that this code speaks."""


def capabilities_of(revision: int) -> Capability:
    """Return all that an agent of `revision` can do. A newer agent can do all that we can."""
    return _CUMULATIVE[min(max(revision, 0), REVISION)]


def release_of(capabilities: Capability) -> str:
    """Return the first release whose agents had just these capabilities."""
    return _REVISIONS[_CUMULATIVE.index(capabilities)][0]


def _cumulative() -> list[Capability]:
    """Return, for each revision, what it added together with all that came before."""
    found, so_far = [], Capability.NONE
    for _, added in _REVISIONS:
        so_far |= added
        found.append(so_far)
    return found


_CUMULATIVE = _cumulative()

CURRENT = capabilities_of(REVISION)
"""All that this code can do."""
