"""What a parent may spend on asking twice for work that has begun.

Handing on helps if a child is late for a cause of its own. If the cause is shared, it adds load,
and makes more children late. So each race between a late part and its pieces is paid for. One that
the pieces win is repaid twice, and one that they lose is not. Amounts are shares of a round.
"""

from __future__ import annotations

import math

_FULL = 0.3
_INCOME = 0.02
"""Of each round. In the long run, no more than this is lost."""

_DOUBLINGS = 3

FUTILE = (
    "work is now handed on only when it is very late, since stand-ins were seldom quicker; if "
    "rounds are slow, look for a cause that the devices share, such as a busy gateway, a full "
    "channel, or an emulation that has more work than cores"
)


class Budget:
    def __init__(self) -> None:
        self._left = _FULL
        self._losses = 0
        """Since it was last full."""

    @property
    def caution(self) -> float:
        """How many times as long a child now gets. In debt, a real stall is still handed on."""
        if self._left > 0:
            return 1.0
        return 2.0 ** min(1 + math.floor(-self._left / _FULL), _DOUBLINGS)

    @property
    def is_futile(self) -> bool:
        """One lost race may be bad luck."""
        return self._left <= 0 and self._losses > 1

    def new_round(self) -> None:
        self._add(_INCOME)

    def stake(self, share: float) -> None:
        self._left -= share

    def settle(self, share: float, won: bool) -> None:
        if won:
            self._add(2 * share)
        else:
            self._losses += 1
            self._left = max(self._left, -_DOUBLINGS * _FULL)

    def _add(self, amount: float) -> None:
        self._left = min(self._left + amount, _FULL)
        if self._left == _FULL:
            self._losses = 0
