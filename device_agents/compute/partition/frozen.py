"""Keeps the large arrays that stay the same from message to message, such as a frozen backbone.

Flower's arrays are `bytes`, so each would be copied into fresh memory for every message. That takes
far longer than comparing it with the last copy, which the app cannot have changed.
"""

from __future__ import annotations

from collections.abc import Sequence

from device_agents.protocol.messages import Body

_LARGE_BYTES = 1 << 18
_SAMPLE_BYTES = 1 << 12


class FrozenBlobs:
    """A cache of the last message's large blobs, which saves copying those that come again."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, bytes], bytes] = {}
        """The blobs by size and last bytes. A blob is kept once that key has come twice in a row.
        """

    def reuse(self, blobs: Sequence[Body]) -> list[Body]:
        """Return `blobs`, the bytes of a message's arrays, reusing cached ones that are equal."""
        last, self._last, found = self._last, {}, list(blobs)
        for place, blob in enumerate(blobs):
            if len(blob) < _LARGE_BYTES:
                continue
            key = len(blob), bytes(blob[-_SAMPLE_BYTES:])
            if key in last:
                found[place] = self._last[key] = (
                    last[key] if last[key].startswith(blob) else bytes(blob)
                )
            else:
                self._last[key] = b""
        return found
