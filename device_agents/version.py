"""The versions of all three packages and of their protocol. They live here, on every device."""

__version__ = "0.4.0"

PROTOCOL = 1
"""The version of the wire protocol. Every chunk carries it, and a peer refuses any other.

Features are added within a version, by revisions: see `protocol/capabilities.py`.
"""
