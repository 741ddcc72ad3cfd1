"""The versions of all three packages and of their protocol. They live here, on every device."""

__version__ = "0.3.0"

PROTOCOL = 1
"""The version of the wire protocol. Every chunk carries it."""

HANDING_ON = 1
DEALING = BITS = 2

REVISION = DEALING
"""What an agent can do within that version. Each heartbeat says it, and a parent asks no more.

0 is release 0.1.0. 1 adds attachments, and work that is handed on. 2 adds rounds that are dealt,
and sums of other than 32 bits.
"""
