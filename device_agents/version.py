"""The versions of all three packages and of their protocol. They live here, on every device."""

__version__ = "0.1.0"

PROTOCOL = 1
"""The version of the wire protocol. Every chunk carries it."""
