"""Reads a socket's statistics from Linux's `struct tcp_info`. On other systems they are all 0."""

from __future__ import annotations

import socket
import struct
from typing import Any, NamedTuple

_INFO = struct.Struct("=52xI44xI52xI56xI")
"""`tcpi_last_data_recv`, `tcpi_total_retrans`, `tcpi_data_segs_out` and `tcpi_dsack_dups`."""


class Tries(NamedTuple):
    """How many TCP packets were sent, retransmissions included, and how many of them were lost."""

    sent: int = 0
    failed: int = 0

    def after_delivery(self, tries: int) -> Tries:
        """Return the counts after one more delivery, of whose `tries` all but the last failed."""
        return Tries(self.sent + tries, self.failed + tries - 1)


def tries_of(sock: Any) -> Tries:
    """Return the packets sent and lost since the socket was opened.

    TCP hides loss, but not from its sender. A retransmission that the receiver reports as a
    duplicate shows a late packet, and no lost one.
    """
    _, repeated, sent, duplicates = _tcp_info(sock)
    return Tries(sent, repeated - duplicates)


def seconds_since_data(sock: Any) -> float:
    """Return how long ago data last reached the kernel, to within 10 ms."""
    return _tcp_info(sock)[0] / 1e3


def _tcp_info(sock: Any) -> tuple[int, ...]:
    """Return the fields of `_INFO`. Those that an older kernel lacks are 0."""
    try:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
    except (AttributeError, OSError):
        info = b""
    return _INFO.unpack(info.ljust(_INFO.size, b"\0"))
