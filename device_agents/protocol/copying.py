"""A `dataclasses.replace` for messages that is several times quicker, as it skips `__init__`.

Every message is copied so on each hop. Type checkers see the standard function, and check the
field names.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dataclasses import replace as replace
else:

    def replace(message, /, **changes):
        """Return a copy of `message` with some of its fields changed."""
        copy = object.__new__(type(message))
        vars(copy).update(vars(message), **changes)
        return copy
